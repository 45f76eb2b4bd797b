"""Studies of accuracy and speed. Each module with a `run` function is one; `python -m benchmarks` runs them."""
