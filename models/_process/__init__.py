"""The parts of `GaussianProcess`."""
