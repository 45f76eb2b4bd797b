"""Soundpost's jobs on numpy arrays, for notebooks and scripts. Units are metres, seconds, hertz and compass degrees."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ValidationError

from soundpost_common.acoustics import DEFAULT_SPEED_OF_SOUND
from soundpost_common.arrays import Floats
from soundpost_common.errors import InputError
from soundpost_common.records import Arrival, Bearing, Doppler, Event, Fix, Flyby, Measurement, Pass
from soundpost_common.site import Node, Site
from soundpost_common.site.bearing import BearingSettings
from soundpost_common.site.doppler import DopplerSettings
from soundpost_common.site.transient import TransientSettings
from soundpost_fusion.estimators.bearings.bound import cramer_rao
from soundpost_fusion.methods import solve_event
from soundpost_fusion.options import Options
from soundpost_node.audio.block import Block
from soundpost_node.pipeline import Pipeline

_Model = TypeVar("_Model", bound=BaseModel)
_Kind = TypeVar("_Kind", bound=Measurement)


def find_bearings(
    samples: ArrayLike,
    rate: float,
    mics: ArrayLike,
    *,
    heading: float = 0.0,
    position: ArrayLike = (0, 0),
    node: str = "node",
    start: float = 0.0,
    mic_error: float = 0.0,
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND,
    **settings: Any,
) -> list[Bearing]:
    """Bearings in samples (frames, microphones) from an array with `mics` (microphones, 2 or 3).

    `settings` are the keys of a site file's [bearing] table, such as `band`, `snapshot` and `max_sources`.
    """
    places = _places("mics", mics)
    keys = {"mics": places.tolist(), "channels": range(1, len(places) + 1), "heading": heading, "mic_error": mic_error}
    site = Site(bearing=_checked(BearingSettings, **settings), speed_of_sound=speed_of_sound)
    return _detect(Bearing, samples, rate, start, site, _node(node, position, "bearing", **keys))


def find_arrivals(
    samples: ArrayLike,
    rate: float,
    *,
    position: ArrayLike = (0, 0),
    node: str = "node",
    start: float = 0.0,
    **settings: Any,
) -> list[Arrival]:
    """Onsets in one microphone's samples. `settings` are the keys of a site file's [transient] table."""
    site = Site(transient=_checked(TransientSettings, **settings))
    return _detect(Arrival, samples, rate, start, site, _node(node, position, "transient"))


def find_frequencies(
    samples: ArrayLike,
    rate: float,
    *,
    position: ArrayLike = (0, 0),
    node: str = "node",
    start: float = 0.0,
    **settings: Any,
) -> list[Doppler]:
    """An engine's pitch in one microphone's samples. `settings` are the keys of a site file's [doppler] table."""
    site = Site(doppler=_checked(DopplerSettings, **settings))
    return _detect(Doppler, samples, rate, start, site, _node(node, position, "doppler"))


def locate_bearings(
    places: ArrayLike,
    bearings: ArrayLike,
    sigma: ArrayLike | None = None,
    options: Options | None = None,
    *,
    elevations: ArrayLike | None = None,
) -> Fix:
    """A still source from n bearings taken at `places` (n, 2 or 3). Nodes are named by row, from "0".

    Raises:
        NoEstimate: the bearings give no position; its `reason` says why.
    """
    found = solve_event(
        _records(Bearing, places, bearing=bearings, sigma=sigma, elevation=elevations), options or Options()
    )
    assert isinstance(found, Fix)
    return found


def locate_arrivals(
    places: ArrayLike, times: ArrayLike, sigma: ArrayLike | None = None, options: Options | None = None
) -> Event:
    """One sound from its n times of arrival at `places` (n, 2 or 3). Otherwise like `locate_bearings`."""
    found = solve_event(_records(Arrival, places, time=times, sigma=sigma), options or Options())
    assert isinstance(found, Event)
    return found


def locate_frequencies(
    places: ArrayLike,
    times: ArrayLike,
    frequencies: ArrayLike,
    sigma: ArrayLike | None = None,
    options: Options | None = None,
) -> Pass | Flyby:
    """One pass from n readings, each with its place (n, 2 or 3). A node is named by the first row with its place."""
    readings = _records(Doppler, places, time=times, frequency=frequencies, sigma=sigma)
    found = solve_event(readings, options or Options())
    assert isinstance(found, Pass | Flyby)
    return found


def bearing_bound(
    sources: ArrayLike, places: ArrayLike, sigma: ArrayLike, elevation_sigma: ArrayLike | None = None
) -> Floats:
    """The Cramer-Rao bound (..., d, d), in m^2, on still sources (..., d) from one bearing at each of `places` (n, d).

    An infinite sigma stands for a node that does not hear the source. In 3-D a bound needs an `elevation_sigma`. It is
    infinite where the bearings cannot give a position.
    """
    _places("places", places)
    if np.shape(sources)[-1:] != np.shape(places)[-1:] or not (np.asarray(sigma) > 0).all():
        raise InputError("Give sources and places the same number of coordinates, and sigmas above zero.")
    return cramer_rao(sources, places, sigma, elevation_sigma)


def _checked(model: type[_Model], **keys: Any) -> _Model:
    try:
        return model(**keys)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{problem['loc'][0]}: {problem['msg']}") from None


def _places(name: str, given: ArrayLike) -> Floats:
    places = np.asarray(given, float)
    if places.ndim != 2 or places.shape[1] not in (2, 3) or not places.size or not np.isfinite(places).all():
        raise InputError(f"{name} must be finite numbers in n rows of 2 or 3, but the shape is {places.shape}.")
    return np.pad(places, ((0, 0), (0, 3 - places.shape[1])))


def _node(name: str, position: ArrayLike, detector: str, **keys: Any) -> Node:
    place = _places("position", np.atleast_2d(position))[0].tolist()
    return _checked(Node, id=name, position=place, detect=[detector], **keys)


def _detect(kind: type[_Kind], samples: ArrayLike, rate: float, start: float, site: Site, node: Node) -> list[_Kind]:
    given = np.asarray(samples)
    audio = given[:, None] if given.ndim == 1 else given
    if audio.ndim != 2 or audio.shape[1] != len(node.channels):
        raise InputError(f"samples must have the shape (frames, {len(node.channels)}), not {given.shape}.")
    if not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number of samples a second, not {rate}.")
    # Floats beyond 1 are in some other unit than full scale, and must not pass for clipping.
    peak = max(float(audio.max(initial=0)), -float(audio.min(initial=0)))
    scale = np.iinfo(audio.dtype).max if audio.dtype.kind == "i" else 2 * peak if 1 < peak < math.inf else 1
    pipeline, step = Pipeline(site, node), math.ceil(rate)
    found = [
        measurement
        for index in range(0, len(audio), step)
        for part in [(audio[index : index + step] / scale).astype(np.float32)]
        for measurement in pipeline.push(Block(part, rate, start + index / rate, index))
    ]
    return [measurement for measurement in found + pipeline.flush() if isinstance(measurement, kind)]


def _records(kind: type[_Kind], places: ArrayLike, **columns: ArrayLike | None) -> list[_Kind]:
    spots = _places("places", places).tolist()
    values: dict[str, Any] = {}
    for name, given in columns.items():
        if given is not None:
            column = np.asarray(given, float)
            if column.shape not in ([(len(spots),), ()] if name == "sigma" else [(len(spots),)]):
                raise InputError(f"There are {len(spots)} places, but the shape of the {name}s is {column.shape}.")
            if not np.isfinite(column).all() or (name in ("sigma", "frequency") and (column <= 0).any()):
                raise InputError(f"Every {name} must be a finite number, and a sigma or frequency above zero.")
            values[name] = np.broadcast_to(column, len(spots)).tolist()
    names: dict[tuple[float, ...], str] = {}
    return [
        kind(
            node=names.setdefault((east, north, up), str(row)),
            east=east,
            north=north,
            up=up,
            **{name: column[row] for name, column in values.items()},
        )
        for row, (east, north, up) in enumerate(spots)
    ]
