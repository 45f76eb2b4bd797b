"""`node --record`: keeping the audio, in files that `audio.files` can play again."""

from soundpost_node.audio.recorder.rotation import Recorder

__all__ = ["Recorder"]
