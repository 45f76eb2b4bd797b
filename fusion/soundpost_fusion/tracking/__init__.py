"""The stages of the engine, a folder for each kind of source: `auto` and `single` follow moving ones by their
bearings, `still` those that stay put, `events` bangs, and `passes` the Doppler shift.

The modules beside them serve all stages: `stage` is their seam with the engine, `report` makes their records, and
`zones` watches those.
"""
