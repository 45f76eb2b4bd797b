"""Association: a stream of arrivals, with echoes, misses and false alarms, becomes one event for each sound."""

from soundpost_fusion.tracking.events.stage import EventStage

__all__ = ["EventStage"]
