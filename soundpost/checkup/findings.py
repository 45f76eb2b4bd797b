"""What a check of a site gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from soundpost.output.wording import listed
from soundpost_common.site import Site

_NAMED = 5


@dataclass(frozen=True)
class Finding:
    """An error stops the site from running. A warning makes its results worse, or leaves it with none."""

    level: Literal["error", "warning", "note"]
    message: str


@dataclass(frozen=True)
class AudioFile:
    """A node's file. `origin` is where its Unix `start` was found, and `resolution` how finely it was given."""

    node: str
    path: Path
    start: float
    seconds: float
    rate: int
    channels: int
    origin: str
    resolution: float


@dataclass(frozen=True)
class Checkup:
    """A site as it was read, its audio files, and what is wrong with it, the worst first."""

    site: Site
    files: tuple[AudioFile, ...]
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether there is no error."""
        return all(finding.level != "error" for finding in self.findings)


def named(ids: Sequence[str]) -> str:
    """Nodes for the start of a message, so that a thousand with one fault make one line."""
    return f"Node{'s' * (len(ids) > 1)} {listed(ids, _NAMED)}"
