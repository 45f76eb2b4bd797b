"""The HTTP side of the base station: the map, its API, metrics and health."""
