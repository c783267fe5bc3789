"""The E-step, the starts, the constraints, and the loop that runs every algorithm."""
