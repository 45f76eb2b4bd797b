"""Live audio: `driver` reads the card, `inputs` runs that, `clock` times the samples, and `device` joins them up.

Nothing is imported here, so that the driver's process stays small.
"""
