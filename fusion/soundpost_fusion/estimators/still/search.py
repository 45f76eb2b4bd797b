"""How many sources there are: propose one where unexplained bearings cross, and keep those that earn their place."""

from dataclasses import replace

import numpy as np

from soundpost_common.arrays import Floats, Ints, Mask
from soundpost_common.geometry import direction, wrap
from soundpost_fusion.estimators.bearings.sightings import Sightings
from soundpost_fusion.estimators.still.scene import Batch, Explanation, Scene, apportion, explain, improve
from soundpost_fusion.estimators.still.views import BIAS_SIGMA, LASTING, angles_of

EVIDENCE = 12.0
"""The log likelihood that a source must add. The best crossing in pure clutter adds about half of this."""

_DEAFNESS = 4.0  # the log of the odds against a node's not hearing what a farther one does
_STRAINED = 1.2  # bearings that scatter this many times their sigmas may be of more than one source
_NEAR_MISS = float(np.radians(6.0))  # echoes and other sources pull a bearing this far, whatever its sigma
_SOUNDING = 5.0  # seconds either side of its bearings in which a source is taken to be sounding
_PAIRS = 300  # crossings tried in one search
_JUDGES = 500  # unexplained bearings that they are scored against
_RESOLVED = 3.0  # sigmas by which two sources must differ to be two
_ROUNDS = 20  # the most of expectation-maximisation, once the sources are in place
_COOLING = 0.6  # the factor by which a new source's blur shrinks each round
_CATCH = 3.0  # sigmas of blur with which a new source starts
_BACKGROUND = 4.0  # how much wider than a source the surroundings are that it must stand out from


def revise(batch: Batch, scene: Scene, rng: np.random.Generator, failures: int = 1) -> Scene:
    """Refit the scene to the batch, then add sources until this many proposals in a row have failed."""
    narrow = np.where(batch.stated, 1, scene.scales)  # a trial starts from these, so that it can split a source
    scene = _prune(batch, _settle(batch, scene))
    explanation, untried, failed = explain(batch, scene), np.ones(len(batch.node)), 0
    while failed < failures:
        loose = _loose(batch, scene, explanation) * untried
        proposal = _propose(batch, scene, loose, rng)
        if proposal is None:
            break
        position, support = proposal
        trial = replace(scene, scales=np.minimum(narrow, scene.scales))
        grown = _grow(batch, trial.with_source(position, batch.by_node(support[None])[0]))
        if grown is not None and merit(batch, grown) > merit(batch, scene) + EVIDENCE / 4:
            scene, explanation, failed = grown, explain(batch, grown), 0
        else:
            untried, failed = untried * (1 - 0.9 * support), failed + 1
    return scene


def reconsider(batch: Batch, scene: Scene, rng: np.random.Generator, shakes: int = 1) -> Scene:
    """Solve the batch afresh, and keep the old scene only if it is clearly better.

    Sources found one by one, from the first few bearings, may have locked on to the wrong crossings or offsets.
    While the best scene still looks strained, up to `shakes` times, half its sources are taken out and sought again.
    """

    def from_only(start: Scene, kept: Mask, narrowing: float = 1.0) -> Scene:
        fresh = replace(start.select(kept | start.settled), scales=np.where(batch.stated, 1, start.scales * narrowing))
        if not len(fresh):
            unknown = np.full_like(start.biases, BIAS_SIGMA * batch.options.biased)
            fresh = replace(fresh, biases=np.zeros_like(unknown), bias_sigmas=unknown)
        return revise(batch, fresh, rng, failures=2)

    scene, nothing = revise(batch, scene, rng), np.zeros(1, bool)
    found = [(merit(batch, scene) - EVIDENCE / 4, scene)]
    # Without sigmas, what passes for one source with a wide scatter may be several.
    for narrowing in (1.0,) if batch.sightings.stated.all() else (1.0, 0.25):
        found.append((merit(batch, fresh := from_only(scene, nothing, narrowing)), fresh))
    for _ in range(shakes):
        best = max(found, key=lambda pair: pair[0])[1]
        if not (_deaf(batch, best).any() or (batch.stated & (best.scales > _STRAINED)).any()):
            break
        found.append((merit(batch, shaken := from_only(best, rng.random(len(best)) < 0.5)), shaken))
    return max(found, key=lambda pair: pair[0])[1]


def merit(batch: Batch, scene: Scene) -> float:
    """The log likelihood, less the price of the sources, of their leans and deaf nodes, and of the offsets."""
    fit = np.log(explain(batch, scene).intensity).sum()
    strain = 2 * np.log1p((scene.leans / LASTING) ** 2 / 4).sum() + _DEAFNESS * _deaf(batch, scene).clip(max=2).sum()
    return float(fit - EVIDENCE * len(scene) - strain - ((scene.biases / BIAS_SIGMA) ** 2).sum() / 2)


def _deaf(batch: Batch, scene: Scene) -> Ints:
    """(k,) how many working nodes do not hear a source, though they are nearer than one that does: a ghost's mark."""
    ranges, hears = batch.ranges(scene.positions), scene.hears
    working = np.bincount(batch.node, minlength=len(scene.scales)) > 0
    return np.asarray((working & ~hears & (ranges < (ranges * hears).max(1, keepdims=True))).sum(1))


def _loose(batch: Batch, scene: Scene, explanation: Explanation) -> Floats:
    """(n,) how free each bearing is to support a new source.

    A source may be straddling two: then it takes several bearings from one node in one snapshot, or scatters widely.
    """
    taken, strain = _taken(batch, explanation), np.where(batch.stated, scene.scales, 1)[batch.node]
    held = (explanation.shares / np.maximum(taken, strain)).sum(0)
    return np.asarray(np.maximum(1 - held, 0) * ~_strays(batch, explanation).any(0))


def _taken(batch: Batch, explanation: Explanation) -> Floats:
    """(k, n) how many bearings each source takes from the node and snapshot of each bearing."""
    _, scans = np.unique(batch.slot * len(batch.centres) + batch.node, return_inverse=True)
    taken = np.array([np.bincount(scans, shares)[scans] for shares in explanation.shares], float)
    return taken.reshape(-1, len(scans))


def _strays(batch: Batch, explanation: Explanation) -> Mask:
    """(k, n) the bearings that point near a sounding source when it has none: likelier its own than a neighbour's."""
    heard, so_far = batch.sightings.heard, np.pad(explanation.shares.cumsum(1), ((0, 0), (1, 0)))
    first, last = np.searchsorted(heard, [heard - _SOUNDING, heard + _SOUNDING])
    near = (explanation.errors**2 * (explanation.weights > 0)).sum(-1) < _NEAR_MISS**2
    return np.asarray(near & (so_far[:, last] - so_far[:, first] > 1.5) & (_taken(batch, explanation) < 0.5))


def crossings(sightings: Sightings, biases: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """Where pairs of bearings, drawn by their weights and less their offsets (n, angles), meet in front of their nodes.

    Half the pairs are near in time, for sources that sound briefly; the rest are not, for a node that moves.
    """
    rows, columns = np.nonzero(np.isfinite(sightings.surprise))
    total = np.cumsum(weights[rows] * np.exp(-sightings.surprise[rows, columns]))
    first = rng.random(_PAIRS) * total[-1]
    second = np.where(np.arange(_PAIRS) % 2, first + rng.normal(0, 4, _PAIRS), rng.random(_PAIRS) * total[-1])
    picks = np.searchsorted(total, [first, second % total[-1]]).clip(max=len(rows) - 1)
    rows, columns = rows[picks], columns[picks]
    angles, places = sightings.candidates[rows, columns] - biases[rows, 0], sightings.places[rows]
    ranges = meeting_ranges(places, angles)
    spots = places[0, :, :2] + ranges[0, :, None] * direction(angles[0])
    if sightings.dimensions == 3:
        tilted = np.isfinite(sightings.elevation_sigmas[rows])
        rise = np.tan(np.clip(sightings.elevations[rows] - biases[rows, 1], -1.5, 1.5)) * tilted
        spots = np.column_stack([spots, np.average(places[..., 2] + ranges * rise, 0, tilted + 1e-9)])
    return np.asarray(spots[(ranges > 0).all(0)])


def meeting_ranges(places: Floats, angles: Floats) -> Floats:
    """(2, ...) metres along each of two bearings (2, ...) from places (2, ..., dimensions) to where they cross.

    They are negative behind a node, and zero for parallel bearings.
    """
    base, sine = (places[1] - places[0])[..., :2], np.sin(angles[0] - angles[1])
    across = (direction(angles[::-1] + np.pi / 2) * base).sum(-1)
    return np.asarray(across / np.where(np.abs(sine) > 1e-6, sine, np.inf))


def _propose(batch: Batch, scene: Scene, loose: Floats, rng: np.random.Generator) -> tuple[Floats, Floats] | None:
    """The most promising crossing of unexplained bearings, and how well each bearing (n,) supports it.

    What one steady node hears says nothing of range, so the best such node's support does not count. Support from
    several nodes in the same snapshot counts twice: a ghost is made of sources that need not sound together.
    """
    if loose.sum() < 3:
        return None
    sightings, biases = batch.sightings, scene.biases[batch.node]
    spots = crossings(sightings, biases, loose, rng)
    spots = spots[batch.ranges(spots).min(1) <= batch.options.max_range]
    if not len(spots):
        return None
    rows = np.flatnonzero(loose > 0.05)
    if len(rows) > _JUDGES:  # whole snapshots are kept, so that what sounded together stays together
        _, slots = np.unique(batch.slot[rows], return_inverse=True)
        rows = rows[(rng.random(slots.max() + 1) < _JUDGES / len(rows))[slots] | (slots == slots[-1])]
    if not len(rows):
        return None
    judges = replace(batch, sightings=sightings.select(rows), node=batch.node[rows])
    near, around = (_support(judges, scene, spots, width) * loose[rows] for width in (1, _BACKGROUND))
    excess = judges.by_node(near - around / _BACKGROUND)
    corroborated = excess.clip(0).sum(1) - (excess * batch.steady(spots)).max(1, initial=0)
    starts = np.flatnonzero(np.diff(batch.slot[rows], prepend=batch.slot[0] - 1))
    together = near.sum(1) - np.maximum.reduceat(near, starts, axis=1).sum(1)
    best = int(np.argmax(corroborated + together * (np.count_nonzero(np.bincount(judges.node)) > 1)))
    if corroborated[best] < 1:
        return None
    return spots[best], _support(batch, scene, spots[best : best + 1], 1)[0] * loose


def _support(batch: Batch, scene: Scene, spots: Floats, width: float) -> Floats:
    """(k, n) from 1 for a bearing that points at a spot down to 0, with the width of bearings multiplied."""
    sightings, node = batch.sightings, batch.node
    expected = angles_of(spots[:, None] - sightings.places) + scene.biases[node]
    slack = scene.bias_sigmas[node] ** 2 + (2 * LASTING) ** 2
    variance = ((sightings.sigmas * scene.scales[node]) ** 2 + slack[:, 0]) * 2 * width**2
    cost = np.full(expected.shape[:2], np.inf)
    for angles, surprise in zip(sightings.candidates.T, sightings.surprise.T, strict=True):
        cost = np.minimum(cost, wrap(angles - expected[..., 0]) ** 2 / variance + surprise - sightings.surprise[:, 0])
    if sightings.dimensions == 3:
        variance = ((sightings.elevation_sigmas * scene.scales[node]) ** 2 + slack[:, 1]) * 2
        cost += (sightings.elevations - expected[..., 1]) ** 2 / variance
    return np.asarray(np.exp(-cost.clip(0, 30)))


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
    if _worth(batch, scene, explanation, _strays(batch, explanation), len(scene) - 1) < EVIDENCE / 3:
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
        strays = _strays(batch, explanation)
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
