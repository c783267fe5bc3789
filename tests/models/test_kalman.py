"""The compiled filter against the dense reference and SciPy."""

import numpy as np
import processes
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from mixmod import Batch, Mixture
from mixmod.models import GaussianProcess
from mixmod.models._process import passes


def problem(kernel, seed):
    """Random sizes, gaps, repeated and unsorted times, own times, units, parameters and weights."""
    rng = np.random.default_rng(seed)
    n, n_dates, n_bands, count = (rng.integers(low, high) for low, high in ((3, 45), (1, 20), (1, 3), (1, 4)))
    times, has_own = rng.integers(0, 100, n_dates).astype(float), seed % 3 == 0
    unit, offset = 10.0 ** rng.integers(-6, 7), rng.choice([0, 100])
    X = unit * (offset + rng.normal(size=(n, n_dates * n_bands)))
    patterns = rng.random((rng.choice([1, 4, n]), X.shape[1])) < rng.choice([0, 0.4, 0.8])
    X[2:][patterns[rng.integers(len(patterns), size=n - 2)]] = np.nan
    if has_own:
        schedules = times + rng.uniform(-9, 9, (rng.choice([2, n]), n_dates))
        schedules[rng.random(schedules.shape) < 0.1] = np.nan
        X = np.hstack([X, schedules[rng.integers(len(schedules), size=n)]])
    settings = {"bands": int(n_bands), "own_times": has_own, "kernel": kernel, **processes.WAVES}
    component, shape = Mixture(GaussianProcess(times, **settings)).prepare(X).component, (count, n_bands)
    parameters = {
        "coefficients": unit * (rng.normal(size=(*shape, 3)) + [offset, 0, 0]),
        "variance": unit**2 * 10 ** rng.uniform(-2, 1, shape),
        "length_scale": 10 ** rng.uniform(-1, 2.5, shape),
        "noise": unit**2 * 10 ** rng.uniform(-2, 1, shape),
    }
    weights = rng.exponential(size=(n, count)) * (rng.random((n, count)) < 0.7)
    return component, parameters, X, torch.tensor(weights)


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52"])
def test_the_filter_equals_the_dense_form_and_scipy(kernel):
    for seed in range(18):
        component, arrays, X, weights = problem(kernel, seed)
        parameters, layout = {name: torch.tensor(value) for name, value in arrays.items()}, component.layout
        expected = processes.reference(kernel, times=layout.times)(arrays, X)
        batch = Batch(torch.tensor(X))
        assert_allclose(component.scorer(parameters)(batch).log_density, expected, 1e-10, 1e-10)
        assert_allclose(component.log_density(parameters, batch.values), expected, 1e-10, 1e-10)
        for band, process in layout.each(parameters):
            assert passes.can_filter(band, process)
            found, dense = (
                form(layout, batch, band, process).sums(weights)
                for form in (passes.filtered_pass, passes.dense_pass)
            )
            assert_allclose(found["cells"], dense["cells"], 1e-10)
            # The identity's sums set the size of the rest, which may cancel to nothing.
            sizes = dense["forms"][3].diagonal(dim1=1, dim2=2).sqrt()
            scales = {"traces": dense["traces"][3], "forms": sizes[:, :, None] * sizes[:, None, :]}
            for name, scale in scales.items():
                assert ((found[name] - dense[name]).abs() <= 1e-10 * scale + 1e-150).all(), (seed, name)


def test_gradients_and_the_squared_exponential_take_the_dense_form():
    for kernel in ("matern32", "squared_exponential"):
        component, arrays, X, _ = problem(kernel, 1)
        parameters = {name: torch.tensor(value) for name, value in arrays.items()}
        reference = processes.reference(kernel, times=component.layout.times)
        batch = Batch(torch.tensor(X))
        assert_allclose(component.scorer(parameters)(batch).log_density, reference(arrays, X), 1e-10)
        component.scorer({**parameters, "noise": parameters["noise"].requires_grad_()})(
            batch
        ).log_density.sum().backward()
        ends = [
            reference({**arrays, "noise": arrays["noise"] * (1 + step)}, X).sum() for step in (-1e-5, 1e-5)
        ]
        assert_allclose(
            (parameters["noise"].grad.numpy() * arrays["noise"]).sum(), np.diff(ends)[0] / 2e-5, 1e-5
        )


def test_many_rows_of_one_pattern_have_the_same_sums_by_either_way(monkeypatch):
    X, _, clusters = processes.series(300)
    prepared = Mixture(GaussianProcess(processes.TIMES), 2, init=clusters).prepare(X)
    scores = prepared.component.scorer(prepared.starts()[0].parameters)(Batch(torch.tensor(X)))
    weights = torch.tensor(np.random.default_rng(0).random((300, 2)))
    by_matrices = scores.statistics(weights)["band 0"]
    monkeypatch.setattr(passes, "_FEW_DATES", 0)
    for name, value in scores.statistics(weights)["band 0"].items():
        assert_allclose(value, by_matrices[name], 1e-10, 1e-10 * float(value.abs().max()))


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(passes, "_ROWS_IN_A_TASK", 16)
    X, _, clusters = processes.series(300, missing=0.4)
    prepared = Mixture(GaussianProcess(processes.TIMES), 2, init=clusters).prepare(X)
    parameters, before, found = prepared.starts()[0].parameters, torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            scores = prepared.component.scorer(parameters)(Batch(torch.tensor(X)))
            found.append(
                {"density": scores.log_density, **scores.statistics(torch.ones(300, 2).double())["band 0"]}
            )
    finally:
        torch.set_num_threads(before)
    for name, value in found[0].items():
        assert_array_equal(found[1][name], value)
