import numpy as np
import pandas as pd
import pytest
import torch
from reference import measurements
from scipy import stats
from synthetic import blobs

from mixmod import Component, Constraints, MixmodWarning, Mixture, load
from mixmod.inference import SEM, SemiSEM
from mixmod.models import Categorical, Factors, Gamma, Poisson, Product, StudentT

both = pytest.mark.parametrize("algorithm", [SEM, SemiSEM])


def fit(X, inference=None, component=None, k=2, seed=0, **marks):
    return Mixture(component, k, inference=inference, n_init=2, random_state=seed).fit(X, **marks)


@both
def test_agrees_with_em_on_faithful(algorithm):
    X, _ = measurements("faithful")
    exact, mixture = fit(X), fit(X, algorithm(40, burn_in=5))
    means = mixture.intervals().query("quantity == 'mean'")
    assert np.all(abs(means["estimate"] - exact.means_.T.ravel()) < 0.25 * means["standard_error"])
    assert mixture.log_likelihood_ == pytest.approx(mixture.score_samples(X).sum())
    assert len(mixture.draws_["weights"]) == 40
    assert mixture.converged_ and len(mixture.history_) == 45
    assert mixture.chain_["covariances"].shape == (40, 2, 2, 2)
    np.testing.assert_allclose(mixture.means_, mixture.chain_["means"].mean(0))


@both
def test_drawn_cells_keep_the_covariance_that_filled_means_would_shrink(algorithm):
    rng, truth = np.random.default_rng(0), np.array([[1, 0.5], [0.5, 1]])
    X = rng.multivariate_normal([0, 0], truth, 4000)
    X[rng.random(X.shape) < 0.4] = np.nan
    mixture = fit(X, algorithm(20, burn_in=5, n_draws=0), k=1)
    np.testing.assert_allclose(mixture.covariances_[0], truth, atol=0.07)
    assert mixture.chain_["covariances"].std(0).min() > 0.005
    assert not hasattr(mixture, "draws_")


def test_intervals_show_sampling_error_where_the_chain_stands_still():
    X = np.random.default_rng(0).normal(size=(200, 1))
    mixture = fit(X, SemiSEM(5, burn_in=0, n_draws=150), k=1)
    assert mixture.chain_["means"].std() < 1e-12
    error = mixture.intervals().set_index("quantity").loc["mean", "standard_error"]
    assert error == pytest.approx(X.std() / np.sqrt(200), rel=0.15)


@both
def test_a_mixed_frame_with_gaps(algorithm, tmp_path):
    rng = np.random.default_rng(0)
    X, truth = blobs(160, 4, df=6, missing=0.1)
    X += 2 * rng.normal(size=(160, 1))
    frame = pd.DataFrame(X, columns=list("abcd")).assign(
        visits=rng.poisson(2 + 6 * truth),
        cost=rng.gamma(3, 1 + truth),
        kind=rng.choice(["x", "y", None], 160),
    )
    parts = {
        tuple("abcd"): StudentT(Factors(1, "CCC")),
        "visits": Poisson(),
        "cost": Gamma(),
        "kind": Categorical(),
    }
    exact = fit(frame, component=Product(parts))
    mixture = fit(frame, algorithm(20, burn_in=2, n_draws=2), Product(parts))
    assert mixture.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=1.0)
    first, second = mixture.impute(frame, n_draws=2)
    assert first.notna().all(axis=None)
    assert ((first["a"] != second["a"]) == frame["a"].isna()).all()
    mixture.save(tmp_path / "model.mixmod")
    pd.testing.assert_frame_equal(load(tmp_path / "model.mixmod").intervals(0.3), mixture.intervals(0.3))


def test_the_chain_is_aligned_when_clusters_swap():
    class Swapping(SEM):
        def _draw(self, problem, model):
            return super()._draw(problem, model.select([1, 0]))

    X, _ = blobs(100, 2, gap=30)  # So far apart that the draws add no noise of their own.
    mixture = fit(X, Swapping(10, burn_in=0, n_draws=0))
    np.testing.assert_allclose(mixture.means_, fit(X).means_, atol=0.05)


def test_a_frequency_table_gives_the_chain_of_its_rows():
    rng = np.random.default_rng(0)
    X = np.concatenate([rng.poisson(2, 1200), rng.poisson(8, 800)])[:, None]
    values, counts = np.unique(X, return_counts=True)
    sem = SEM(120, burn_in=0, n_draws=0)
    rows, table = fit(X, sem, Poisson()), fit(values[:, None], sem, Poisson(), sample_weight=counts)
    assert table.chain_["weights"][:, 0].std() == pytest.approx(rows.chain_["weights"][:, 0].std(), rel=0.5)
    np.testing.assert_allclose(np.sort(table.weights_), np.sort(rows.weights_), atol=0.01)


def test_a_starved_cluster_is_drawn_again_and_reported():
    # Four rows in the tail of a larger cluster: EM keeps them, but a draw often takes only one.
    X = np.concatenate([stats.norm.ppf(np.arange(1, 60) / 60), [2.0, 2.5, 3.0, 3.5]])[:, None]
    mixture = Mixture(n_components=2, init=(np.arange(63) > 58).astype(int), random_state=0)
    assert not mixture.fit(X).degenerate_
    with pytest.warns(MixmodWarning) as caught:
        mixture.set_params(inference=SEM(120, burn_in=0, n_draws=0)).fit(X)
    assert any("drew too few rows" in str(warning.message) for warning in caught)
    assert mixture.chain_["weights"].min() * 63 > 1.5
    assert np.linalg.eigvalsh(mixture.chain_["covariances"]).min() > 1e-5


def test_a_chain_that_is_still_climbing_says_so():
    problem = Mixture(random_state=0).prepare(blobs(400, 2, 1, missing=0.7)[0])
    start = problem.starts()[0]
    start.parameters["covariances"] *= 1e4
    result = SemiSEM(40, burn_in=0).run(problem, start)
    assert not result.converged and "raise burn_in" in result.findings[-1].message


@both
def test_labels_constraints_and_the_seed_hold(algorithm):
    X, _ = blobs(80, 2, gap=2, missing=0.1)
    marks = {"labels": [1] + [-1] * 79, "constraints": Constraints(must_link=[[2, 3]], cannot_link=[(4, 6)])}
    one, same, other = (fit(X, algorithm(6, burn_in=0, n_draws=0), seed=seed, **marks) for seed in (0, 0, 1))
    assert one.labels_[0] == 1 and one.labels_[2] == one.labels_[3] and one.labels_[4] != one.labels_[6]
    np.testing.assert_array_equal(one.chain_["means"], same.chain_["means"])
    assert not np.array_equal(one.chain_["means"], other.chain_["means"])


def test_a_component_needs_to_sample_only_where_cells_are_missing():
    class Exponential(Component):
        def log_density(self, parameters, x):
            return torch.distributions.Exponential(parameters["rate"]).log_prob(x)

        def estimate(self, x, weights, previous):
            return {"rate": weights.sum(0) / (x[:, 0] @ weights)}

    X, sem = np.random.default_rng(0).exponential(size=(50, 1)), SEM(2, burn_in=0, n_draws=0)
    assert fit(X, sem, Exponential(), k=1).parameters_["rate"] == pytest.approx(1 / X.mean())
    X[0] = np.nan
    with pytest.raises(ValueError, match="SEM cannot draw the missing cells"):
        fit(X, sem, Exponential(), k=1)


@pytest.mark.parametrize("setting", [{"n_iter": 0}, {"burn_in": -1}, {"n_draws": 1}, {"n_draws": 0.5}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        fit(blobs(20, 2)[0], SEM(**setting))
