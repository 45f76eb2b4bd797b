"""The stages of the engine: each follows one kind of source through a stream of measurements."""
