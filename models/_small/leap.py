"""The leap of accelerated EM: `_acceleration.leap` for Gaussian clusters."""

import math

import numpy as np

from mixmod.models._small.linear import cholesky, outer


@outer
def leap(
    start: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    units: np.ndarray,
    is_dense: bool,
    shortest: float,
    longest: float,
) -> tuple[float, np.ndarray]:
    """The length, and the model there. ``units`` (2 + m, d) divide the moves before they are measured."""
    n_components, height, d = start.shape
    slope, bend, model = np.empty(start.shape), np.empty(start.shape), np.empty(start.shape)
    slope_size = bend_size = 0.0
    for k in range(n_components):
        for i in range(height):
            for j in range(d):
                a, b, c = start[k, i, j], first[k, i, j], second[k, i, j]
                if i == 2 and not is_dense:
                    a, b, c = math.log(a), math.log(b), math.log(c)
                slope[k, i, j], bend[k, i, j] = b - a, (c - b) - (b - a)
                rise, turn = slope[k, i, j] / units[i, j], bend[k, i, j] / units[i, j]
                slope_size, bend_size = slope_size + rise * rise, bend_size + turn * turn
    length = math.sqrt(slope_size / bend_size) if bend_size > 0 else 1.0
    length = longest if length > longest else length
    root = np.empty((d if is_dense else 1, d))
    while length > shortest:
        is_inside, total = True, 0.0
        for k in range(n_components):
            for i in range(height):
                for j in range(d):
                    move = length * (2 * slope[k, i, j] + length * bend[k, i, j])
                    if i == 2 and not is_dense:
                        model[k, i, j] = start[k, i, j] * math.exp(move)
                        is_inside &= model[k, i, j] > 0
                    else:
                        model[k, i, j] = start[k, i, j] + move
            is_inside &= model[k, 0, 0] >= 0
            if is_dense and is_inside:
                is_inside = not math.isnan(cholesky(model[k, 2 : 2 + d], root))
            total += model[k, 0, 0]
        if is_inside:
            for k in range(n_components):
                model[k, 0, 0] /= total
            break
        length = (1 + length) / 2
    return length, model
