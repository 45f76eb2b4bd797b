"""Compressed audio, through libsndfile."""

from contextlib import suppress

import soundfile

from soundpost_common.arrays import Floats

_COUNTING_FRAMES = 1024  # a damaged stream gives nothing of the read that meets the damage


class Decoder(soundfile.SoundFile):  # type: ignore[misc]
    """A file that is read straight on.

    soundfile seeks after every read of a seekable file. That garbles MP3, and fails in a FLAC that was never closed.
    """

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

    def ends_as_claimed(self) -> bool:
        """Whether the last frame is where the header says. Nothing more can be read afterwards."""
        try:
            return bool(self.frames) and self.jump(self.frames - 1) == self.frames - 1 and len(self.take(2)) == 1
        except RuntimeError:
            return False

    def count(self) -> int:
        """Read through to the end or the first damage, and return the number of frames."""
        frames = 0
        with suppress(RuntimeError):
            while got := len(self.take(_COUNTING_FRAMES)):
                frames += got
        return frames
