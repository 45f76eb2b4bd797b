"""The sources in one snapshot of one array."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import j0

from soundpost_common.arrays import Floats
from soundpost_common.geometry import wrap
from soundpost_common.site.bearing import BearingSettings
from soundpost_node.detectors.bearing import evidence
from soundpost_node.detectors.bearing.array import Layout
from soundpost_node.detectors.bearing.bands import Bands, BandSplitter
from soundpost_node.detectors.bearing.look import Look
from soundpost_node.detectors.bearing.scan import Peak, Scanner
from soundpost_node.detectors.bearing.spectrum import SPECTRA, Spectrum
from soundpost_node.detectors.bearing.tone import find_tone
from soundpost_node.detectors.bearing.weights import favouring_high, wiener_gains

_CAPSULE_ERROR = 0.0005  # metres: no microphone's acoustic centre is known better
_LEAST_SIGMA = np.radians(0.05)
_WORST_SIGMA = np.radians(30.0)  # a bearing vaguer than this is not worth sending
_RIVAL_HEIGHT = 0.45  # a lower peak cannot be the true one in place of the highest
_MOST_RIVALS = 6
_SAME = np.radians(2.0)
_UNMOVED = 0.15  # a source that was not asked for may move the first by this share of their distance, no more
_LEAST_ODDS = 1e-3
_NUDGE = 0.01  # radians, for first and second differences along each angle
_NUDGES = np.eye(2)[:, None] * np.array([[-_NUDGE], [0], [_NUDGE]])
_DIFFERENCES = np.array([[-0.5, 0, 0.5], [1, -2, 1]]) / [[_NUDGE], [_NUDGE**2]]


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


def _same(one: Peak, other: Peak) -> bool:
    return bool(abs(wrap(one.direction[0] - other.direction[0])) <= _SAME)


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
        self._crowded = small and self._sources > 1
        chosen = "music" if self._crowded else "capon"
        self._spectrum = SPECTRA[chosen if settings.spectrum == "auto" else settings.spectrum]
        # Loading makes up for too few looks, and for the phase errors of misplaced microphones.
        self._loading = 0.01 + 0.1 * min(self._size / splitter.bins, 3) ** 2 + 2 * (wavenumbers * mic_error) ** 2
        # One steering vector fits neither the edges of a band nor misplaced microphones.
        spread = float(layout.mics.var(0).sum()) * (splitter.bins * splitter.bin_width * self._per_hertz) ** 2 / 12
        self._spill = spread + (wavenumbers * mic_error) ** 2
        gaps = np.linalg.norm(layout.mics[:, None, :2] - layout.mics[:, :2], axis=-1)
        diffuse = np.sinc(np.multiply.outer(wavenumbers, gaps) / np.pi) + 0.02 * np.eye(self._size)
        self._echoes = diffuse.astype(np.complex64) if small else None
        self._centring = np.eye(self._size) - 1 / self._size
        self._all_round = (j0(np.multiply.outer(wavenumbers, gaps)) / self._size**2).astype(np.complex64)

    def find(self, bands: Bands) -> list[Direction]:
        """Up to `max_sources` directions, the clearest first."""
        weights = favouring_high(wiener_gains(bands), bands.frequencies) if self._crowded else wiener_gains(bands)
        look = Look(bands, self._scanner, bands.frequencies * self._per_hertz, weights, self._echoes, self._spill)
        spectrum = self._spectrum(bands.coherence, self._loading, self._sources)
        starts, heights, lowest = self._scanner.coarse(spectrum, look.wavenumbers, look.weights)
        if not len(starts):
            return []
        rivals = [look.refine(spectrum, lowest, start) for start in starts[heights > _RIVAL_HEIGHT][:_MOST_RIVALS]]
        shares = evidence.beam_share(bands.coherence, look.vectors(rivals))
        odds = self._odds(shares, look.weights)
        best = odds.index(max(odds))
        flat = len(shares), -1
        background = np.minimum(np.vecdot(self._all_round.reshape(flat), bands.coherence.reshape(flat)).real, 0.9999)
        if evidence.log_bayes_factor(shares[:, best], background, self._size, bands.looks) < evidence.CONVINCING:
            return []
        sources = [rivals[best]]
        if self._seeks_more(bands, rivals[best]):
            sources = self._with_others(rivals[best], look, spectrum, lowest, starts)
        alternatives = [
            (float(peak.direction[0]), chance)
            for peak, chance in zip(rivals, odds, strict=True)
            if chance > _LEAST_ODDS and not any(_same(peak, source) for source in sources)
        ]
        directions = []
        for index, (peak, crosstalk) in enumerate(zip(sources, look.crosstalk(sources).tolist(), strict=True)):
            others, share = sources[:index] + sources[index + 1 :], shares[:, best]
            if others:
                share = evidence.remaining_share(look.remainder(others), look.vectors([peak]))[:, 0]
            directions.append(self._describe(bands, peak, share, self._size - len(others), crosstalk))
        if alternatives:
            directions[0] = replace(directions[0], alternatives=tuple(alternatives))
        directions = [direction for direction in directions if direction.sigma < _WORST_SIGMA]
        if len(directions) > self._sources:
            return [replace(directions[0], fainter=(directions[1].bearing, directions[1].sigma))]
        return directions

    def _odds(self, shares: Floats, weights: Floats) -> list[float]:
        """Each rival's against the best, from its shares (bands, rivals).

        They count one look in each band, since misplaced microphones err the same way in all looks.
        """
        if shares.shape[1] == 1:
            return [1.0]
        fits = weights @ evidence.likelihood(shares, self._size)
        return list(np.exp(fits - fits.max()).tolist())

    def _seeks_more(self, bands: Bands, first: Peak) -> bool:
        """Sources that were asked for are always sought; one for `fainter` only where a quick test suggests it."""
        if self._sources > 1:
            return True
        return self._sought > 1 and not evidence.leaves_only_noise(bands.coherence, first.vector, bands.looks)

    def _with_others(self, first: Peak, look: Look, spectrum: Spectrum, lowest: Floats, starts: Floats) -> list[Peak]:
        sources = [first]
        while len(sources) < self._sought and (more := look.one_more(sources, spectrum, lowest, starts)):
            shift, gap = np.abs(wrap(np.array([peak.direction[0] for peak in more[:2]]) - sources[0].direction[0]))
            if len(more) > self._sources and shift > _UNMOVED * gap:
                break
            sources = more
        return sources

    def _describe(self, bands: Bands, peak: Peak, share: Floats, size: int, crosstalk: float) -> Direction:
        """`share` is the beam's, of what `size` dimensions hold once the other sources are projected out."""
        bearing, second = peak.direction.tolist()
        snr = evidence.signal_to_noise(share, size)
        lead_error = evidence.lead_information(snr, bands.frequencies * self._per_hertz, size, bands.looks) ** -0.5
        bound, systematic = self._angle_errors(peak.direction, 0, lead_error, self._mic_error)
        # Echoes and other sources make the bands disagree more than noise would; few bands cannot show by how much.
        variance = max(bound**2, (2 * bound**2 + peak.voters * peak.scatter) / (peak.voters + 1))
        elevation = None
        if self._scanner.elevation:
            spread = math.hypot(lead_error * math.sqrt(variance) / bound, self._mic_error)
            elevation = second, math.hypot(*self._angle_errors(peak.direction, 1, spread), crosstalk, _LEAST_SIGMA)
        level = bands.power.sum(1)
        noise = level / (1 + snr)
        strength = float(noise @ snr / noise.sum())
        beam = (bands.spectra @ peak.vector.conj()[:, :, None]).ravel()
        tone, splitter = find_tone(beam, float(level.sum())), self._splitter
        axis = self._layout.axis
        mirror = None if axis is None or abs(wrap(2 * (axis - bearing))) < 1e-3 else 2 * axis - bearing
        return Direction(
            bearing=bearing,
            sigma=math.hypot(math.sqrt(variance), systematic, crosstalk, _LEAST_SIGMA),
            systematic=systematic,
            strength=10 * math.log10(max(strength, 1e-6)),
            mirror=mirror,
            elevation=elevation,
            tone=tone and ((splitter.first_bin + tone[0]) * splitter.bin_width, tone[1] * splitter.bin_width),
        )

    def _angle_errors(self, direction: Floats, axis: int, *lead_errors: float) -> list[float]:
        """The errors in one angle that these errors in each microphone's lead cause.

        Along a linear array, or the horizon of a flat one, leads change only with the square of the angle.
        """
        leads = self._scanner.leads(direction + _NUDGES[axis])
        changes = _DIFFERENCES @ leads @ self._centring  # a lead that all share is not heard
        slope, bend = np.sqrt(np.vecdot(changes, changes)).tolist()
        return [error / math.sqrt(slope**2 + bend * error / 2 + 1e-30) for error in lead_errors]
