"""The compiled loops of edge-preserving smoothing. Imported on first need."""

import numpy as np

from mixmod._core.compiling import compiled


@compiled()
def diffuse(values: np.ndarray, links: np.ndarray, reach: float) -> None:
    """Solve (I + reach·L) u = values along each line, then along each column, in place.

    L is the Laplacian of a chain of pixels, so each system is tridiagonal. Eliminating a pixel leaves
    the next one a ``mass``, which is formed without subtraction and so stays accurate in float32.

    Args:
        values: (lines, columns, channels) float32.
        links: (lines, columns, 2) float32, the tie of each pixel to the one on its left and the one above.
        reach: how strongly ties pull.
    """
    n_lines, n_columns, n_channels = values.shape
    pull, zero, one = np.float32(reach), np.float32(0), np.float32(1)
    passed = np.empty((n_lines, n_columns), np.float32)  # The share of a pixel that the next one decides.
    for line in range(n_lines):
        mass, before = one, zero
        for column in range(n_columns):
            after = pull * links[line, column + 1, 0] if column + 1 < n_columns else zero
            scale, previous = one / (mass + after), max(column - 1, 0)
            for channel in range(n_channels):
                values[line, column, channel] = scale * (
                    values[line, column, channel] + before * values[line, previous, channel]
                )
            passed[line, column] = after * scale
            mass, before = one + after * scale * mass, after
        for column in range(n_columns - 2, -1, -1):
            share = passed[line, column]
            for channel in range(n_channels):
                values[line, column, channel] += share * values[line, column + 1, channel]

    masses = np.ones(n_columns, np.float32)
    for line in range(n_lines):
        previous = max(line - 1, 0)
        for column in range(n_columns):
            before = pull * links[line, column, 1] if line else zero
            after = pull * links[line + 1, column, 1] if line + 1 < n_lines else zero
            scale = one / (masses[column] + after)
            for channel in range(n_channels):
                values[line, column, channel] = scale * (
                    values[line, column, channel] + before * values[previous, column, channel]
                )
            passed[line, column] = after * scale
            masses[column] = one + after * scale * masses[column]
    for line in range(n_lines - 2, -1, -1):
        for column in range(n_columns):
            share = passed[line, column]
            for channel in range(n_channels):
                values[line, column, channel] += share * values[line + 1, column, channel]
