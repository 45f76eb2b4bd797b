"""The drivers for what has already been recorded: audio, tables of measurements, and the store."""
