"""One snapshot under examination: refining its peaks, and finding sources behind those already found."""

from functools import cached_property

import numpy as np

from soundpost_common.arrays import Complexes, Floats
from soundpost_common.geometry import wrap
from soundpost_node.detectors.bearing import evidence
from soundpost_node.detectors.bearing.array import steering
from soundpost_node.detectors.bearing.bands import Bands
from soundpost_node.detectors.bearing.scan import Peak, Scanner
from soundpost_node.detectors.bearing.spectrum import Remainder, Spectrum, quadratic_forms

_PEAKS_TRIED = 6
_AS_GOOD = 0.7  # share of the best evidence that a peak of the spectrum must have to be taken for the next source
_ROUNDS = 2
_CLOSE, _DISTINCT = 0.7, 0.98  # how alike two sources' steering vectors are when in doubt, and when surely one
_SAME_SPECTRUM = 0.16  # spread over the bands of one's share of their joint power


class Look:
    """One snapshot's bands, with their wavenumbers and weights.

    `echoes` (bands, microphones, microphones) is the coherence of sound from all sides, for an array so small that
    this could pass for a source. `spill` (bands,) is the share of a source's power that its steering vector misses.
    """

    def __init__(
        self,
        bands: Bands,
        scanner: Scanner,
        wavenumbers: Floats,
        weights: Floats,
        echoes: Complexes | None,
        spill: Floats,
    ) -> None:
        self._echoes, self._spill = echoes, spill
        self._bands, self._scanner, self.wavenumbers, self.weights = bands, scanner, wavenumbers, weights
        self._size = bands.coherence.shape[-1]

    @cached_property
    def _emphasis(self) -> Floats:
        """(bands,) each one's share in deciding a bearing."""
        return np.asarray(self.weights * self.wavenumbers**2 / (self.weights @ self.wavenumbers**2))

    @staticmethod
    def vectors(peaks: list[Peak]) -> Complexes:
        """(bands, peaks, microphones)."""
        return np.concatenate([peak.vector[:, None] for peak in peaks], 1)

    def refine(self, spectrum: Spectrum, lowest: Floats, start: Floats) -> Peak:
        """The peak next to a point of the grid."""
        return self._scanner.refine(spectrum, self.wavenumbers, self.weights, lowest, start)

    def remainder(self, sources: list[Peak]) -> Remainder:
        """What these sources leave."""
        return Remainder.of(self._bands.coherence, self.vectors(sources))

    def one_more(self, sources: list[Peak], spectrum: Spectrum, lowest: Floats, starts: Floats) -> list[Peak] | None:
        """The sources with one more, if what they leave bears that out.

        It is another of the spectrum's peaks, at `starts`, where one serves. Otherwise the spectrum has merged two
        sources, and each is then fitted in turn with the others projected out.
        """
        rest, size = self.remainder(sources), self._size - len(sources)
        hidden, _, least = self._scanner.coarse(rest, self.wavenumbers, self.weights)
        if not len(hidden):
            return None
        tried = steering(self.wavenumbers, self._scanner.leads(np.concatenate([hidden[:1], starts[:_PEAKS_TRIED]])))
        background: Floats = np.array(1 / size)
        if self._echoes is not None:
            echoes = evidence.remaining_share(Remainder.of(self._echoes, self.vectors(sources)), tried)
            background = np.maximum(echoes.T, background)
        spilt = self._spill * np.maximum(self._size - rest.power * self._size / size, 0) / rest.power
        background = np.minimum(background + spilt * (1 - background), 0.999)
        factors = evidence.log_bayes_factor(
            evidence.remaining_share(rest, tried).T, background, size, self._bands.looks
        )
        if factors.max() < evidence.CONVINCING:
            return None
        if factors[1:].max() > max(_AS_GOOD * factors[0], evidence.CONVINCING):
            found = [*sources, self.refine(spectrum, lowest, starts[factors[1:].argmax()])]
            if self._distinct(found):
                return found
        found = [*sources, self.refine(rest, least, hidden[0])]
        for index in [*range(len(found))] * _ROUNDS:
            found[index] = self.refine(
                self.remainder(found[:index] + found[index + 1 :]), least, found[index].direction
            )
        return found if self._distinct(found) else None

    def crosstalk(self, sources: list[Peak]) -> Floats:
        """(sources,) the error in each one's bearing that its neighbours cause: more the closer and louder they are.

        The law is fitted to simulated pairs of engines, 3 to 40 degrees apart.
        """
        if len(sources) == 1:
            return np.zeros(1)
        alike, powers = self._separate(sources)
        loudness, bearings = self._emphasis @ powers, np.array([source.direction[0] for source in sources])
        apart = np.abs(wrap(bearings[:, None] - bearings))
        return np.asarray((0.5 * apart * alike**3 * loudness / (loudness + loudness[:, None])).max(1))

    def _distinct(self, peaks: list[Peak]) -> bool:
        """A source that moves within the snapshot looks like two close ones, but they have the same spectrum."""
        alike, powers = self._separate(peaks)
        nearest = int(alike[-1, :-1].argmax())
        if not _CLOSE < alike[-1, nearest] < _DISTINCT:
            return bool(alike[-1, nearest] <= _CLOSE)
        balance = powers[:, -1] / (powers[:, -1] + powers[:, nearest])
        return bool(self._emphasis @ (balance - self._emphasis @ balance) ** 2 > _SAME_SPECTRUM**2)

    def _separate(self, peaks: list[Peak]) -> tuple[Floats, Floats]:
        """How alike the steering vectors are (peaks, peaks), from 0 to 1, and each one's power (bands, peaks)."""
        vectors = self.vectors(peaks)
        overlaps = vectors.conj() @ vectors.transpose(0, 2, 1) / self._size
        beams = np.linalg.solve(overlaps + 0.01 * np.eye(len(peaks)), vectors.conj())
        return np.tensordot(self._emphasis, np.abs(overlaps) ** 2, 1), quadratic_forms(
            self._bands.coherence, beams.conj()
        )
