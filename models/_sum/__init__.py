"""The parts of `Sum`."""
