"""Parameters that no fit found: ``from_parameters``, ``init=`` and edits to a fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.base import clone

import mixmod
from mixmod import Mixture, plot
from mixmod.inference import EM, SEM, bootstrap
from mixmod.models import (
    BlockDiagonal,
    Categorical,
    Factors,
    FromDistribution,
    Gaussian,
    Logit,
    PointMass,
    Poisson,
    Product,
    Regression,
    StudentT,
    Sum,
    Uniform,
)

nan = np.nan
CENTRES = np.array([[0.0, 0, 0], [6, 0, 1], [0, 7, 2]])
rng = np.random.default_rng(0)
X = (
    rng.normal(size=(180, 3)) @ rng.uniform(0.3, 1, (3, 3))
    + rng.normal(size=(180, 3))
    + CENTRES.repeat([80, 60, 40], 0)
)


def by_scipy(weights, means, covariances, rows=X):
    parts = [stats.multivariate_normal.logpdf(rows, *own) for own in zip(means, covariances, strict=True)]
    return special.logsumexp(np.array(parts).T + np.log(weights), axis=1)


def fitted(covariance="VVV", **settings):
    return Mixture(Gaussian(covariance), 3, init=np.repeat([0, 1, 2], [80, 60, 40]), **settings).fit(X)


@pytest.mark.parametrize(
    "covariance", ["VII", "EVI", "EEE", "EVE", "VEV", Factors(1, "CCU"), BlockDiagonal([0, 1, 0])], ids=str
)
def test_a_structure_takes_covariances_that_obey_it_and_no_others(covariance):
    fit = fitted(covariance, inference=EM(tol=1e-3))
    given = {"means": fit.means_, "covariances": fit.covariances_}
    stated = Mixture.from_parameters(Gaussian(covariance), fit.weights_, given)
    np.testing.assert_allclose(stated.score_samples(X), by_scipy(fit.weights_, *given.values()), atol=1e-5)
    assert stated.n_parameters_ == fit.n_parameters_
    if not isinstance(covariance, Factors):
        with pytest.raises(ValueError, match=r"'covariances' of cluster.* not possible"):
            Mixture.from_parameters(
                Gaussian(covariance), fit.weights_, given | {"covariances": fitted().covariances_}
            )


def test_it_scores_samples_plots_summarises_and_saves(tmp_path):
    given = {"means": [1e6, 1e6 + 5], "covariances": [1e-10, 4]}
    stated = Mixture.from_parameters(Gaussian(), [0.3, 0.7], given, columns=["mass"], random_state=0)
    rows, labels = stated.sample(2000)
    assert rows["mass"].groupby(labels).std().tolist() == pytest.approx([1e-5, 2], rel=0.1)
    expected = by_scipy([0.3, 0.7], *given.values(), rows["mass"])
    stated.save(tmp_path / "stated.mixmod")
    np.testing.assert_allclose(
        mixmod.load(tmp_path / "stated.mixmod").score_samples(rows), expected, atol=1e-3
    )
    assert stated.bic(rows) == pytest.approx(-2 * expected.sum() + 5 * np.log(2000), rel=1e-5)
    assert "with given parameters" in stated.summary() and "mass" in stated.summary()
    assert np.ravel(plot.density(stated))[0].has_data()
    for ask in (lambda: stated.labels_, stated.intervals, lambda: bootstrap(stated, rows)):
        with pytest.raises((AttributeError, ValueError), match="given or edited"):
            ask()


def test_names_levels_and_a_mixing_can_be_given():
    stated = Mixture.from_parameters(
        Product({"answer": Categorical(), "visits": Poisson()}),
        [0.5, 0.5],
        {
            "categorical.probabilities": [[0.9, 0.1], [0.2, 0.8]],
            "poisson.rates": [1, 5],
            "mixing.coefficients": [[0, 0], [-1, 2]],
        },
        columns=["answer", "visits", "age"],
        levels={"answer": ["yes", "no"]},
        mixing=Logit(["age"]),
    )
    row = pd.DataFrame({"age": [0.3], "visits": [2], "answer": ["no"]})
    odds = np.exp(-1 + 2 * 0.3) * 0.8 / 0.1 * stats.poisson.pmf(2, 5) / stats.poisson.pmf(2, 1)
    assert stated.predict_proba(row)[0, 1] == pytest.approx(odds / (1 + odds))


def test_other_families_can_be_stated():
    items = Mixture.from_parameters(Categorical(), [1], {"probabilities": [[0.2, 0.8, 0.1, 0.3, 0.6]]})
    assert items.score([[1, 2]]) == pytest.approx(np.log(0.8 * 0.6))
    shares = Mixture.from_parameters(
        FromDistribution(torch.distributions.Beta), [1], {"concentration1": 2, "concentration0": 5}
    )
    assert shares.score([[0.2]]) == pytest.approx(stats.beta.logpdf(0.2, 2, 5))
    noise = {
        "gaussian.means": [0, nan],
        "gaussian.covariances": [1, nan],
        "uniform.log_volume": [nan, np.log(50)],
    }
    noisy = Mixture.from_parameters(Sum([Gaussian(), Uniform(50)]), [0.9, 0.1], noise)
    assert noisy.score([[3.0]]) == pytest.approx(np.log(0.9 * stats.norm.pdf(3) + 0.1 / 50))
    frame = pd.DataFrame(X, columns=["x", "y", "z"])
    lines = Mixture(Regression("y", ["x"]), 2, n_init=1, random_state=0).fit(frame)
    again = Mixture.from_parameters(lines.component, lines.weights_, lines.parameters_, columns=["x", "y"])
    np.testing.assert_allclose(again.score_samples(frame), lines.score_samples(frame))


def test_a_zero_inflated_poisson_needs_only_its_rate():
    known = Mixture.from_parameters(Sum([Poisson(), PointMass(0)]), [0.7, 0.3], {"poisson.rates": [4.0]})
    expected = 0.7 * stats.poisson.pmf([0, 3], 4) + [0.3, 0]
    np.testing.assert_allclose(known.score_samples([[0], [3]]), np.log(expected))


@pytest.mark.parametrize(("count", "d"), [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (2, 3)])
@pytest.mark.parametrize("is_squeezed", [False, True])
def test_a_part_of_a_sum_may_list_its_own_clusters_alone(count, d, is_squeezed):
    rng = np.random.default_rng(d)
    means, roots, X = rng.normal(size=(count, d)), rng.normal(size=(count, d, d)), rng.normal(size=(9, d))
    covariances, weights = roots @ roots.mT + np.eye(d), [0.9 / count] * count + [0.1]
    own = {"gaussian.means": means, "gaussian.covariances": covariances}
    values = {name: value.squeeze() if is_squeezed else value for name, value in own.items()}
    known = Mixture.from_parameters(Sum([Gaussian(), Uniform(50)]), weights, values, columns=list(range(d)))
    densities = [stats.multivariate_normal(*each).pdf(X) for each in zip(means, covariances, strict=True)]
    np.testing.assert_allclose(known.score_samples(X), np.log(0.9 * np.mean(densities, 0) + 0.1 / 50))


@pytest.mark.parametrize(
    ("component", "weights", "parameters", "message"),
    [
        (
            Sum([Gaussian(), Uniform(9)]),
            [0.4, 0.4, 0.2],
            {"gaussian.means": [0, 1], "gaussian.covariances": [1, 2, 3]},
            "'gaussian.covariances' of cluster 2 is given, but a cluster of that kind has none",
        ),
        (
            Sum([Gaussian(), Uniform(9)]),
            [0.4, 0.4, 0.2],
            {"gaussian.means": [0], "gaussian.covariances": 1},
            "'gaussian.means' .* is given for 1 cluster.* has 2",
        ),
        (Gaussian(), [0.5, 0.6], {"means": [0, 1], "covariances": 1}, "'weights' .* sum to 1.1"),
        (Gaussian(), [1.5, -0.5], {"means": [0, 1], "covariances": 1}, "'weights' of clusters 0, 1"),
        (Gaussian(), [0.5, 0.5], {"means": [0, 1]}, "lacks 'covariances'"),
        (Gaussian(), [0.5, 0.5], {"means": [0, nan], "covariances": 1}, "'means' of cluster 1 is missing"),
        (Gaussian(), [0.5, 0.5], {"means": [0, 1, 2], "covariances": 1}, r"'means' .* shape \(3,\)"),
        (
            Gaussian(),
            [0.5, 0.5],
            {"means": [0, 1], "covariances": [1, 0]},
            "'covariances' of cluster 1 .* not positive",
        ),
        (
            Gaussian(),
            [1],
            {"means": [[0, 1]], "covariances": [[[1, 0.5], [0.1, 1]]]},
            "cluster 0 is not symmetric",
        ),
        (
            Gaussian(Factors(1)),
            [1],
            {"means": [[0] * 4], "covariances": [np.kron(np.eye(2), [[2, 1], [1, 2]])]},
            "1 factor",
        ),
        (
            StudentT(df="shared"),
            [0.5, 0.5],
            {"means": [0, 1], "covariances": 1, "df": [3, 9]},
            "'df' of clusters",
        ),
        (Poisson(), [0.5, 0.5], {"rates": [1, -1]}, "'rates' of cluster 1 must be zero or more"),
        (Categorical(), [1], {"probabilities": [[0.5, 0.6]]}, "'probabilities' must .* sum to 1"),
    ],
)
def test_impossible_parameters_are_named(component, weights, parameters, message):
    with pytest.raises(ValueError, match=message):
        Mixture.from_parameters(component, weights, parameters)


def test_a_start_is_exactly_the_values_or_the_fit_given():
    fit = fitted("EEE")
    for init in (fit, {"weights": fit.weights_, "means": fit.means_, "covariances": fit.covariances_[0]}):
        (start,) = clone(Mixture(Gaussian(), 3, init=init)).prepare(X).starts()
        np.testing.assert_array_equal(start.parameters["covariances"], fit.covariances_)
        np.testing.assert_allclose(start.weights, fit.weights_)
    with pytest.raises(ValueError, match="init has 3 clusters, but n_components is 2"):
        Mixture(Gaussian(), 2, init=fit).fit(X)


@pytest.mark.parametrize("order", [[2, 0, 1], [1, 2, 0]])
def test_means_alone_or_another_family_number_the_clusters(order):
    mixture = Mixture(Gaussian(), 3, init={"means": CENTRES[order]}, random_state=0)
    np.testing.assert_array_equal(mixture.prepare(X).starts()[0].parameters["means"], CENTRES[order])
    np.testing.assert_allclose(mixture.fit(X).means_, fitted().means_[order], atol=0.01)
    assert mixture.n_parameters_ == 29
    heavy = Mixture(StudentT("EEE"), 3, init=mixture).fit(X)
    np.testing.assert_allclose(heavy.means_, CENTRES[order], atol=0.7)


def test_an_assignment_is_checked_and_a_refused_one_changes_nothing():
    fit = fitted()
    before = fit.score(X)
    with pytest.raises(ValueError, match="sum to 2"):
        fit.weights_ = fit.weights_ * 2
    with pytest.raises(ValueError, match="'covariances' of clusters 0, 1, 2"):
        fit.parameters_ = fit.parameters_ | {"covariances": -fit.covariances_}
    assert fit.score(X) == before and len(fit.labels_) == len(X)
    fit.weights_[0] += 0.5
    with pytest.raises(ValueError, match=r"sum to 1\.5"):
        fit.score(X)


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_an_edit_is_used_and_leaves_nothing_stale(tmp_path):
    fit = fitted(inference=SEM(3, burn_in=0, n_draws=2)).set_params(inference=None)
    fit.parameters_["means"][0] += 1
    assert not hasattr(fit, "labels_") and not hasattr(fit, "draws_") and np.isnan(fit.log_likelihood_)
    np.testing.assert_allclose(fit.score_samples(X), by_scipy(fit.weights_, fit.means_, fit.covariances_))
    fit.save(tmp_path / "edited.mixmod")
    np.testing.assert_allclose(
        mixmod.load(tmp_path / "edited.mixmod").partial_fit(X).means_, CENTRES, atol=0.7
    )
    fit.weights_, fit.parameters_ = [0.5, 0.5], {name: value[:2] for name, value in fit.parameters_.items()}
    assert (fit.n_components_, fit.n_parameters_) == (2, 19)


def test_an_edit_that_only_reorders_keeps_the_labels_and_the_stream():
    fit, order = fitted(), [2, 0, 1]
    fit.weights_, fit.parameters_ = fit.weights_[order], {k: v[order] for k, v in fit.parameters_.items()}
    np.testing.assert_array_equal(fit.labels_, fit.predict(X))
    np.testing.assert_allclose(fit.partial_fit(X[::3]).means_, fitted().partial_fit(X[::3]).means_[order])
