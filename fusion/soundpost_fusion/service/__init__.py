"""The base-station service. `run.py` joins the sockets (`gateway`) and the clocks to the rest (`core`)."""
