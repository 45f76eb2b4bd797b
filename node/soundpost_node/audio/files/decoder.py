"""Compressed audio, through libsndfile."""

from pathlib import Path

import soundfile

from soundpost_common.arrays import Floats


class Decoder(soundfile.SoundFile):  # type: ignore[misc]
    """A file that is read straight on.

    soundfile seeks after every read of a seekable file. That garbles MP3, and fails in a FLAC that was never closed.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)

    def seekable(self) -> bool:
        """No, so that reading does not seek. `jump` still does."""
        return False

    def jump(self, frame: int) -> int:
        """Go to a frame if the format allows it, and return the frame that will be read next."""
        return int(self.seek(frame)) if super().seekable() else 0

    def take(self, frames: int) -> Floats:
        """Up to this many (frames, channels)."""
        samples: Floats = self.read(frames, "float32", always_2d=True)
        return samples
