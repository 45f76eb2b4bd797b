"""How many sources there are: propose one where unexplained bearings cross, and keep those that earn their place."""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Ints, Mask
from soundpost_common.geometry import wrap
from soundpost_fusion.estimators.bearings.sightings import BIAS_SIGMA
from soundpost_fusion.estimators.still.batch import Batch
from soundpost_fusion.estimators.still.model import Explanation, apportion, explain, improve
from soundpost_fusion.estimators.still.pairings import hedged, pairings
from soundpost_fusion.estimators.still.proposals import looseness, near_misses, propose
from soundpost_fusion.estimators.still.scene import Scene
from soundpost_fusion.estimators.still.views import LASTING

EVIDENCE = 12.0
"""The log likelihood that a source must add. The best crossing in pure clutter adds about half of this."""

_DEAFNESS = 4.0  # the log of the odds against a node's not hearing what a farther one does
_STRAINED = 1.2  # bearings that scatter this many times their sigmas may be of more than one source
_RESOLVED = 3.0  # sigmas by which two sources must differ to be two
_ROUNDS = 20  # the most of expectation-maximisation, once the sources are in place
_COOLING = 0.6  # the factor by which a new source's blur shrinks each round
_CATCH = 3.0  # sigmas of blur with which a new source starts


def revise(batch: Batch, scene: Scene, rng: np.random.Generator, failures: int = 1) -> Scene:
    """Refit the scene to the batch, then add sources until this many proposals in a row have failed."""
    narrow = np.where(batch.stated, 1, scene.scales)  # a trial starts from these, so that it can split a source
    scene = _prune(batch, _settle(batch, scene))
    explanation, untried, failed = explain(batch, scene), np.ones(len(batch.node)), 0
    while failed < failures:
        loose = looseness(batch, scene, explanation) * untried
        proposal = propose(batch, scene, loose, rng)
        if proposal is None:
            break
        position, support = proposal
        trial = replace(scene, scales=np.minimum(narrow, scene.scales))
        grown = _grow(batch, trial.with_source(position, batch.by_node(support[None])[0]))
        if grown is not None:
            explained = explain(batch, grown)
            if _merit(batch, grown, explained) > _merit(batch, scene, explanation) + EVIDENCE / 4:
                scene, explanation, failed = grown, explained, 0
                continue
        untried, failed = untried * (1 - 0.9 * support), failed + 1
    return scene


def reconsider(batch: Batch, scene: Scene, rng: np.random.Generator, shakes: int = 1) -> Scene:
    """Solve the batch afresh, and keep the old scene only if it is clearly better.

    Sources found one by one, from the first few bearings, may have locked on to the wrong crossings or offsets.
    While the best scene still looks strained, up to `shakes` times, half its sources are taken out and sought again.
    Last, its rays are paired in other ways.
    """

    def from_only(start: Scene, kept: Mask, narrowing: float = 1.0) -> Scene:
        fresh = replace(start.select(kept | start.settled), scales=np.where(batch.stated, 1, start.scales * narrowing))
        if not len(fresh):
            unknown = np.full_like(start.biases, BIAS_SIGMA * batch.options.biased)
            fresh = replace(fresh, biases=np.zeros_like(unknown), bias_sigmas=unknown)
        return revise(batch, fresh, rng, failures=2)

    def rated(one: Scene, handicap: float = 0.0) -> tuple[float, Scene]:
        return _merit(batch, one, explain(batch, one)) - handicap, one

    scene, nothing = revise(batch, scene, rng), np.zeros(1, bool)
    found = [rated(scene, handicap=EVIDENCE / 4)]
    # Without sigmas, what passes for one source with a wide scatter may be several.
    for narrowing in (1.0,) if batch.sightings.stated.all() else (1.0, 0.25):
        found.append(rated(from_only(scene, nothing, narrowing)))
    for _ in range(shakes):
        best = max(found, key=lambda pair: pair[0])[1]
        if not (_deaf(batch, best).any() or (batch.stated & (best.scales > _STRAINED)).any()):
            break
        found.append(rated(from_only(best, rng.random(len(best)) < 0.5)))
    top, best = max(found, key=lambda pair: pair[0])
    paired = [_prune(batch, _settle(batch, start)) for start in pairings(batch, best, rng)]
    return hedged([(top, best), *map(rated, paired)])


def _merit(batch: Batch, scene: Scene, explanation: Explanation) -> float:
    """The log likelihood, less the price of the sources, of their leans and deaf nodes, and of the offsets."""
    fit = np.log(explanation.intensity).sum()
    strain = 2 * np.log1p((scene.leans / LASTING) ** 2 / 4).sum() + _DEAFNESS * _deaf(batch, scene).clip(max=2).sum()
    return float(fit - EVIDENCE * len(scene) - strain - ((scene.biases / BIAS_SIGMA) ** 2).sum() / 2)


def _deaf(batch: Batch, scene: Scene) -> Ints:
    """(k,) how many working nodes do not hear a source, though they are nearer than one that does: a ghost's mark."""
    ranges, hears = batch.ranges(scene.positions), scene.hears
    working = np.bincount(batch.node, minlength=len(scene.scales)) > 0
    return np.asarray((working & ~hears & (ranges < (ranges * hears).max(1, keepdims=True))).sum(1))


def _grow(batch: Batch, scene: Scene) -> Scene | None:
    """Bring the newest source into place, unless it fades: it starts blurred by all that is unknown, and sharpens."""
    sigmas = batch.sightings.sigmas * scene.scales[batch.node]
    blur = np.zeros((len(scene), len(sigmas)))
    blur[-1] = np.hypot(_CATCH * sigmas, scene.bias_sigmas.max(1)[batch.node])
    while np.median(blur[-1] / sigmas) > 0.5:
        scene = improve(batch, scene, blur)
        blur *= _COOLING
        if scene.rates[-1].sum() < 2:
            return None
    scene = improve(batch, scene)
    explanation = explain(batch, scene)
    if _worth(batch, scene, explanation, near_misses(batch, explanation), len(scene) - 1) < EVIDENCE / 3:
        return None
    return _prune(batch, _settle(batch, scene))


def _settle(batch: Batch, scene: Scene) -> Scene:
    for _ in range(_ROUNDS if len(scene) else 0):
        before, scene = scene, improve(batch, scene)
        moves = (scene.positions - before.positions)[..., None]
        moved = (moves * np.linalg.solve(scene.covs, moves)).sum((1, 2)).max()
        if moved < 0.1**2 and np.abs(scene.scales / before.scales - 1).max() < 0.02:
            break
    return scene


def _prune(batch: Batch, scene: Scene) -> Scene:
    """Remove the sources that are out of range, that copy another, or that add too little, the worst first."""
    while len(scene):
        explanation = explain(batch, scene)
        strays = near_misses(batch, explanation)
        worth = np.array([_worth(batch, scene, explanation, strays, source) for source in range(len(scene))])
        if worth.min() >= EVIDENCE:
            break
        scene = _settle(batch, scene.select(np.arange(len(scene)) != worth.argmin()))
    return scene


def _worth(batch: Batch, scene: Scene, explanation: Explanation, strays: Mask, source: int) -> float:
    """The log likelihood that would be lost without a source.

    Some place can be found on any two bearings, or on all those of one steady node, so what they give is left out.
    """
    if scene.settled[source]:
        return np.inf
    position, shares = scene.positions[source : source + 1], explanation.shares[source]
    others = np.arange(len(scene)) != source
    if shares.sum() < 2 or np.linalg.norm(position - batch.sightings.places, axis=1).min() > batch.options.max_range:
        return -np.inf
    apart = wrap(explanation.errors[others] - explanation.errors[source]) ** 2
    separations = (apart * explanation.weights[source]).sum(-1) @ shares / shares.sum()
    stronger = (explanation.shares.sum(1) >= shares.sum()) | scene.settled
    if (stronger[others] & (separations < _RESOLVED**2)).any():
        return -np.inf
    heirs = others & (explanation.densities @ shares > 1e-3 * (explanation.densities[source] @ shares))
    rivals = heirs | (others & (explanation.shares.sum(1) > 0.5))
    rates = scene.rates[rivals] + heirs[rivals, None] * scene.rates[source] / 2
    without = apportion(batch, explanation.densities[rivals], rates, rounds=5)[1]
    gains = np.log(explanation.intensity / without)
    gains = np.where(strays[others & stronger].any(0), np.minimum(gains, 0), gains)
    free = max((batch.by_node(gains[None]) * batch.steady(position)).max(), np.partition(gains, -2)[-2:].sum())
    return float(gains.sum() - free)
