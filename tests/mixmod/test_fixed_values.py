"""``fixed=``: the constrained maximum is SciPy's, and every algorithm keeps to it."""

import numpy as np
import pandas as pd
import pytest
import torch
from families import Gumbel, answers
from scipy import optimize, special, stats

import mixmod
from mixmod import Component, Mixture
from mixmod.inference import AECM, CEM, EM, NUTS, SEM, SVI, OnlineEM, Search, Splitting, bootstrap
from mixmod.models import (
    Categorical,
    FactorAnalyser,
    FromDistribution,
    Gamma,
    Gaussian,
    PointMass,
    Poisson,
    Product,
    SpatialMedian,
    StudentT,
    Sum,
)

nan = np.nan
rng = np.random.default_rng(0)
Z = np.repeat([0, 1], [90, 60])
X = (
    rng.normal(size=(150, 2)) @ [[1, 0.6], [0, 0.8]] * np.array([1, 1.5])[Z, None]
    + np.array([[0, 0], [4, 2]])[Z]
)
COUNTS = rng.poisson(np.array([[1, 2], [6, 9]])[Z]).astype(float)
WAITS = rng.gamma(np.array([2, 12])[Z, None], 1.0)


def mixed(weight, first, second):
    return np.logaddexp(np.log(weight) + first, np.log1p(-weight) + second).sum()


def normal(mean, covariance, rows=X):
    return stats.multivariate_normal.logpdf(rows, mean, covariance)


def matrix(a, b, correlation):
    across = np.tanh(correlation) * np.exp(a + b)
    return np.array([[np.exp(2 * a), across], [across, np.exp(2 * b)]])


def turned(variances, angle):
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return axes * variances @ axes.T


def columns(log_density):
    return log_density.sum(1)


share, exp = special.expit, np.exp
ITEMS = answers([3, 2, 2, 3], 150)


def classes(v):
    def one(tables):
        return sum(np.log(table)[ITEMS[:, j]] for j, table in enumerate(tables))

    def soft(*logits):
        return special.softmax([0, *logits])

    first = [np.insert(0.75 * soft(v[1]), 1, 0.25), soft(v[2]), soft(v[3]), soft(*v[4:6])]
    return mixed(share(v[0]), one(first), one([soft(*v[6:8]), soft(v[8]), soft(v[9]), soft(*v[10:12])]))


#: The component, its rows and fixed values; and the log-likelihood in the free values, with a start.
CASES = {
    "a mean": (
        Gaussian(),
        X,
        {"means": {1: [4.5, 2]}},
        lambda v: mixed(share(v[0]), normal(v[1:3], matrix(*v[3:6])), normal([4.5, 2], matrix(*v[6:9]))),
        [1.2, 0.5, 0.5, 0.4, 0.4, 1.1, 0.4, 0.5, 1.3],
    ),
    "part of a mean": (
        Gaussian(),
        X,
        {"means": [[0.5, nan], [nan, nan]], "weights": [0.7, nan]},
        lambda v: mixed(0.7, normal([0.5, v[0]], matrix(*v[1:4])), normal(v[4:6], matrix(*v[6:9]))),
        [0.6, 0.4, 0.4, 1.2, 3.7, 1.4, 0.5, 0.5, 1.3],
    ),
    "a zero correlation": (
        Gaussian("EEE"),
        X,
        {"covariances": {0: [[nan, 0], [0, nan]]}},
        lambda v: mixed(share(v[0]), normal(v[1:3], matrix(*v[5:], 0)), normal(v[3:5], matrix(*v[5:], 0))),
        [0, 0, 0, 4, 2, 0, 0],
    ),
    "a covariance that shares its shape": (
        Gaussian("VEV"),
        X,
        {"covariances": {0: turned([1.5, 0.5], 0.7)}},
        lambda v: mixed(
            share(v[0]),
            normal(v[1:3], turned([1.5, 0.5], 0.7)),
            normal(v[3:5], exp(v[5]) * turned([1.5, 0.5], v[6])),
        ),
        [0, 0, 0, 4, 2, 0, 0.7],
    ),
    "one variance under an equal volume": (
        Gaussian("EVI"),
        X,
        {"variances": {0: [2, nan]}},
        lambda v: mixed(
            share(v[0]),
            normal(v[1:3], [2, exp(v[5])]),
            normal(v[3:5], [2 * exp(v[6]), exp(v[5] - v[6])]),
        ),
        [0, 0, 0, 4, 2, 0, 0],
    ),
    "a variance and a df": (
        StudentT("V"),
        X[:, :1],
        {"covariances": [1.2, nan], "df": 5},
        lambda v: mixed(
            share(v[0]),
            stats.t.logpdf(X[:, 0], 5, v[1], 1.2**0.5),
            stats.t.logpdf(X[:, 0], 5, v[2], exp(v[3])),
        ),
        [0, 3.4, 0, 0],
    ),
    "loadings": (
        FactorAnalyser(1, "CCU"),
        X,
        {"loadings": {0: [[0.9], [0.7]]}},
        lambda v: mixed(
            share(v[0]),
            *(
                normal(mean, np.outer([0.9, 0.7], [0.9, 0.7]) + np.diag(exp(v[5:])))
                for mean in (v[1:3], v[3:5])
            ),
        ),
        [0, 0, 0, 4, 2, 0, 0],
    ),
    "a rate of zero": (
        Poisson(),
        COUNTS[:, :1],
        {"rates": [0, nan]},
        lambda v: mixed(
            share(v[0]), stats.poisson.logpmf(COUNTS[:, 0], 0), stats.poisson.logpmf(COUNTS[:, 0], exp(v[1]))
        ),
        [0, 1],
    ),
    "one of tied rates": (
        Poisson("per_cluster"),
        COUNTS,
        {"rates": {1: [7, nan]}},
        lambda v: mixed(
            share(v[0]),
            columns(stats.poisson.logpmf(COUNTS, exp(v[1]))),
            columns(stats.poisson.logpmf(COUNTS, 7)),
        ),
        [0, 0],
    ),
    "a probability": (
        Categorical(),
        ITEMS,
        {"probabilities": {0: [nan, 0.25, *[nan] * 8]}},
        classes,
        [0, 3, 2, 2, 3, 4, -1, -3, -1, -1, -1, -5],
    ),
    "a gamma's scale": (
        Gamma(),
        WAITS,
        {"scales": 1.1},
        lambda v: mixed(
            share(v[0]), *(stats.gamma.logpdf(WAITS[:, 0], exp(shape), scale=1.1) for shape in v[1:])
        ),
        [0, 1, 2],
    ),
    "a user's own": (
        Gumbel(),
        WAITS,
        {"loc": [1.5, nan]},
        lambda v: mixed(
            share(v[0]),
            stats.gumbel_r.logpdf(WAITS[:, 0], 1.5, exp(v[1])),
            stats.gumbel_r.logpdf(WAITS[:, 0], v[2], exp(v[3])),
        ),
        [0, 0, 10, 1],
    ),
    "a block": (
        Product({0: Gaussian("V"), 1: FromDistribution(torch.distributions.Poisson)}),
        np.c_[X[:, 0], COUNTS[:, 0]],
        {"gaussian.variances": 1.5, "poisson.rate": [nan, 5]},
        lambda v: mixed(
            share(v[0]),
            normal(v[1], 1.5, X[:, 0]) + stats.poisson.logpmf(COUNTS[:, 0], exp(v[3])),
            normal(v[2], 1.5, X[:, 0]) + stats.poisson.logpmf(COUNTS[:, 0], 5),
        ),
        [0, 0, 4, 0],
    ),
    "a part of a sum": (
        Sum([Poisson(), PointMass(0)]),
        COUNTS[:, :1],
        {"poisson.rates": 3.5},
        lambda v: mixed(
            share(v[0]), stats.poisson.logpmf(COUNTS[:, 0], 3.5), stats.poisson.logpmf(COUNTS[:, 0], 0)
        ),
        [0],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_constrained_maximum_and_its_count_are_scipys(case):
    component, rows, fixed, log_likelihood, start = CASES[case]
    best = optimize.minimize(lambda v: -log_likelihood(v), np.array(start, float), options={"gtol": 1e-4})
    fit = Mixture(component, 2, fixed=fixed, inference=EM(tol=1e-10), n_init=1, random_state=0).fit(rows)
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert fit.n_parameters_ == len(start)
    assert fit.converged_ and not fit.warnings_


def test_a_fixed_median_leaves_the_least_distance():
    fit = Mixture(SpatialMedian(), 1, fixed={"medians": [[1.0, nan]]}).fit(X)
    best = optimize.minimize_scalar(lambda y: np.hypot(X[:, 0] - 1, X[:, 1] - y).sum())
    np.testing.assert_allclose(fit.means_, [[1, best.x]], atol=1e-4)
    assert fit.n_parameters_ == 2


def test_some_fixed_weights_leave_the_rest_in_proportion():
    labels = np.repeat([0, 1, 2], [90, 40, 20])
    fit = Mixture(Gaussian(), 3, fixed={"weights": {0: 0.1}}).fit(X, labels=labels)
    np.testing.assert_allclose(fit.weights_, [0.1, 0.6, 0.3])
    assert fit.n_parameters_ == 16


FIXED = {"means": [[4.5, 2], [nan, nan]], "weights": [0.4, nan]}


def keeps_to_them(means, weights):
    return (means[..., 0, :] == [4.5, 2]).all() and (weights[..., 0] == 0.4).all()


@pytest.mark.parametrize(
    "algorithm",
    [
        AECM(),
        CEM(),
        OnlineEM(batch_size=50),
        SEM(20, burn_in=5, n_draws=3),
        SVI(20, n_draws=20),
        NUTS(6, n_warmup=2, n_chains=1),
    ],
    ids=lambda algorithm: type(algorithm).__name__,
)
@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_every_algorithm_keeps_the_values_and_their_clusters(algorithm):
    fit = Mixture(Gaussian(), 2, fixed=FIXED, inference=algorithm, n_init=1, random_state=0).fit(X)
    assert keeps_to_them(fit.means_, fit.weights_)
    assert np.mean(fit.labels_ == 1 - Z) > 0.85
    if hasattr(fit, "draws_"):
        assert keeps_to_them(fit.draws_["means"], fit.draws_["weights"])
        assert fit.draws_["means"][:, 1].std(0).min() > 0


def test_one_start_gives_each_fixed_cluster_its_own_rows():
    centres = np.array([0.0, 10, 20, 30, 40])
    x = np.random.default_rng(1).normal(centres.repeat(30))[:, None]
    for seed in range(3):
        fixed = {"means": {1: 30, 3: 0}}
        fit = Mixture(Gaussian("V"), 5, fixed=fixed, init="kmeans", n_init=1, random_state=seed).fit(x)
        np.testing.assert_allclose(np.sort(fit.means_[:, 0]), centres, atol=0.6)


def test_they_last_through_a_file_a_stream_a_reordering_and_the_bootstrap(tmp_path):
    fit = Mixture(Gaussian(), 2, fixed=FIXED, random_state=0, checkpoint=tmp_path / "fit.mixmod").fit(X)
    loaded = mixmod.load(tmp_path / "fit.mixmod").reorder([1, 0])
    assert "means of cluster(s) 1" in loaded.summary()
    draws = bootstrap(loaded, X, n_draws=3).draws_
    assert keeps_to_them(draws["means"][:, ::-1], draws["weights"][:, ::-1])
    loaded.partial_fit(X[::2])
    assert keeps_to_them(loaded.means_[::-1], loaded.weights_[::-1]) and loaded.n_parameters_ == 8
    assert 0 < np.abs(loaded.means_[0] - fit.means_[1]).max() < 0.3
    with pytest.raises(ValueError, match=r"checkpoint .* has other fixed="):
        fit.set_params(fixed={"weights": [0.5, 0.5]}).fit(X)


def test_k_can_vary_around_them():
    search = Search(
        Mixture(Gaussian(), fixed={"means": {0: [4, 2]}}, random_state=0), {"n_components": [1, 2, 3]}
    )
    assert search.fit(X).best_.means_[0].tolist() == [4, 2] and search.best_.n_components_ == 2
    x = np.random.default_rng(0).normal(np.repeat([0, 8, 16], 100))[:, None]
    split = Mixture(Gaussian("V"), fixed={"variances": 1}, inference=Splitting(), random_state=0).fit(x)
    assert split.covariances_.ravel().tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="fixed values or priors of their own"):
        Mixture(Gaussian(), 2, fixed=FIXED, inference=Splitting()).fit(X)


@pytest.mark.parametrize(
    ("component", "fixed", "message"),
    [
        (Gaussian(), {"mean": 0}, "'mean', which the model lacks.*'means'"),
        (Gaussian(), {"means": [[0, 0]]}, r"'means' in fixed has shape \(1, 2\).*dict by cluster"),
        (Gaussian(), {"means": {2: [0, 0]}}, "for 2, not a cluster"),
        (Gaussian(), {"means": [[0, np.inf], [0, 0]]}, "'means' of cluster 0 is infinite"),
        (Gaussian(), {"weights": [0.5, 0.6]}, "sum to 1.1"),
        (Gaussian(), {"weights": [1, nan]}, "leaves nothing"),
        (
            Gaussian(),
            {"covariances": {1: [[1, 2], [2, 1]]}},
            "'covariances' of cluster 1 must be positive definite",
        ),
        (Gaussian("VVI"), {"variances": {1: [1, -1]}}, "'variances' of cluster 1 must be positive"),
        (
            Gaussian("VVI"),
            {"covariances": {1: [[1, 0.5], [0.5, 1]]}},
            r"'covariances' of cluster\(s\) 1 .*VVI",
        ),
        (Gaussian("EEI"), {"variances": [[1, nan], [2, nan]]}, "'variances' (in|of) cluster"),
        (StudentT(df=4), {"df": 5}, "'df' in cluster"),
        (SpatialMedian(), {"weights": [0.3, 0.7]}, "not parameters when the mixing is equal"),
    ],
)
def test_impossible_values_are_named(component, fixed, message):
    with pytest.raises(ValueError, match=message):
        Mixture(component, 2, fixed=fixed).fit(pd.DataFrame(X))


class ClosedForm(Component):
    """A user's own estimate, with no word on where its parameters live."""

    def log_density(self, parameters, x):
        return torch.distributions.Normal(parameters["mean"], parameters["sd"]).log_prob(x)

    def estimate(self, x, weights, previous):
        mean = (weights * x).sum(0) / weights.sum(0)
        return {"mean": mean, "sd": ((weights * (x - mean) ** 2).sum(0) / weights.sum(0)).sqrt()}


class ByScipy(ClosedForm):
    def log_density(self, parameters, x):
        return torch.as_tensor(stats.norm.logpdf(x, parameters["mean"].numpy(), parameters["sd"].numpy()))


def test_a_users_closed_form_gives_way_to_the_constrained_one():
    fit = Mixture(ClosedForm(), fixed={"mean": 0}).fit(X[:, :1])
    assert fit.parameters_["sd"][0] == pytest.approx(np.sqrt(np.mean(X[:, 0] ** 2)))
    with pytest.raises(ValueError, match="gradient ascent on all rows"):
        fit.partial_fit(X[:, :1])
    with pytest.raises(TypeError, match="need the gradient"):
        Mixture(ByScipy(), fixed={"mean": 0}).fit(X[:, :1])
