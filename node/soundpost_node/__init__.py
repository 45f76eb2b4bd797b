"""The field node: audio source, detectors, spool and uplink."""
