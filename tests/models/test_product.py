import numpy as np
import pytest
import torch
from families import CASES, Gumbel, mixed_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn.base import clone
from torch.distributions import Beta

from mixmod import Mixture
from mixmod.estimators._state import fit_of
from mixmod.inference import AECM, SEM
from mixmod.models import Categorical, FactorAnalyser, FromDistribution, Gamma, Gaussian, Poisson, Product

FRAME, LABELS = mixed_table()
BLOCKS = {
    ("b", "a", "c"): FactorAnalyser(1),
    "calls": Poisson(),
    "visits": Poisson(),
    "wait": Gamma(),
    "share": FromDistribution(Beta),
    ("colour", "member"): Categorical(),
}


def classifier(component, X):
    return Mixture(component, 2).fit(X, labels=LABELS)


@pytest.fixture(scope="module")
def fit():
    return classifier(Product(BLOCKS), FRAME)


def test_known_classes_give_the_blocks_own_fits(fit):
    gappy = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.2)
    own = [classifier(part, FRAME[np.atleast_1d(key)]) for key, part in BLOCKS.items()]
    assert fit.n_parameters_ - 1 == sum(part.n_parameters_ - 1 for part in own)
    odds = sum(np.diff(np.log(part.predict_proba(gappy))) for part in own)
    assert_allclose(np.diff(np.log(fit.predict_proba(gappy))), odds, 0.01, 0.01)
    assert_allclose(fit.means_[:, :7], FRAME.iloc[:, :7].groupby(LABELS).mean(), 0.01)


def test_names_and_summary(fit):
    assert {"factor_analyser.loadings", "poisson_2.rates", "beta.concentration1"} < set(fit.parameters_)
    assert_allclose(fit.parameters_["poisson_1.rates"][:, 0], FRAME["calls"].groupby(LABELS).mean())
    assert isinstance(fit.inference_, AECM)
    assert all(word in fit.summary() for word in [*FRAME, "Poisson", "Beta", "red"])


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({("a", "b"): Gaussian()}, ValueError, "'c' are in no block"),
        ({("a", "b"): Gaussian(), (1, "c"): Gaussian()}, ValueError, "'b' appear twice"),
        ({("a", "b", "z"): Gaussian()}, ValueError, "no column 'z'"),
        ({("a", "b", "c"): Gaussian}, TypeError, "needs a component"),
        ({("a", "b", "c"): Gaussian(), (): Gamma()}, ValueError, "has no columns"),
        ([Gaussian()], TypeError, "takes a dict"),
        ({("a", "b"): Gaussian(), "c": Poisson()}, ValueError, "column 'c' is .* in row 0"),
    ],
)
def test_mistakes_are_named(blocks, error, message):
    with pytest.raises(error, match=message):
        Mixture(Product(blocks)).fit(FRAME[["a", "b", "c"]])


def test_a_hand_written_block_takes_missing_cells_only_when_alone():
    X = FRAME[["a", "b"]].copy()
    X.loc[3, "b"] = np.nan
    with pytest.raises(ValueError, match="'b' is nan in row 3.*its own block"):
        Mixture(Product({("a", "b"): Gumbel()})).fit(X)
    assert Mixture(Product({"a": Gumbel(), "b": Gumbel()})).fit(X).impute(X).notna().all(axis=None)


def test_an_empty_column_is_refused():
    with pytest.raises(ValueError, match="'colour' have no observed value"):
        Mixture().fit(FRAME.assign(colour=None))


def test_covariances_are_block_diagonal_in_the_order_of_the_columns():
    X = FRAME[["a", "b", "c"]].to_numpy()
    found = Mixture(Product({(2, 1): Gaussian(), 0: Gaussian()})).fit(X).covariances_[0]
    assert_allclose(found, block_diag(X[:, 0].var(), np.cov(X[:, 1:].T, bias=True)))


@pytest.mark.parametrize("names", [list(FRAME), list(range(9))])
@pytest.mark.parametrize("renumber", [False, True])
def test_subsets_keep_each_columns_family(names, renumber):
    positions = [1, 3, 7]
    component = Product({range(3): Gaussian(), (4, 3): Poisson(), (5, 6): Gamma(), (7, 8): Categorical()})
    X = FRAME.set_axis(names, axis=1).iloc[:, positions]
    X = X.set_axis(range(3), axis=1) if renumber and names[0] == 0 else X
    found = classifier(clone(component.subset(names, positions)), X)
    assert list(found.parameters_)[-2:] == ["poisson.rates", "categorical.probabilities"]
    assert_allclose(found.parameters_["poisson.rates"][:, 0], FRAME["visits"].groupby(LABELS).mean())


def test_shift_and_cdf_reach_the_right_column(fit):
    component, parameters = fit.component_, fit.model_.parameters
    moved = component.means(component.shift(parameters, 0, 1.0)).numpy() - fit.means_
    assert_array_equal(moved[0, :7] > 0, np.arange(7) == 0)
    assert component.shift(parameters, 7, 1.0) is None
    cdf = component.marginal_cdf(parameters, fit_of(fit).rows(FRAME).whole().values)[np.arange(200), LABELS]
    assert_allclose(cdf.mean(0), [0.5] * 6 + [np.nan] * 3, atol=0.12)


def test_a_stochastic_chain_stays_near_the_maximum(fit):
    sem = SEM(n_iter=15, burn_in=5, n_draws=0)
    chain = Mixture(Product(BLOCKS), 2, inference=sem, init=LABELS, random_state=0).fit(FRAME)
    assert chain.log_likelihood_ == pytest.approx(fit.log_likelihood_, abs=5)


@pytest.mark.parametrize(("component", "X"), [case[:2] for case in CASES])
def test_priors_hold_the_fit_and_give_gradients(component, X):
    fit = Mixture(component, 2).fit(X, labels=np.arange(len(X)) % 2)
    parameters = fit.model_.parameters
    prior = fit.component_.prior(parameters)
    sites = {name: value.clone().requires_grad_() for name, value in prior.to_sites(parameters).items()}
    for name, site in prior.sites.items():
        assert sites[name].shape == site.batch_shape + site.event_shape
        assert site.log_prob(sites[name]).isfinite().all()
    x = fit_of(fit).rows(X).whole().values
    log_density = fit.component_.log_density(prior.to_parameters(sites), x)
    best = fit.component_.log_density(parameters, x).amax(1)
    assert_allclose(log_density.detach().amax(1), best, atol=1e-3)
    for gradient in torch.autograd.grad(log_density.sum(), list(sites.values())):
        assert gradient.isfinite().all() and gradient.any()
