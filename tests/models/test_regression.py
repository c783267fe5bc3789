"""Regressions against statsmodels, SciPy and known parameters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose
from regressions import FAMILIES, INTERCEPTS, SLOPES, in_frame, lines, log_density, regression
from scipy import optimize, special, stats

from mixmod import MixmodWarning, Mixture, Search, bootstrap, load
from mixmod.inference import CEM, EM, NUTS, SEM, SVI, OnlineEM, Splitting
from mixmod.models import Categorical, Gaussian, Logit, PointMass, Product, Regression, Sum
from mixmod.models._regression.newton import Reach

EXACT = EM(tol=1e-13)


def terms_of(frame):
    return np.column_stack([np.ones(len(frame)), frame.x, frame.kind == "b", frame.kind == "c", frame.s])


def coefficients_of(fit):
    return np.hstack([fit.parameters_["coefficients"], fit.parameters_["shared_coefficients"]])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_one_cluster_is_the_glm_of_statsmodels(family):
    frame = lines(family, n_components=1)[0]
    weights = np.random.default_rng(0).integers(1, 4, len(frame))
    fit = Mixture(regression(family)).fit(frame, sample_weight=weights)
    kind = {
        "gaussian": sm.families.Gaussian(),
        "poisson": sm.families.Poisson(),
        "binomial": sm.families.Binomial(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }[family]
    y = np.column_stack([frame.y, frame.trials - frame.y]) if family == "binomial" else frame.y
    glm = sm.GLM(y, terms_of(frame), kind, offset=frame.exposure, freq_weights=weights).fit(tol=1e-13)
    assert_allclose(coefficients_of(fit)[0], glm.params, atol=1e-7)
    assert_allclose(fit.predict_response(frame), glm.mu * (frame.trials if family == "binomial" else 1), 1e-6)
    if family == "gamma":  # The GLM's own dispersion is a moment estimate.
        shape = stats.gamma.fit(np.repeat(frame.y / glm.mu, weights), floc=0)[0]
        assert_allclose(fit.parameters_["shape"], shape, 1e-5)
    else:
        scale = np.average(glm.resid_response**2, weights=weights) if family == "gaussian" else 1.0
        assert_allclose(fit.log_likelihood_, glm.model.loglike(glm.params, scale), 1e-10)


def test_one_negative_binomial_cluster_is_that_of_statsmodels():
    frame = lines("negative_binomial", 600, n_components=1)[0]
    fit = Mixture(regression("negative_binomial")).fit(frame)
    peer = sm.NegativeBinomial(frame.y, terms_of(frame), offset=frame.exposure)
    best = peer.fit(method="bfgs", gtol=1e-7, maxiter=500, disp=False)
    assert_allclose([*coefficients_of(fit)[0], 1 / fit.parameters_["size"][0]], best.params, atol=1e-5)
    assert_allclose(fit.log_likelihood_, best.llf, 1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_mixture_is_a_stationary_point_of_the_scipy_likelihood(family):
    frame, labels = lines(family, 400)
    frame.loc[::9, "y"] = np.nan
    fit = Mixture(regression(family), 2, init=labels, inference=EXACT).fit(frame)
    own = [name for name in fit.parameters_ if name != "shared_coefficients"]

    def likelihood(point):
        parameters, rest = {"shared_coefficients": np.full((2, 1), point[0])}, point[1:]
        for name in own:
            values, rest = np.split(rest, [fit.parameters_[name].size])
            parameters[name] = values.reshape(2, -1) if name == "coefficients" else np.exp(values)
        density = log_density(in_frame(family, parameters, frame), frame.y.to_numpy())
        return special.logsumexp(density, 1, fit.weights_).sum()

    free = [
        fit.parameters_[name].ravel() if name == "coefficients" else np.log(fit.parameters_[name])
        for name in own
    ]
    point = np.concatenate([fit.parameters_["shared_coefficients"][0], *free])
    assert fit.n_parameters_ == len(point) + 1
    assert_allclose(fit.log_likelihood_, likelihood(point), 1e-9)
    assert_allclose(optimize.approx_fprime(point, likelihood, 1e-7), 0, atol=0.03)
    assert_allclose(fit.parameters_["coefficients"][:, 1], SLOPES, atol=0.25)
    expected = in_frame(family, fit.parameters_, frame).mean()
    assert_allclose(fit.predict_response(frame.drop(columns="y"), by_cluster=True), expected, 1e-9)
    assert_allclose(fit.predict_response(frame), expected @ fit.weights_, 1e-9)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "gamma"])
def test_no_step_falls_from_a_wild_start(family):
    frame, labels = lines(family, 60)
    frame["x"] = np.exp(frame.x)
    problem, em = Mixture(regression(family), 2, init=labels).prepare(frame), EM(accelerate=False)
    for shift in (-7.0, 7.0):
        model = problem.starts()[0]
        model.parameters["coefficients"][:, 0] += shift
        states = [em.init(problem, model)]
        for _ in range(15):
            states.append(em.step(problem, states[-1]))
        gains = np.diff([state.objective for state in states])
        assert gains.min() > -1e-9 and gains.sum() > 100


def test_the_reach_of_blocks_bounds_every_row_and_is_not_far_off():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 1.1, 2000)
    terms = torch.tensor(np.stack([np.ones(2000), x, x**2, np.arange(2000) == 7, rng.lognormal(size=2000)]))
    parts = [Reach.of(block, torch.ones(100).double()) for block in terms.split(100, 1)]
    steps = torch.linalg.solve(
        torch.linalg.cholesky(terms @ terms.T).T, torch.tensor(rng.normal(size=(5, 200)))
    ).T
    ratios = sum(parts[1:], parts[0]).largest_change(steps) / (steps @ terms).abs().amax(1)
    assert ratios.min() >= 1 - 1e-9 and ratios.max() < 4


def test_crossing_lines_are_found_whatever_the_units():
    rng = np.random.default_rng(0)
    x, labels = rng.uniform(-1, 1, 300), np.arange(300) % 3
    y = np.array([-3.0, 0.0, 3.0])[labels] * x + rng.normal(0, 0.1, 300)
    fit = Mixture(Regression(1, [0]), 3, random_state=0).fit(np.column_stack([x, y]))
    assert_allclose(np.sort(fit.parameters_["coefficients"][:, 1]), [-3, 0, 3], atol=0.06)
    moved = Mixture(Regression(1, [0]), 3, random_state=0).fit(
        np.column_stack([1.7e9 + 1e4 * x, 1e3 + 1e-4 * y])
    )
    assert_allclose(moved.log_likelihood_, fit.log_likelihood_ + 300 * np.log(1e4), atol=1e-3)


def test_a_very_precise_line_keeps_its_own_spread():
    x = np.linspace(0, 1000, 200)
    y = 3 * x + np.random.default_rng(0).normal(0, 0.02, 200)
    fit = Mixture(Regression("y", "x")).fit(pd.DataFrame({"x": x, "y": y}))
    assert_allclose(fit.parameters_["sigma"], np.std(y - np.polyval(np.polyfit(x, y, 1), x)), 1e-8)
    assert fit.warnings_ == []


def test_the_rows_of_a_group_share_a_line():
    frame, labels = lines("poisson", 120)
    frame["subject"] = labels + 2 * (np.arange(120) // 8)
    fit = Mixture(regression("poisson"), 2, random_state=0, n_init=3).fit(frame, groups="subject")
    density = pd.DataFrame(log_density(in_frame("poisson", fit.parameters_, frame), frame.y.to_numpy()))
    expected = special.logsumexp(density.groupby(frame.subject).sum(), 1, fit.weights_).sum()
    assert_allclose(fit.log_likelihood_, expected, 1e-10)
    assert abs(np.corrcoef(fit.labels_, labels)[0, 1]) > 0.999


@pytest.mark.parametrize(
    "inference",
    [
        CEM(),
        OnlineEM(batch_size=100),
        SEM(30, burn_in=10, n_draws=0),
        SVI(n_steps=30, n_draws=50),
        NUTS(40, n_warmup=30, n_chains=1),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_every_algorithm_finds_the_lines(inference):
    frame, labels = lines("binomial", 300)
    fit = Mixture(regression("binomial"), 2, init=labels, inference=inference, random_state=0).fit(frame)
    best = Mixture(regression("binomial"), 2, init=labels).fit(frame)
    assert_allclose(coefficients_of(fit), coefficients_of(best), atol=0.08)
    assert np.ptp(fit.parameters_["shared_coefficients"]) < 1e-12


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial"])
def test_a_stream_approaches_the_whole_fit_across_a_save(family, tmp_path):
    frame, labels = lines(family, 4000)
    mixing = Logit(["x"])
    whole = Mixture(regression(family), 2, mixing=mixing, init=labels).fit(frame)
    stream = Mixture(regression(family), 2, mixing=mixing, init=labels[:200]).partial_fit(frame[:200])
    first = stream.score(frame)
    stream.save(tmp_path / "model")
    stream = load(tmp_path / "model")
    for start in range(200, 4000, 200):
        stream.partial_fit(frame[start : start + 200])
    assert whole.score(frame) - stream.score(frame) < (whole.score(frame) - first) / 8


@pytest.mark.parametrize("family", FAMILIES)
def test_priors_give_the_posterior_mode_without_keeping_rows(family):
    frame, labels = lines(family, 100)
    priors = {"coefficients": torch.distributions.Normal(*torch.tensor([0.0, 0.5]).double())}
    mixture = Mixture(regression(family), 2, init=labels, priors=priors, inference=EM(tol=1e-10))
    fit = mixture.fit(frame)
    assert fit.component_.lacks("additive") is None and fit.converged_ and not fit.warnings_
    slopes = mixture.prepare(frame).gradient(fit.model_)[1]
    assert_allclose(slopes["coefficients"], fit.parameters_["coefficients"] / 0.25, atol=0.02)
    for name in fit.parameters_.keys() - {"coefficients", "shared_coefficients"}:
        value = fit.model_.parameters[name].requires_grad_()
        fit.component_.prior(fit.model_.parameters).sites[name].log_prob(value).sum().backward()
        assert_allclose((slopes[name] + value.grad) * value.detach(), 0, atol=0.02)


def test_a_fixed_slope_is_an_offset_and_a_prior_ends_separation():
    frame = lines("poisson", 100, n_components=1)[0]
    held = Mixture(
        Regression("y", ["x", "exposure"], "poisson"), fixed={"coefficients": [[np.nan, np.nan, 1]]}
    ).fit(frame)
    plain = Mixture(Regression("y", ["x"], "poisson", offset="exposure")).fit(frame)
    assert_allclose(held.log_likelihood_, plain.log_likelihood_, 1e-9)
    assert held.n_parameters_ == 2
    fit = Mixture(Regression("y", ["x"], "binomial"), priors="default").fit(frame.assign(y=frame.x > 0))
    assert fit.warnings_ == [] and 3 < fit.parameters_["coefficients"][0, 1] < 12


def test_dask_gives_the_fit_of_memory():
    dd = pytest.importorskip("dask.dataframe")
    frame, labels = lines("poisson")
    settings = {"mixing": Logit(["kind"]), "init": labels, "inference": EM(tol=1e-10)}
    local = Mixture(regression("poisson"), 2, **settings).fit(frame)
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        lazy = Mixture(regression("poisson"), 2, **settings).fit(dd.from_pandas(frame, 3))
    assert_allclose(lazy.log_likelihood_, local.log_likelihood_, 1e-9)


def test_intervals_name_the_coefficients_and_match_the_textbook_errors():
    frame = lines("poisson", 800, n_components=1)[0]
    fit = Mixture(regression("poisson")).fit(frame)
    table = bootstrap(fit, frame, n_draws=60, random_state=0).intervals().set_index("quantity")
    names = ["intercept", "coef('x')", "coef('kind'='b')", "coef('kind'='c')", "coef('s')"]
    glm = sm.GLM(frame.y, terms_of(frame), sm.families.Poisson(), offset=frame.exposure).fit()
    assert_allclose(table.loc[names, "standard_error"], glm.bse, 0.3)
    assert all(name in str(fit.summary()) for name in names)


def test_a_search_counts_the_lines():
    frame = lines("gaussian", 100)[0]
    search = Search(Mixture(regression("gaussian"), n_init=3, random_state=0), {"n_components": [1, 2]})
    assert search.fit(frame).n_components_ == 2


def test_a_zero_inflated_regression_is_that_of_statsmodels():
    frame, labels = lines("poisson", 400)
    frame["y"] *= labels
    mixture = Mixture(
        Sum([Regression("y", ["x"], "poisson"), PointMass(0)]), 2, mixing=Logit(["s"]), n_init=2
    )
    given = [sm.add_constant(frame[name]) for name in ("x", "s")]
    peer = sm.ZeroInflatedPoisson(frame.y, *given).fit(method="bfgs", maxiter=500, gtol=1e-8, disp=False)
    assert_allclose(mixture.fit(frame).log_likelihood_, peer.llf, atol=1e-3)


class TestInAProduct:
    frame, labels = lines("gaussian")
    frame = frame[["x", "kind", "y"]].assign(x=frame.x + 3 * labels)

    def test_a_modelled_covariate_makes_a_joint_gaussian(self):
        joint = Mixture(Gaussian(), 2, init=self.labels, inference=EXACT).fit(self.frame[["x", "y"]])
        parts = Product({"x": Gaussian(), "y": Regression("y", ["x"])})
        fit = Mixture(parts, 2, init=self.labels, inference=EXACT).fit(self.frame[["x", "y"]])
        assert_allclose(fit.log_likelihood_, joint.log_likelihood_, 1e-9)
        assert fit.n_parameters_ == joint.n_parameters_
        expected = joint.impute(self.frame[["x"]].assign(y=np.nan)).y
        assert_allclose(fit.predict_response(self.frame[["x"]]), expected, atol=1e-4)

    def test_two_responses_keep_their_own_terms(self):
        frame = self.frame.assign(z=np.random.default_rng(0).poisson(2, len(self.frame)))
        blocks = {"y": Regression("y", ["x"]), "z": Regression("z", ["kind"], "poisson")}
        alone = sum(Mixture(block).fit(frame).log_likelihood_ for block in blocks.values())
        assert_allclose(Mixture(Product(blocks)).fit(frame).log_likelihood_, alone, 1e-10)

    @pytest.mark.parametrize(
        ("blocks", "message"),
        [
            ({"y": Regression("y", ["x"]), "x": Regression("x", ["y", "kind"])}, "in a circle"),
            ({"y": Regression("y", ["x"])}, "'kind' are in no block"),
            ({("y", "x"): Regression("y", ["kind"])}, "its response 'y' alone"),
            ({2: Regression("y", ["x"]), 1: Categorical()}, "needs its columns by name"),
        ],
    )
    def test_mistakes(self, blocks, message):
        with pytest.raises(ValueError, match=message):
            Mixture(Product(blocks), 2).fit(self.frame)


COUNTS = lines("poisson", 60)[0]


def edited(column, row, value):
    frame = COUNTS.astype({column: float})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("component", "frame", "message"),
    [
        (
            Regression("y", ["x", "s", "u"]),
            COUNTS.assign(u=2 * COUNTS.x - 1),
            "'u' is collinear with 'x', so",
        ),
        (
            Regression("y", ["kind"], shared=["u"]),
            COUNTS.assign(u=COUNTS.kind == "c"),
            "'u' is collinear with 'kind'='c'",
        ),
        (Regression("y", ["x", "u"]), COUNTS.assign(u=4.0), "'u' is constant"),
        (Regression("y", ["u"]), COUNTS.assign(u="one"), "'u'='one' is constant"),
        (Regression("y", ["x", "s", "exposure"]), COUNTS[:3], "4 coefficients but only 3"),
        (Regression("y", ["x"]), edited("x", 7, np.nan), r"'x' is missing in row\(s\) 7"),
        (Regression("y", ["x"], "poisson"), edited("y", 5, 1.5), "'y' is 1.5 in row 5, but a Poisson"),
        (Regression("y", ["x"], "negative_binomial"), edited("y", 5, -1), "'y' is -1 in row 5"),
        (Regression("y", ["x"], "gamma"), COUNTS, "'y' is 0 in row .* above 0"),
        (Regression("y", ["x"], "binomial"), COUNTS, "1 unless trials="),
        (Regression("y", ["x"], "binomial", trials=90), edited("y", 3, 91), "'y' is 91 in row 3"),
        (
            Regression("y", ["x"], "binomial", trials="trials"),
            edited("trials", 4, 2.5),
            "'trials' is 2.5 in row 4",
        ),
        (Regression("y", ["x"], "poisson", trials="trials"), COUNTS, "use offset"),
        (Regression("y", ["x"], offset="kind"), COUNTS, "offset names 'kind', which holds text"),
        (Regression("y", ["x"], "normal"), COUNTS, "family must be one of .*'gamma'"),
        (Regression("y", ["age"]), COUNTS, "covariates names 'age'"),
        (Regression("z", ["x"]), COUNTS, "response names 'z'"),
        (Regression("y", ["x", "y"]), COUNTS, "'y' is the response"),
        (Regression("y", ["x"], shared=["x"]), COUNTS, "both covariates and shared"),
    ],
)
def test_mistakes_are_named(component, frame, message):
    with pytest.raises(ValueError, match=message):
        Mixture(component, 2).fit(frame)


def test_an_unseen_level_and_splitting_are_refused():
    with pytest.raises(ValueError, match="'kind' holds 'd', not seen"):
        Mixture(regression("poisson")).fit(COUNTS).predict_response(COUNTS.assign(kind="d"))
    with pytest.raises(ValueError, match="no histogram to test"):
        Mixture(regression("poisson"), inference=Splitting()).fit(COUNTS)


def test_a_level_that_the_sample_of_starts_misses_is_no_collinearity():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=60_000), "kind": rng.choice(["b", "c"], 60_000)})
    frame.loc[[1, 2], "kind"] = "a", "d"
    fit = Mixture(Regression("y", ["kind"])).fit(frame)
    assert_allclose(fit.predict_response(frame[1:3]), frame.y[1:3], atol=1e-5)


@pytest.mark.parametrize(
    ("component", "frame", "message"),
    [
        (
            Regression("y", ["s", "x"], "binomial"),
            COUNTS.assign(y=COUNTS.x > 0),
            "separation in cluster 0: 'x' ",
        ),
        (
            Regression("y", ["x", "kind"], "poisson"),
            COUNTS.assign(y=COUNTS.y * (COUNTS.kind != "b")),
            "separation in cluster 0: 'kind'='b' ",
        ),
        (
            Regression("y", ["x"], "poisson", ["kind"]),
            COUNTS.assign(y=COUNTS.y * (COUNTS.kind != "b")),
            "separation in every cluster: 'kind'='b' ",
        ),
        (Regression("y", ["x"]), COUNTS.assign(y=2 * COUNTS.x), "give 'y' exactly"),
    ],
)
def test_a_fit_at_the_edge_says_so(component, frame, message):
    with pytest.warns(MixmodWarning, match=message):
        fit = Mixture(component).fit(frame)
    assert np.isfinite(fit.log_likelihood_) and fit.converged_ and not fit.degenerate_


def test_rare_events_and_far_covariates_are_not_separation():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 2, 500)
    far = pd.DataFrame({"x": x, "y": rng.random(500) < special.expit(x - 1)})
    rare = pd.DataFrame({"x": rng.normal(size=500), "y": rng.binomial(1000, 2e-5, 500)})
    fit = Mixture(Regression("y", ["x"], "binomial")).fit(far)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.GLM(far.y.astype(float), sm.add_constant(x), sm.families.Binomial()).fit()
    assert_allclose(fit.parameters_["coefficients"][0], peer.params, 1e-4)
    assert fit.warnings_ == Mixture(Regression("y", ["x"], "binomial", trials=1000)).fit(rare).warnings_ == []


@pytest.mark.parametrize(("noise", "message"), [(0.0, "collapsed onto its line"), (0.02, "too few rows")])
def test_a_line_through_a_few_rows_is_degenerate(noise, message):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
    frame.loc[:3, "y"] = 8 + frame.x[:4] + noise * rng.normal(size=4)
    with pytest.warns(MixmodWarning, match=f"cluster 1 .*{message}"):
        assert Mixture(Regression("y", ["x"]), 2, init=(np.arange(40) < 4) * 1).fit(frame).degenerate_


def test_a_level_that_one_cluster_lacks_is_reported():
    frame, labels = lines("gaussian")
    frame.loc[(labels == 1) & (frame.kind == "b"), "kind"] = "a"
    with pytest.warns(MixmodWarning, match="cluster 1, 'kind'='b' is constant"):
        fit = Mixture(regression("gaussian"), 2).fit(frame, labels=labels)
    assert_allclose(fit.parameters_["coefficients"][:, 0], INTERCEPTS - 0.5, atol=0.2)
