"""Finding what is wrong with a site before it is run."""

import importlib.util
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from soundpost.checkup.audio import check_poses, check_recording, check_timing, files_of
from soundpost.checkup.findings import AudioFile, Checkup, Finding, named
from soundpost.checkup.layout import check_layout
from soundpost.checkup.nodes import check_nodes
from soundpost_common.errors import InputError
from soundpost_common.service.access import exposures
from soundpost_common.site import Site, as_site
from soundpost_fusion.mqtt import password, tls_context
from soundpost_node.audio.files import open_recording

__all__ = ["AudioFile", "Checkup", "Finding", "check_site"]

_LEVELS = ("error", "warning", "note")


def check_site(site: Site | Path | str) -> Checkup:
    """Check a site's geometry, bands, recordings and settings. No device or socket is opened.

    Raises:
        InputError: if the site file itself cannot be read.
    """
    site = as_site(site)
    findings: list[Finding] = []
    files: list[AudioFile] = []
    recordings = {}
    for node in site.nodes:
        try:
            if node.audio is not None:
                recordings[node.id] = recording = open_recording(site, node, quiet=True)
                files += files_of(node, recording)
                findings += check_recording(node, recording)
        except InputError as error:
            findings.append(Finding("warning" if node.device else "error", str(error)))
        findings += check_poses(site, node, recordings.get(node.id))
    rates = {file.node: file.rate for file in sorted(files, key=lambda file: -file.rate)}
    findings += [*check_timing(site, recordings), *check_nodes(site, rates), *check_layout(site)]
    findings += [*_check_sources(site, files), *_check_service(site)]
    return Checkup(site, tuple(files), tuple(sorted(dict.fromkeys(findings), key=lambda one: _LEVELS.index(one.level))))


def _check_sources(site: Site, files: list[AudioFile]) -> Iterator[Finding]:
    if deaf := [node.id for node in site.nodes if node.audio is None and node.device is None]:
        yield Finding("warning", f"{named(deaf)}: nothing to listen to. Add device, or audio for a recording.")
    channels = {node.id: frozenset(node.channels) for node in site.nodes}
    users = defaultdict(list)
    for file in files:
        users[file.path, channels[file.node]].append(file.node)
    for ids, path in {tuple(ids): path for (path, _), ids in users.items() if len(ids) > 1}.items():
        yield Finding("warning", f"{named(ids)}: all play the same channels of {path.name}. Check audio.")


def _check_service(site: Site) -> Iterator[Finding]:
    for exposure in (text for node in (None, *site.nodes) for text in exposures(site, node)):
        if site.fusion.insecure:
            yield Finding("warning", f"{exposure} With insecure = true, anyone who can reach it is let in.")
        else:
            yield Finding("error", f"{exposure} Run `soundpost keys`.")
    if site.map.tiles and site.frame is None:
        yield Finding("warning", "[map] tiles are not shown, since the site is not on the globe. Add origin to [site].")
    if site.mqtt is None:
        return
    if importlib.util.find_spec("paho") is None:
        yield Finding("error", "[mqtt] needs the mqtt extra. Run: pip install paho-mqtt")
    try:
        if site.mqtt.encrypted:
            tls_context(site, site.mqtt)
        if password(site.mqtt) and not site.mqtt.encrypted:
            yield Finding("warning", "[mqtt] sends its password unencrypted. Add tls = true if the broker has TLS.")
    except InputError as error:
        yield Finding("error", str(error))
