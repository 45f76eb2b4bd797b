"""The recursive filters of the papers, as pure steps: Kalman, particle and intensity filters."""
