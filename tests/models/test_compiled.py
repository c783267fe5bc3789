"""The compiled passes, against the plain PyTorch ones and against SciPy."""

import math
import tracemalloc

import densities
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special
from synthetic import blobs

from mixmod import Mixture
from mixmod._core.compiling import compiled
from mixmod._core.contract.batch import Batch
from mixmod._core.engine.e_step import BlockStep
from mixmod.inference import EM
from mixmod.models import BlockDiagonal, Factors, Gaussian, StudentT
from mixmod.models._compiled import kernel, passes
from mixmod.models._compiled.packs import LANES, exp, load, log, store

# One worker compiles the loops, which the other would only do again.
pytestmark = pytest.mark.xdist_group("compiled")

KINDS = ["full", "diag", "factors", "blocks"]


def random_case(kind, seed):
    """A specification, a model and a block, of a random shape, scale and kind."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = rng.choice([1, 7, 33, 130, 700])
    d, k = (
        rng.choice([4, 5, 8, 9, 17, 37] + [1, 2, 3] * (kind in ("full", "diag"))),
        rng.choice([1, 2, 5, 9, 17]),
    )
    covariance = {
        "factors": Factors(int(rng.integers(1, min(d, 10)) if d > 1 else 1)),
        "blocks": BlockDiagonal(
            rng.permutation(np.arange(d) % 2).tolist(), ["full", "diag", Factors(1)][seed % 3]
        ),
    }.get(kind, kind)
    df = [None, None, "free", 0.5, 1e3][rng.integers(5)]
    component = Gaussian(covariance) if df is None else StudentT(covariance, df)

    labels = np.arange(k * (3 * d + 20)) % k
    mixed = rng.normal(size=(len(labels), d)) @ (np.eye(d) + rng.normal(size=(d, d)) / d)
    scales = 10 ** rng.uniform(-6, 6, d) if rng.random() < 0.5 else np.ones(d)
    centres = rng.choice([0.3, 3, 1e4]) * rng.normal(size=(k, d)) + rng.choice([0, 1e6])
    X = (mixed + centres[labels]) * scales
    problem = Mixture(component, k, init=labels).prepare(X)
    model = problem.starts()[0]
    if kind == "factors" and rng.random() < 0.3:  # Almost no noise in one column.
        model.parameters["noise"][:, 0] *= 1e-5

    rows = rng.integers(len(X), size=n)
    values, gaps = X[rows], rng.random((n, d)) < rng.choice([0, 0, 0.05, 0.3, 0.8])
    values[gaps[rng.integers(min(n, 3), size=n)] if rng.random() < 0.3 else gaps] = np.nan
    weights = rng.exponential(size=n) * (rng.random(n) < 0.8) if rng.random() < 0.5 else None
    known = np.where(rng.random(n) < 0.3, labels[rows], -1) if rng.random() < 0.4 else None
    batch = Batch(*(None if each is None else torch.from_numpy(each) for each in (values, weights, known)))
    cycle = [problem.component, *problem.component.cycles()][rng.choice([0, 0, 1, 2])]
    return type(problem.specification)(cycle, problem.mixing), model, batch


def flattened(value, name=""):
    """Every tensor in nested statistics, by its path."""
    if isinstance(value, torch.Tensor):
        return {name: value.numpy()}
    parts = (
        enumerate(value)
        if isinstance(value, list)
        else (value if isinstance(value, dict) else vars(value)).items()
    )
    return {
        k: v for key, part in parts if part is not None for k, v in flattened(part, f"{name}/{key}").items()
    }


def assert_agree(found, expected, specification, model):
    """Each sum within 10⁻¹⁰ of the weight of the rows, in units of the clusters' own spread."""
    found, expected = flattened(found), flattened(expected)
    assert found.keys() == expected.keys()
    spreads = specification.component.covariances(model.parameters).diagonal(dim1=1, dim2=2).sqrt().numpy()
    order = next((value for name, value in expected.items() if name.endswith("order")), None)
    for name, value in expected.items():
        unit, field = 1.0, name.rpartition("/")[2]
        if field in ("first", "second", "cross"):
            unit = spreads
            if order is not None:
                half = expected["/component/moments/parts/0/origin"].shape[1]
                unit = np.split(spreads[:, order.argsort()], [half], 1)[int(name.split("/")[-2])]
            if field == "second":
                unit = unit[:, :, None] * unit[:, None] if value.ndim == 3 else unit**2
            unit = unit[:, :, None] if field == "cross" else unit
        room = 1e-10 * max(expected["/counts"].sum(), np.abs(value / unit).max())
        assert_allclose(found[name] / unit, value / unit, 0, room, err_msg=name)


@pytest.mark.parametrize("kind", KINDS)
def test_compiled_and_plain_passes_agree(kind, monkeypatch):
    monkeypatch.setattr(passes, "_CYCLES", 1)  # Several pieces, even of so few rows.
    monkeypatch.setattr(passes, "_LEAST_ROWS", 200)
    for seed in range(25):
        monkeypatch.setattr(kernel, "LEAST_WORK", math.inf)
        specification, model, batch = random_case(kind, seed)
        plain = BlockStep(specification, model)(batch)
        log_density = specification.component.scorer(model.parameters)(batch).log_density

        monkeypatch.setattr(kernel, "LEAST_WORK", 0)
        assert specification.component.fused_pass(model.parameters)(batch, model.weights.log()) is not None
        assert_agree(BlockStep(specification, model)(batch), plain, specification, model)
        unfused = BlockStep(specification, model, adjust=lambda responsibilities: responsibilities)
        assert_agree(unfused(batch), plain, specification, model)
        found = specification.component.scorer(model.parameters)(batch).log_density
        assert_allclose(found, log_density, 1e-10, 1e-10)


FAMILIES = [Gaussian(), StudentT("diag"), StudentT(Factors(2)), Gaussian(BlockDiagonal([0, 1, 0, 1, 1, 2]))]
ONE_STEP = EM(0, 1, accelerate=False)


@pytest.fixture
def compiled_calls(monkeypatch):
    """The blocks that compiled passes have taken."""
    calls, cut = [], passes.Passes._cut
    monkeypatch.setattr(passes.Passes, "_cut", lambda self, batch: calls.append(batch) or cut(self, batch))
    return calls


@pytest.mark.parametrize("component", FAMILIES[:3], ids=repr)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_large_data_far_apart_get_scipys_likelihood(component, missing, compiled_calls):
    X, labels = blobs(3000, 6, 3, gap=0, df=8, missing=missing)
    X += 1e7 * labels[:, None]
    fit = Mixture(component, 3, init=labels, inference=EM(0, 3, accelerate=False)).fit(X)
    assert compiled_calls
    compiled_calls.clear()
    expected = special.logsumexp(densities.elliptical(fit.parameters_, X) + np.log(fit.weights_), 1)
    assert_allclose(fit.score_samples(X), expected, 1e-9)
    assert_allclose(fit.history_[-1], expected.sum(), 1e-11)
    assert compiled_calls


@pytest.mark.parametrize("component", FAMILIES, ids=repr)
@pytest.mark.parametrize("block_size", [9000, 700], ids=["pieces of a block", "whole blocks"])
def test_no_bit_depends_on_the_threads(component, block_size, monkeypatch):
    monkeypatch.setattr(passes, "_CYCLES", 1)
    X, labels = blobs(9000, 6, 3, gap=1, missing=0.05)
    problem = Mixture(component, 3, init=labels, block_size=block_size).prepare(X)
    model, before, found = problem.starts()[0], torch.get_num_threads(), []
    try:
        for n_threads in (1, 2, 3):
            torch.set_num_threads(n_threads)
            expectation = problem.expect(model)
            found.append({"objective": expectation.objective, **flattened(expectation.statistics)})
    finally:
        torch.set_num_threads(before)
    for other in found[1:]:
        np.testing.assert_equal(other, found[0])


@pytest.mark.parametrize("component", FAMILIES, ids=repr)
@pytest.mark.parametrize(("missing", "distance"), [(0, 0), (0.1, 0), (0, 1e7)])
def test_the_gradient_over_many_rows_is_the_sum_over_few(component, missing, distance):
    """Many rows are expanded about a centre, unless that would cancel. Few never are."""
    X, labels = blobs(6000, 6, 3, gap=1, missing=missing)
    X += distance * labels[:, None]
    many, few = (Mixture(component, 3, init=labels, block_size=size).prepare(X) for size in (6000, 500))
    model = many.starts()[0]
    (objective, slopes), (expected, expected_slopes) = many.gradient(model), few.gradient(model)
    assert_allclose([objective, many.expect(model).objective], expected, 1e-12)
    for name, slope in expected_slopes.items():
        assert_allclose(slopes[name], slope, 1e-8, 1e-7, err_msg=name)


@pytest.mark.parametrize("component", [Gaussian("diag"), Gaussian(Factors(2))], ids=repr)
def test_tight_clusters_hold_no_deviations_for_each_row(component, compiled_calls):
    """All of those would take 230 MB."""
    labels = np.arange(2400) % 60
    X = np.random.default_rng(0).normal(size=(2400, 200)) + 1e2 * labels[:, None]
    problem = Mixture(component, 60, init=labels).prepare(X)
    model = problem.maximise(problem.expect(problem.starts()[0]))
    compiled_calls.clear()
    tracemalloc.start()
    try:
        problem.expect(model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(map(len, compiled_calls)) == 2400 and peak < 10e6
    assert_allclose(model.parameters["means"], X.reshape(40, 60, 200).mean(0), atol=1e-6)


@pytest.mark.parametrize("component", FAMILIES, ids=repr)
@pytest.mark.parametrize("n_rows", [150, 3000], ids=["plain", "compiled"])
def test_float32_gives_float64s_answers_even_for_a_rasters_fill_value(component, n_rows):
    X, labels = blobs(n_rows, 6, 3)
    X = X.astype(np.float32)
    single, double = (
        Mixture(component, 3, init=labels, inference=ONE_STEP, dtype=dtype).fit(X)
        for dtype in (torch.float32, torch.float64)
    )
    X[:2, 0] = 1e20, -3.4e38
    assert np.isfinite(single.score_samples(X)).all()
    assert_allclose(single.score_samples(X), double.score_samples(X), 1e-9)
    assert_allclose(single.predict_proba(X), double.predict_proba(X), atol=1e-9)


@pytest.mark.parametrize("component", FAMILIES, ids=repr)
@pytest.mark.parametrize("n_rows", [150, 3000], ids=["plain", "compiled"])
def test_pytorchs_defaults_change_nothing(component, n_rows):
    X, labels = blobs(n_rows, 6, 3, missing=0.1)
    problem = Mixture(component, 3, init=labels).prepare(X)
    specification, model = problem.specification, problem.starts()[0]
    expected = flattened(BlockStep(specification, model)(Batch(torch.from_numpy(X))))
    torch.set_default_dtype(torch.float16)
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            found = BlockStep(specification, model)(Batch(torch.from_numpy(X)))
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_equal(flattened(found), expected)


def test_a_row_that_overflows_counts_only_if_it_has_weight():
    X, labels = blobs(3000, 6, 3)
    problem = Mixture(Gaussian(), 3, init=labels).prepare(X)
    step, weights = BlockStep(problem.specification, problem.starts()[0]), torch.ones(3000).double()
    weights[0] = 0
    expected = flattened(step(Batch(torch.from_numpy(X), weights)))
    X[0] = 1e200
    np.testing.assert_equal(flattened(step(Batch(torch.from_numpy(X), weights))), expected)
    assert step(Batch(torch.from_numpy(X)))["objective"] == -math.inf


def test_a_subclass_with_its_own_density_is_not_bypassed():
    class Lowered(Gaussian):
        def scorer(self, parameters):
            score = super().scorer(parameters)
            return lambda batch: (scores := score(batch))._replace(log_density=scores.log_density - 1)

    X, labels = blobs(3000, 6, 3)
    usual, lowered = (
        Mixture(kind(), 3, init=labels, inference=ONE_STEP).fit(X) for kind in (Gaussian, Lowered)
    )
    assert_allclose(lowered.history_[-1], usual.history_[-1] - 3000)


def test_the_packs_exp_and_log_are_numpys():
    @compiled(cache=False)
    def both(values, out):
        for i in range(0, len(values), LANES):
            pack = load(values, (i,), LANES)
            store(out, (0, i), exp(pack))
            store(out, (1, i), log(pack))

    rng, out = np.random.default_rng(0), np.empty((2, 4000))
    both(values := rng.uniform(-32, 1, 4000), out)
    assert_allclose(out[0], np.exp(values), 2e-15)
    both(
        values := np.r_[1, np.inf, np.nan, 1 + rng.random(1997) ** 9, 10 ** rng.uniform(-299, 308, 2000)], out
    )
    assert_allclose(out[1], np.log(values), 1e-15)


def test_a_small_fit_does_not_wait_for_these_loops(compiled_calls):
    X, labels = blobs(400, 6, 3, missing=0.1)
    Mixture(StudentT(Factors(1)), 3, init=labels, inference=ONE_STEP).fit(X).predict(X)
    assert compiled_calls == []
