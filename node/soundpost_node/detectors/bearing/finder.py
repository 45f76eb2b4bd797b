"""The sources in one snapshot of one array."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import j0

from soundpost_common.arrays import Complexes, Floats
from soundpost_common.geometry import wrap
from soundpost_common.site.bearing import BearingSettings
from soundpost_node.detectors.bearing import evidence
from soundpost_node.detectors.bearing.array import Layout
from soundpost_node.detectors.bearing.bands import Bands, BandSplitter
from soundpost_node.detectors.bearing.look import Look
from soundpost_node.detectors.bearing.scan import Peak, Scanner
from soundpost_node.detectors.bearing.spectrum import SPECTRA
from soundpost_node.detectors.bearing.tone import find_tone

_CAPSULE_ERROR = 0.0005  # metres: no microphone's acoustic centre is known better
_LEAST_SIGMA = np.radians(0.05)
_WORST_SIGMA = np.radians(30.0)  # a bearing vaguer than this is not worth sending
_RIVAL_HEIGHT = 0.45  # a lower peak cannot be the true one in place of the highest
_MOST_RIVALS = 6
_SAME = np.radians(2.0)
_UNMOVED = 0.15  # a source that was not asked for may move the first by this share of their distance, no more
_LEAST_ODDS = 1e-3


@dataclass(frozen=True)
class Direction:
    """A source as an array sees it, in the array's frame and in radians. The fields are those of a `Bearing`."""

    bearing: float
    sigma: float
    systematic: float
    strength: float
    mirror: float | None
    elevation: tuple[float, float] | None
    tone: tuple[float, float] | None
    alternatives: tuple[tuple[float, float], ...] = ()
    fainter: tuple[float, float] | None = None


class Finder:
    """Finds the peaks of the spatial spectrum, and keeps those that the samples bear out."""

    def __init__(
        self, layout: Layout, splitter: BandSplitter, settings: BearingSettings, mic_error: float, speed_of_sound: float
    ) -> None:
        self._layout, self._splitter, self._size = layout, splitter, len(layout.mics)
        self._per_hertz = 2 * np.pi / speed_of_sound
        self._mic_error = max(mic_error, _CAPSULE_ERROR)
        self._sources = min(settings.max_sources, self._size - 1)
        self._sought = max(min(self._sources + (self._sources == 1), self._size - 2), self._sources)
        wavenumbers = splitter.centres * self._per_hertz
        upward = layout.tall if settings.elevation is None else settings.elevation
        self._scanner = Scanner(layout, wavenumbers, upward and (layout.tall or layout.axis is None))
        small = np.median(wavenumbers) * layout.aperture < 2 * np.pi  # under a wavelength across
        chosen = "music" if small and self._sources > 1 else "capon"
        self._spectrum = SPECTRA[chosen if settings.spectrum == "auto" else settings.spectrum]
        # Loading makes up for too few looks, and for the phase errors of misplaced microphones.
        self._loading = 0.01 + 0.1 * min(self._size / splitter.bins, 3) ** 2 + 2 * (wavenumbers * mic_error) ** 2
        gaps = np.linalg.norm(layout.mics[:, None, :2] - layout.mics[:, :2], axis=-1)
        diffuse = np.sinc(np.multiply.outer(wavenumbers, gaps) / np.pi) + 0.02 * np.eye(self._size)
        self._echoes = diffuse.astype(np.complex64) if small else None
        self._all_round = (j0(np.multiply.outer(wavenumbers, gaps)) / self._size**2).astype(np.float32)

    def find(self, bands: Bands) -> list[Direction]:
        """Up to `max_sources` directions, the clearest first."""
        look = Look(bands, self._scanner, bands.frequencies * self._per_hertz, self._echoes)
        spectrum = self._spectrum(bands.coherence, self._loading, self._sources)
        starts, heights, lowest = self._scanner.coarse(spectrum, look.wavenumbers, look.weights)
        if not len(starts):
            return []
        rivals = [look.refine(spectrum, lowest, start) for start in starts[heights > _RIVAL_HEIGHT][:_MOST_RIVALS]]
        shares = evidence.beam_share(bands.coherence, look.vectors(rivals))
        fits = look.weights @ evidence.likelihood(shares, self._size)
        best = int(fits.argmax())
        background = np.clip((bands.coherence.real * self._all_round).sum((1, 2)), 1e-4, 1 - 1e-4)
        if evidence.log_bayes_factor(shares[:, best], background, self._size, bands.looks) < evidence.CONVINCING:
            return []
        sources = [rivals[best]]
        while len(sources) < self._sought and (more := look.one_more(sources, spectrum, lowest, starts)):
            shift, gap = np.abs(wrap(np.array([peak.direction[0] for peak in more[:2]]) - sources[0].direction[0]))
            if len(more) > self._sources and shift > _UNMOVED * gap:
                break
            sources = more
        # These odds count one look in each band, since misplaced microphones err the same way in all looks.
        alternatives = [
            (float(peak.direction[0]), odds)
            for peak, odds in zip(rivals, np.exp(fits - fits[best]).tolist(), strict=True)
            if odds > _LEAST_ODDS and all(abs(wrap(peak.direction[0] - s.direction[0])) > _SAME for s in sources)
        ]
        directions = []
        for index, (peak, crosstalk) in enumerate(zip(sources, look.crosstalk(sources).tolist(), strict=True)):
            vector, others = look.vectors([peak]), sources[:index] + sources[index + 1 :]
            share = evidence.remaining_share(look.remainder(others), vector)[:, 0] if others else shares[:, best]
            snr = evidence.signal_to_noise(share, self._size - len(others))
            found = self._describe(bands, peak, vector[:, 0], snr, self._size - len(others))
            directions.append(replace(found, sigma=math.hypot(found.sigma, crosstalk)))
        directions[0] = replace(directions[0], alternatives=tuple(alternatives))
        directions = [direction for direction in directions if direction.sigma < _WORST_SIGMA]
        if len(directions) > self._sources:
            return [replace(directions[0], fainter=(directions[1].bearing, directions[1].sigma))]
        return directions

    def _describe(self, bands: Bands, peak: Peak, vector: Complexes, snr: Floats, size: int) -> Direction:
        bearing, second = peak.direction.tolist()
        lead_error = evidence.lead_information(snr, bands.frequencies * self._per_hertz, size, bands.looks) ** -0.5
        bound, systematic = self._angle_errors(peak.direction, 0, np.array([lead_error, self._mic_error])).tolist()
        # Echoes and other sources make the bands disagree more than noise would; few bands cannot show by how much.
        variance = max(bound**2, (2 * bound**2 + peak.voters * peak.scatter) / (peak.voters + 1))
        elevation = None
        if self._scanner.elevation:
            spread = np.hypot(lead_error * np.sqrt(variance) / bound, self._mic_error)
            elevation = second, float(np.hypot(self._angle_errors(peak.direction, 1, spread), _LEAST_SIGMA))
        level = bands.power.mean(1)
        strength = (level * snr / (1 + snr)).sum() / (level / (1 + snr)).sum()
        tone, splitter = find_tone((vector.conj()[:, None] @ bands.spectra).ravel()), self._splitter
        axis = self._layout.axis
        mirror = None if axis is None or abs(wrap(2 * (axis - bearing))) < 1e-3 else 2 * axis - bearing
        return Direction(
            bearing=bearing,
            sigma=float(np.sqrt(variance + systematic**2 + _LEAST_SIGMA**2)),
            systematic=systematic,
            strength=float(10 * np.log10(max(strength, 1e-6))),
            mirror=mirror,
            elevation=elevation,
            tone=tone and ((splitter.first_bin + tone[0]) * splitter.bin_width, tone[1] * splitter.bin_width),
        )

    def _angle_errors(self, direction: Floats, axis: int, lead_errors: Floats) -> Floats:
        """The errors in one angle that these errors in each microphone's lead cause.

        Along a linear array, or the horizon of a flat one, leads change only with the square of the angle.
        """
        step = 0.01
        before, at, after = self._scanner.leads(direction + np.outer([-step, 0, step], np.arange(2) == axis))
        slope = float((after - before).std()) / (2 * step) * np.sqrt(self._size)
        bend = float((after + before - 2 * at).std()) / step**2 * np.sqrt(self._size)
        return np.asarray(lead_errors / np.sqrt(slope**2 + bend * lead_errors / 2 + 1e-30))
