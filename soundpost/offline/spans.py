"""The unit of work of a replay: one node's detectors over one span of time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from soundpost_common.records import Measurement
from soundpost_common.site import Node, Site
from soundpost_common.wire import as_sent
from soundpost_node.audio.files import Recording
from soundpost_node.detectors.base import WARM_UP
from soundpost_node.pipeline import Pipeline
from soundpost_node.poses import open_poses
from soundpost_node.poses.logged import LoggedPoses

SPAN = 600.0
"""Seconds. Spans begin at whole multiples of this in Unix time, however many processes share them."""


@dataclass(frozen=True)
class Findings:
    """What a job measured, as fusion would have received it, and the warnings that came up."""

    measurements: list[Measurement]
    warnings: list[str]


@dataclass(frozen=True)
class Job:
    """`recording` and `poses` hold just what it needs, so that it is cheap to send to another process."""

    site: Site
    node: Node
    recording: Recording
    poses: LoggedPoses | None
    start: float
    end: float

    @property
    def seconds(self) -> float:
        """How much audio lies in the span."""
        return sum(last - first for first, last in runs_between(self.recording, self.start, self.end))


def files_of(recording: Recording) -> list[Path]:
    """The files that a recording is read from."""
    return [sound.path for piece in recording.pieces for sound in piece.take.sounds]


def runs_between(recording: Recording, start: float, end: float) -> list[tuple[float, float]]:
    """The stretches of unbroken audio, cut to these times."""
    return [(max(first, start), min(last, end)) for first, last in recording.runs if first < end and start < last]


def plan_jobs(
    site: Site, recordings: Sequence[tuple[Node, Recording]], start: float = -math.inf, end: float = math.inf
) -> Iterator[Job]:
    """The jobs between two Unix times, in order. Spans without audio are left out."""
    bare = replace(site, nodes=(), zones=())
    logs = [_pose_log(site, node) for node, _ in recordings]
    busy = [
        {
            span
            for first, last in runs_between(recording, start, end)
            for span in range(math.floor(first / SPAN), math.ceil(last / SPAN))
        }
        for _, recording in recordings
    ]
    for span in sorted(set[int]().union(*busy)):
        first, last = max(span * SPAN, start), min((span + 1) * SPAN, end)
        heard = first - WARM_UP, last + WARM_UP
        for (node, recording), log, spans in zip(recordings, logs, busy, strict=True):
            if span in spans:
                yield Job(bare, node, recording.between(*heard), log and log.during(*heard), first, last)


def _pose_log(site: Site, node: Node) -> LoggedPoses | None:
    poses = open_poses(site, node, live=False)
    assert poses is None or isinstance(poses, LoggedPoses)
    return poses


def run_job(job: Job) -> Findings:
    """The detectors start early enough to have forgotten that they started, and go on until the span is complete."""
    warnings: list[str] = []
    found: list[Measurement] = []
    pipeline = Pipeline(job.site, job.node, job.poses, warn=warnings.append)
    for block in job.recording.blocks(job.start - WARM_UP, job.end + WARM_UP, warn=warnings.append):
        found += pipeline.push(block)
        if pipeline.progress >= job.end:
            break
    else:
        found += pipeline.flush()
    return Findings([as_sent(m) for m in found if job.start <= m.time < job.end], warnings)
