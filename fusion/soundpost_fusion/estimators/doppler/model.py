"""The circular motion model and the Doppler factor that it gives, shared by the solver and the bound.

A state is (east, north, speed, course, curvature) at time zero, with the course in compass radians and the curvature
positive to the left; an airborne source has its height as a sixth element. Functions take K states as (K, 5) or
(K, 6), and N readings, so that many hypotheses cost one call.
Equation numbers are those of Lindgren, Hendeby and Gustafsson (2015).

A steady wind is left out: to first order it scales the pitch equally at all nodes, and so moves no position.
"""

from dataclasses import dataclass

import numpy as np

from soundpost_common.arrays import Floats
from soundpost_common.geometry import bearing_of, direction

EAST, NORTH, SPEED, COURSE, CURVATURE, HEIGHT = range(6)
EXACT = 6
"""Newton steps enough to solve the travel time at any speed; two usually do."""
_SOLVED = 3e-3  # seconds; Newton's method squares its error, so after a smaller step under a microsecond is left
_STRAIGHT = 1e-9  # 1/m; a smaller curvature is taken as this, which keeps the formulas of the arc regular
_TOUCHING = 0.01  # m² added to squared ranges, so that a path may run through a node


@dataclass(frozen=True)
class Heard:
    """For each state and reading, (K, N): heard over emitted frequency, the time of emission, and the range then.

    The Jacobians by the state are (K, 5 or 6, N), and empty unless they were asked for.
    """

    factor: Floats
    emitted: Floats
    distance: Floats
    factor_jacobian: Floats
    emitted_jacobian: Floats


def hear(
    states: Floats, times: Floats, places: Floats, speed_of_sound: float, *, steps: int = EXACT, jacobian: bool = False
) -> Heard:
    """What nodes at (N, 3) `places`, with heights above the ground, hear at (N,) `times`.

    The time of emission solves (1) by Newton's method (10), and the factor is 1 / (1 + range rate / c), from (2)
    and (11). With no `steps` the travel time is ignored. The work is in each path's own frame: ahead and to the left.
    """
    east, north, speed, course, curvature, *height = states.T[:, :, None]
    curvature = np.where(np.abs(curvature) < _STRAIGHT, _STRAIGHT, curvature)
    sine, cosine = np.sin(course), np.cos(course)
    to_east, to_north = places[:, 0] - east, places[:, 1] - north
    node_ahead, node_left = to_east * sine + to_north * cosine, to_north * sine - to_east * cosine
    above = sum(height) - places[:, 2]
    height_squared = above**2 + _TOUCHING
    emitted = np.broadcast_to(times, node_ahead.shape)
    remaining = steps
    while True:
        # Both the sine and the versine of the turn follow from one tangent, which is the costly call.
        tangent = np.tan(emitted * (speed * curvature / 2))
        turn_sine = 2 * tangent / (1 + tangent * tangent)
        versine = turn_sine * tangent
        ahead, left, turn_cosine = turn_sine / curvature, versine / curvature, 1 - versine
        off_ahead, off_left = ahead - node_ahead, left - node_left
        distance = np.sqrt(off_ahead * off_ahead + off_left * off_left + height_squared)
        receding = (off_ahead * turn_cosine + off_left * turn_sine) / distance
        factor = 1 / (1 + receding * (speed / speed_of_sound))
        if not remaining:
            break
        correction = (emitted - times + distance / speed_of_sound) * factor
        emitted = emitted - correction
        remaining = 0 if remaining == 1 or np.abs(correction).max() < _SOLVED else remaining - 1
    if not jacobian:
        return Heard(factor, emitted, distance, np.empty(0), np.empty(0))

    # How each parameter moves the source (ahead, left) and turns it, at a fixed time of emission.
    run = speed * emitted
    moves = np.zeros((3, *states.shape, len(times)))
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
    lag = delay * (steps > 0)
    emitted_jacobian = (lag * unit_ahead)[:, None] * move_ahead + (lag * unit_left)[:, None] * move_left
    if height:
        emitted_jacobian[:, HEIGHT] = lag * above / distance
    receding_rate = speed * ((1 - receding * receding) / distance + curvature * leftward)
    receding_jacobian = (
        ((turn_cosine - receding * unit_ahead) / distance)[:, None] * move_ahead
        + ((turn_sine - receding * unit_left) / distance)[:, None] * move_left
        + leftward[:, None] * turn
        + receding_rate[:, None] * emitted_jacobian
    )
    if height:
        receding_jacobian[:, HEIGHT] -= receding * above / distance**2
    factor_jacobian = (delay * factor * speed)[:, None] * receding_jacobian
    factor_jacobian[:, SPEED] += delay * factor * receding
    return Heard(factor, emitted, distance, factor_jacobian, emitted_jacobian)


def advanced(states: Floats, seconds: Floats | float) -> Floats:
    """The same paths, as their states this much later: (7), the arc by its chord."""
    run = states[..., SPEED] * seconds
    turn = run * states[..., CURVATURE]
    later = np.array(np.broadcast_to(states, (*turn.shape, states.shape[-1])))
    later[..., :2] += (run * np.sinc(turn / (2 * np.pi)))[..., None] * direction(states[..., COURSE] - turn / 2)
    later[..., COURSE] -= turn
    return later


def forwards(states: Floats) -> Floats:
    """The same paths, with no negative speed."""
    backwards, turned = states[..., SPEED] < 0, states.copy()
    turned[..., COURSE] += np.pi * backwards
    turned[..., [SPEED, CURVATURE]] *= np.where(backwards, -1, 1)[..., None]
    return turned


def mirrored(state: Floats, places: Floats) -> Floats:
    """A path's image in the line that best fits the places. Nodes on that line cannot tell the two apart."""
    centre = places[:, :2].mean(0)
    offsets = places[:, :2] - centre
    axis = np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    offset = state[:2] - centre
    position = centre + 2 * (offset @ axis) * axis - offset
    course = 2 * bearing_of(axis) - state[COURSE]
    return np.array([*position, state[SPEED], course, -state[CURVATURE], *state[HEIGHT:]])
