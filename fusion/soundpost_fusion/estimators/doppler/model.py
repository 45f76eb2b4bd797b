"""The circular motion model and the Doppler factor that it gives, shared by the solver and the bound.

A state is (east, north, speed, course, curvature) at time zero, with the course in compass radians and the curvature
positive to the left. Functions take K states as (K, 5) and N readings, so that many hypotheses cost one call.
Equation numbers are those of Lindgren, Hendeby and Gustafsson (2015).

A steady wind is left out: to first order it scales the pitch equally at all nodes, and so moves no position.
"""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, direction

EAST, NORTH, SPEED, COURSE, CURVATURE = range(5)
EXACT = 3
"""Newton steps that solve the travel time to rounding error."""
_STRAIGHT = 1e-9  # 1/m; a smaller curvature is taken as this, which keeps the formulas of the arc regular
_TOUCHING = 0.01  # m² added to squared ranges, so that a path may run through a node


@dataclass(frozen=True)
class Heard:
    """For each state and reading, (K, N): heard over emitted frequency, the time of emission, and the range then.

    The Jacobians by the state are (K, 5, N), and empty unless they were asked for.
    """

    factor: Floats
    emitted: Floats
    distance: Floats
    factor_jacobian: Floats
    emitted_jacobian: Floats


def hear(
    states: Floats, times: Floats, places: Floats, speed_of_sound: float, *, steps: int = EXACT, jacobian: bool = False
) -> Heard:
    """What nodes at (N, 3) `places`, with heights above the path's plane, hear at (N,) `times`.

    The time of emission solves (1) by Newton's method (10), and the factor is 1 / (1 + range rate / c), from (2)
    and (11). With no `steps` the travel time is ignored. The work is in each path's own frame: ahead and to the left.
    """
    east, north, speed, course, curvature = states.T[:, :, None]
    curvature = np.where(np.abs(curvature) < _STRAIGHT, _STRAIGHT, curvature)
    sine, cosine = np.sin(course), np.cos(course)
    to_east, to_north = places[:, 0] - east, places[:, 1] - north
    node_ahead, node_left = to_east * sine + to_north * cosine, to_north * sine - to_east * cosine
    height_squared = places[:, 2] ** 2 + _TOUCHING
    emitted = np.broadcast_to(times, node_ahead.shape)
    for step in range(steps + 1):
        # Both the sine and the versine of the turn follow from one tangent, which is the costly call.
        tangent = np.tan(emitted * (speed * curvature / 2))
        turn_sine = 2 * tangent / (1 + tangent * tangent)
        versine = turn_sine * tangent
        ahead, left, turn_cosine = turn_sine / curvature, versine / curvature, 1 - versine
        off_ahead, off_left = ahead - node_ahead, left - node_left
        distance = np.sqrt(off_ahead * off_ahead + off_left * off_left + height_squared)
        receding = (off_ahead * turn_cosine + off_left * turn_sine) / distance
        factor = 1 / (1 + receding * (speed / speed_of_sound))
        if step < steps:
            emitted = emitted - (emitted - times + distance / speed_of_sound) * factor
    if not jacobian:
        return Heard(factor, emitted, distance, np.empty(0), np.empty(0))

    # How each parameter moves the source (ahead, left) and turns it, at a fixed time of emission.
    run = speed * emitted
    moves = np.zeros((3, len(states), 5, len(times)))
    move_ahead, move_left, turn = moves
    move_ahead[:, EAST], move_left[:, EAST] = sine, -cosine
    move_ahead[:, NORTH], move_left[:, NORTH] = cosine, sine
    move_ahead[:, SPEED], move_left[:, SPEED] = emitted * turn_cosine, emitted * turn_sine
    move_ahead[:, COURSE], move_left[:, COURSE] = left, -ahead
    move_ahead[:, CURVATURE] = (run * turn_cosine - ahead) / curvature
    move_left[:, CURVATURE] = (run * turn_sine - left) / curvature
    turn[:, SPEED], turn[:, COURSE], turn[:, CURVATURE] = curvature * emitted, -1, run

    unit_ahead, unit_left = off_ahead / distance, off_left / distance
    leftward = unit_left * turn_cosine - unit_ahead * turn_sine
    delay = -factor / speed_of_sound
    emitted_jacobian = (delay * unit_ahead)[:, None] * move_ahead + (delay * unit_left)[:, None] * move_left
    receding_rate = speed * ((1 - receding * receding) / distance + curvature * leftward)
    receding_jacobian = (
        ((turn_cosine - receding * unit_ahead) / distance)[:, None] * move_ahead
        + ((turn_sine - receding * unit_left) / distance)[:, None] * move_left
        + leftward[:, None] * turn
        + receding_rate[:, None] * emitted_jacobian
    )
    factor_jacobian = (delay * factor * speed)[:, None] * receding_jacobian
    factor_jacobian[:, SPEED] += delay * factor * receding
    return Heard(factor, emitted, distance, factor_jacobian, emitted_jacobian)


def advanced(states: Floats, seconds: Floats | float) -> Floats:
    """The same paths, as their states this much later: (7), the arc by its chord."""
    run = states[..., SPEED] * seconds
    turn = run * states[..., CURVATURE]
    later = np.array(np.broadcast_to(states, (*turn.shape, 5)))
    later[..., :2] += (run * np.sinc(turn / (2 * np.pi)))[..., None] * direction(states[..., COURSE] - turn / 2)
    later[..., COURSE] -= turn
    return later


def forwards(states: Floats) -> Floats:
    """The same paths, with no negative speed."""
    backwards = states[..., SPEED, None] < 0
    return np.where(backwards, states * [1, 1, -1, 1, -1] + [0, 0, 0, np.pi, 0], states)


def mirrored(state: Floats, places: Floats) -> Floats:
    """A path's image in the line that best fits the places. Nodes on that line cannot tell the two apart."""
    centre = places[:, :2].mean(0)
    offsets = places[:, :2] - centre
    axis = np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    offset = state[:2] - centre
    position = centre + 2 * (offset @ axis) * axis - offset
    return np.array([*position, state[SPEED], 2 * bearing_of(axis) - state[COURSE], -state[CURVATURE]])
