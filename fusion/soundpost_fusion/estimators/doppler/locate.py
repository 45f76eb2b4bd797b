"""One pass from the readings of one or more nodes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from soundpost_common.errors import NoEstimate
from soundpost_common.geometry import compass_degrees
from soundpost_common.records import Doppler, Flyby, Pass, placed
from soundpost_fusion.estimators.doppler.checks import check_fit, check_flyby, check_pass, passing_times, with_rivals
from soundpost_fusion.estimators.doppler.curves import FEWEST_READINGS, Curve, curves_of
from soundpost_fusion.estimators.doppler.model import COURSE, CURVATURE, EAST, HEIGHT, NORTH, SPEED, mirrored
from soundpost_fusion.estimators.doppler.solve import Solution, restated, solve
from soundpost_fusion.options import Options

Judge = Callable[[Doppler, float, bool], None]
_LEAST_SWING = 0.002  # relative; a pitch that falls by less is an idling engine's, or a hum
_LEAST_SIGNIFICANCE = 3.5  # sigmas; the best of the many shapes that are tried reaches about 3 on noise
_UNSEEN_DRIFT = 0.001  # relative; a drift with the shape of a pass leaves no residual at one node, yet is there
_FARTHEST, _HIGHEST = 1e8, 1e6  # metres and Hz, as on the wire
_SUSPECTS = 3  # nodes that are left out in turn, when all together give no pass


def locate_pass(
    readings: Sequence[Doppler], options: Options | None = None, judge: Judge | None = None
) -> Pass | Flyby:
    """Locate the one source that these readings are of. A single node gives a `Flyby`, which has no position.

    `judge` is told each reading's residual in Hz, and whether it was used. Raises `NoEstimate` if there is no pass.
    """
    options = options or Options()
    sound = [reading for reading in readings if _is_possible(reading)]
    epoch = min((reading.time for reading in sound), default=0.0)
    curves = curves_of(sound, epoch)
    if not curves:
        raise NoEstimate("too_few_nodes", f"no node that stands still has {FEWEST_READINGS} readings of frequency")
    if not any(map(_falls, curves)):
        raise NoEstimate("unobservable", "the pitch falls at no node, so nothing passed")
    everyone = {reading.node for reading in readings}
    event = sound[0].event
    record: Pass | Flyby
    if len(curves) == 1:
        solution = solve(curves, options.speed_of_sound)
        record = _flyby(solution, options, epoch, event)
    else:
        solution, record = _pass_of_most(curves, options, epoch, event, everyone)
    if judge:
        fitted = [
            (r, ratio) for curve in solution.curves for r, ratio in zip(curve.readings, curve.ratios, strict=True)
        ]
        for (reading, ratio), residual, used in zip(fitted, solution.fit.residuals[0], solution.used, strict=True):
            judge(reading, float(residual / ratio), bool(used))
    return record


def _is_possible(reading: Doppler) -> bool:
    """Whether the numbers can be those of a tone heard on Earth. Others would overflow the fit."""
    placed_well = all(abs(metres) < _FARTHEST for metres in (reading.east, reading.north, reading.up))
    return placed_well and math.isfinite(reading.time) and 0 <= (reading.sigma or 0) < reading.frequency < _HIGHEST


def _falls(curve: Curve) -> bool:
    return curve.shape.swing > _LEAST_SWING and curve.shape.significance > _LEAST_SIGNIFICANCE


def _pass_of_most(
    curves: list[Curve], options: Options, epoch: float, event: str | None, everyone: set[str]
) -> tuple[Solution, Pass]:
    """The pass that all nodes agree on, or failing that, all but those that heard something else."""
    solution = solve(curves, options.speed_of_sound)
    try:
        return solution, _pass(solution, options, epoch, event, everyone)
    except NoEstimate:
        for fewer in _without_suspects(solution):
            try:
                retried = solve(fewer, options.speed_of_sound)
                return retried, _pass(retried, options, epoch, event, everyone)
            except NoEstimate:
                continue
        raise


def _without_suspects(solution: Solution) -> list[list[Curve]]:
    """Smaller sets of curves to try. Two nodes fit almost anything, so only a flat curve is dropped to leave two."""
    falling = [curve for curve in solution.curves if _falls(curve)]
    sets = [falling] if 2 <= len(falling) < len(solution.curves) else []
    if len(falling) > 3:
        errors = np.abs(solution.fit.residuals[0])
        misfits = {c.node: errors[solution.problem.nodes == node].mean() for node, c in enumerate(solution.curves)}
        suspects = sorted(falling, key=lambda curve: -misfits[curve.node])[:_SUSPECTS]
        sets += [[curve for curve in falling if curve is not suspect] for suspect in suspects]
    return sets


def _pass(solution: Solution, options: Options, epoch: float, event: str | None, everyone: set[str]) -> Pass:
    """The checked record of a solution, at the mean of the nodes' passing times, where it is best known."""
    check_fit(solution)
    passing = [time for time, _ in passing_times(solution).values()]
    solution = restated(solution, float(np.mean(passing or [0.0])))
    state, origin = solution.states[0], solution.origin[:2]
    places = np.array([curve.place - solution.origin for curve in solution.curves])
    cov, mirror = with_rivals(solution, mirrored(state, places))
    check_pass(solution, cov, options.max_range)
    shares = np.bincount(solution.problem.nodes, solution.used) / np.bincount(solution.problem.nodes)
    nodes = tuple(curve.node for curve, share in zip(solution.curves, shares, strict=True) if share > 0.5)
    return Pass(
        time=epoch + solution.time,
        event=event,
        **placed(origin + state[:2], cov),
        method="doppler",
        nodes=nodes,
        rejected=tuple(sorted(everyone.difference(nodes))),
        speed=float(state[SPEED]),
        course=compass_degrees(state[COURSE]),
        curvature=float(state[CURVATURE]),
        frequency=solution.frequency,
        speed_sigma=math.sqrt(cov[SPEED, SPEED]),
        course_sigma=math.degrees(math.sqrt(cov[COURSE, COURSE])),
        curvature_sigma=math.sqrt(cov[CURVATURE, CURVATURE]),
        drift=solution.drift,
        height=abs(float(state[HEIGHT])) if len(state) > HEIGHT else None,
        mirror=None if mirror is None else tuple((origin + mirror[:2]).tolist()),
        mirror_course=None if mirror is None else compass_degrees(mirror[COURSE]),
        mirror_curvature=None if mirror is None else float(mirror[CURVATURE]),
    )


def _flyby(solution: Solution, options: Options, epoch: float, event: str | None) -> Flyby:
    """The checked record of a path that runs north past a node at the origin."""
    check_fit(solution)
    solution = restated(solution, float(-solution.states[0, NORTH] / solution.states[0, SPEED]))
    check_flyby(solution, options.max_range)
    state, sigmas = np.abs(solution.states[0]).tolist(), np.sqrt(np.diagonal(solution.cov)).tolist()
    unseen = _UNSEEN_DRIFT * options.speed_of_sound
    return Flyby(
        time=epoch + solution.time,
        event=event,
        node=solution.curves[0].node,
        speed=state[SPEED],
        distance=state[EAST],
        frequency=solution.frequency,
        speed_sigma=math.hypot(sigmas[SPEED], unseen),
        distance_sigma=math.hypot(sigmas[EAST], 2 * state[EAST] * unseen / state[SPEED]),
        time_sigma=math.hypot(sigmas[NORTH], state[EAST] * unseen / state[SPEED]) / state[SPEED],
    )
