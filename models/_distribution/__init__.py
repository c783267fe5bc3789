"""The parts of `FromDistribution`."""
