"""The parts of `Splitting`: its tests, its splits and merges, and its record."""
