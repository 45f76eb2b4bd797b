"""The way from the detectors to the base station: the spool, what to send next, and the socket."""
