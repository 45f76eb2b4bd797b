"""The mathematics, as pure functions over arrays."""
