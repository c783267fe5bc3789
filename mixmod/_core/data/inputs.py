"""Checking what the user passes beside the data: weights, labels, seeds and settings."""

from numbers import Integral
from typing import Any

import numpy as np
import torch

from mixmod._core.errors import check_number, listing


def _per_row(name: str, values: Any, n_rows: int) -> np.ndarray:
    array = np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)
    if array.shape != (n_rows,):
        raise ValueError(f"{name} must hold one value for each of the {n_rows} rows, not shape {array.shape}")
    if array.dtype.kind not in "biuf":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be numbers, but holds {listing(array[:3])}") from None
    return array


def row_weights(sample_weight: Any, n_rows: int, n_observations: Any = None) -> np.ndarray | None:
    """(n,) float64, rescaled to add up to ``n_observations`` if that is given."""
    if n_observations is not None:
        weights = row_weights(1.0 if sample_weight is None else sample_weight, n_rows)
        assert weights is not None
        return weights * (check_number("n_observations", n_observations, 1, 1e300) / (weights.sum() or 1.0))
    if sample_weight is None:
        return None
    if isinstance(sample_weight, torch.Tensor):
        sample_weight = sample_weight.detach().double().cpu().numpy()
    elif isinstance(sample_weight, list | tuple):
        sample_weight = [each.item() if isinstance(each, torch.Tensor) else each for each in sample_weight]
    if np.ndim(sample_weight if not hasattr(sample_weight, "__array__") else np.asarray(sample_weight)) == 0:
        sample_weight = np.full(n_rows, sample_weight)
    weights = _per_row("sample_weight", sample_weight, n_rows).astype(np.float64, copy=False)
    wrong = ~(np.isfinite(weights) & (weights >= 0))
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"sample_weight is {weights[row]} in row {row}; weights must be finite and not negative"
        )
    return weights


def are_counts(weights: np.ndarray | None) -> bool:
    """Whether each weight could be a number of rows, to within rounding."""
    return weights is None or bool((np.abs(weights - np.rint(weights)) <= 1e-7 * weights).all())


def cluster_numbers(name: str, values: Any, n_rows: int, n_components: int) -> np.ndarray:
    """(n,) integers from -1, for unknown, to K - 1."""
    array = _per_row(name, values, n_rows)
    wrong = ~((array >= -1) & (array < n_components))
    if array.dtype.kind == "f":
        wrong |= array != np.round(array)
    if wrong.any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{name} is {array[row]} in row {row}; with n_components={n_components} it must be a whole "
            f"number from 0 to {n_components - 1}, or -1 for unknown"
        )
    return array.astype(np.int64, copy=False)


def generator(random_state: Any) -> np.random.Generator:
    """A generator of our own: the global ones are never read or reset."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    is_seed = isinstance(random_state, Integral) and int(random_state) >= 0
    if not (is_seed or random_state is None or isinstance(random_state, np.random.Generator)):
        raise ValueError(
            f"random_state must be None, a non-negative integer or a NumPy generator, not {random_state!r}"
        )
    return np.random.default_rng(random_state)


def precision(dtype: Any) -> torch.dtype:
    for known, aliases in (
        (torch.float64, ("float64", np.float64, None)),
        (torch.float32, ("float32", np.float32)),
    ):
        if dtype is known or dtype in aliases:
            return known
    raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}")


def processor(device: Any) -> torch.device:
    if device is None:
        return torch.device("cpu")
    try:
        chosen = torch.device(device)
        torch.zeros(1, dtype=torch.float64, device=chosen).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used here ({reason}); use device='cpu'") from None
    return chosen
