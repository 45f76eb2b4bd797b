"""Recordings as recorders leave them: finding the files, timing them, and playing them in bounded memory."""

from soundpost_node.audio.files.recording import Recording, open_recording

__all__ = ["Recording", "open_recording"]
