"""A commented site file to start from."""

import glob
import json
import os
import re
from pathlib import Path

from soundpost_common.errors import InputError
from soundpost_common.text import natural_order
from soundpost_node.audio.files.sound import probe
from soundpost_node.audio.files.stamps import without_time
from soundpost_node.audio.files.takes import audio_paths

_SETTINGS = """\
# One file describes the site, for the nodes and the base station alike. Paths start from this file's folder.
# Units: metres, seconds, hertz, and compass degrees from true north. After each change, run: soundpost check site.toml

[site]
name = {name}
temperature = 20                         # Celsius; it sets the speed of sound
# origin = [40.5734, -105.0865, 1525.0]  # latitude, longitude and height of position [0, 0, 0]
# timezone = "UTC-6"                     # of recorders whose files name none
# nodes = "nodes.csv"                    # more nodes, from a table

[fusion]
listen = "tcp://127.0.0.1:7400"          # nodes report here; other addresses need `soundpost keys`
publish = "tcp://127.0.0.1:7401"         # estimates go out here
http = "127.0.0.1:7402"                  # the map, /metrics and /healthz
store = "soundpost.db"
# motion = "still"                       # still, straight or manoeuvring

[bearing]
# band = [40, 500]                       # default: what suits each array's size
snapshot = 1.0                           # seconds of sound in each bearing
max_sources = 1

# [doppler]
# fundamental = [35, 70]                 # where to look for an engine's pitch

# [[zone]]                               # report tracks that enter and leave an area
# name = "yard"
# polygon = [[10, 10], [60, 10], [60, 50], [10, 50]]
"""
_EXAMPLE_NODES = """
[[node]]
id = "gate"
position = [0, 0]                        # east, north and optionally up; or the keys latitude and longitude
heading = 0                              # compass direction of the array's +y axis
mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]  # x right, y forward, in channel order; or array = "respeaker-usb"
device = "USB"                           # part of the input's name, as `soundpost devices` lists it
# channels = [1, 2, 3]                   # counted from 1
# detect = ["bearing", "transient"]      # any of bearing, doppler and transient
# audio = "gate.wav"                     # in place of a device: a file, a folder or a glob
# start = "2026-05-28T20:26:40Z"         # of the first sample; default: from the file's metadata or name

[[node]]
id = "barn"
position = [100, 0]
heading = 0
mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]
device = "USB"

[[node]]
id = "pond"
position = [50, 90]
heading = 0
mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]
device = "USB"
"""


def init_site(folder: Path | str = ".") -> Path:
    """Write site.toml in a folder, and return its path. An existing file is never replaced.

    Each folder of recordings there, or else each recorder's files, becomes a node that lacks only its place.
    """
    folder = Path(folder)
    path = folder / "site.toml"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        nodes = "".join(_node(name, source, folder) for name, source in _recordings(folder))
        text = _SETTINGS.format(name=_quoted(folder.resolve().name or "site")) + (nodes or _EXAMPLE_NODES)
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        if os.path.lexists(path):
            raise InputError(f"{path} is there already. Edit it, or name another folder.") from None
        raise InputError(f"{path}: it cannot be written ({error.strerror}). Name another folder.") from None
    return path


def _recordings(folder: Path) -> list[tuple[str, Path]]:
    """Node names and their audio. A lone folder, such as 'recordings', is looked into."""
    visible = [path for path in folder.iterdir() if not path.name.startswith((".", "$"))]
    sources = [path for path in visible if path.is_dir() and not (path / "pyvenv.cfg").exists() and audio_paths(path)]
    if len(sources) == 1:
        return _recordings(sources[0])
    found = [(path.name, path) for path in sources] or _recorders(folder)
    return sorted(found, key=lambda node: natural_order(node[0]))


def _recorders(folder: Path) -> list[tuple[str, Path]]:
    """Files whose names differ only in their times are one recorder's, and get a glob that matches no other's."""
    found = {}
    for path in audio_paths(folder / "*.*"):
        if path.parent == folder:
            before, after = without_time(path.stem)
            time = re.sub("[0-9A-F]", "?", path.stem[len(before) :].removesuffix(after))
            pattern = f"{glob.escape(before)}{time}{glob.escape(after)}{path.suffix.lower()}" if time else path.name
            name = "-".join(filter(None, (part.strip("_-. $") for part in (before, after))))
            found[folder / pattern] = name or folder.resolve().name
    return [(name, pattern) for pattern, name in found.items()]


def _node(name: str, source: Path, folder: Path) -> str:
    lines = [
        "[[node]]",
        f"id = {_quoted(name)}",
        f"audio = {_quoted(source.relative_to(folder).as_posix())}",
        "# position = [0, 0]                      # needed: metres east and north; or the keys latitude and longitude",
    ]
    try:
        sound = probe(min(audio_paths(source)))
    except InputError:
        return "\n".join(["", *lines, ""])
    if sound.stamp is None:
        lines.append('# start = "2026-05-28T20:26:40Z"         # needed: the time of the first sample')
    elif sound.stamp.moment.tzinfo is None:
        lines.append('# timezone = "UTC-6"                     # needed, here or in [site]: the zone of its clock')
    if sound.channels > 1:
        lines += [
            f"# mics = [[0, 1], [0.87, -0.5], [-0.87, -0.5]]  # x right, y forward of its {sound.channels} channels",
            "# heading = 0                            # compass direction of the array's +y axis",
        ]
    return "\n".join(["", *lines, ""])


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
