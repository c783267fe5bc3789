"""Pyro functions as clusters, against the built-in families that they can restate."""

import gc
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from regressions import line, lines
from scipy import stats
from torch.distributions import constraints

from mixmod import MixmodWarning, Mixture, load
from mixmod.inference import EM, NUTS, SEM, SVI
from mixmod.models import Categorical, FromModel, Gaussian, Logit, Product, Regression

FRAME, LABELS = lines("gaussian", 120)
EXACT = EM(tol=1e-12)


def fitted(component, frame=FRAME, **arguments):
    return Mixture(component, 2, init=LABELS, inference=EXACT).fit(frame, **arguments)


def test_a_line_is_a_regression_with_gaps_weights_and_groups():
    frame = FRAME.assign(y=FRAME.y.mask(np.arange(120) % 7 == 0))
    arguments = {"sample_weight": np.arange(120) % 3, "groups": LABELS + 2 * (np.arange(120) // 4)}
    own, built_in = (fitted(each, frame, **arguments) for each in (FromModel(line), Regression("y", ["x"])))
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-10)
    assert_allclose(own.parameters_["noise"], built_in.parameters_["sigma"], 1e-5)
    assert_allclose(own.predict_response(frame[["x"]]), built_in.predict_response(frame), atol=1e-5)
    assert own.n_parameters_ == built_in.n_parameters_


def test_default_starts_find_lines_far_from_the_initial_values():
    frame = FRAME.assign(y=5e4 + 300 * FRAME.y, x=2000 + 10 * FRAME.x)
    own = Mixture(FromModel(line), 2, mixing=Logit(["s"]), n_init=2, random_state=0).fit(frame)
    built_in = Mixture(Regression("y", ["x"]), 2, mixing=Logit(["s"]), init=LABELS).fit(frame)
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, atol=1e-3)


def test_shared_sites_and_text_covariates_restate_a_poisson_regression():
    def counts(rows):
        levels, slope = pyro.param("levels", torch.zeros(3)), pyro.sample("slope", dist.Normal(0.0, 1.0))
        if slope > 100:  # A branch on a parameter, which no batched call can take.
            slope = slope * 0
        pyro.sample("y", dist.Poisson((levels[rows["kind"].long()] + slope * rows["s"]).exp()), obs=rows["y"])

    frame = lines("poisson", 120)[0]
    own = fitted(FromModel(counts, shared=["slope"]), frame)
    built_in = fitted(Regression("y", ["kind"], "poisson", shared=["s"]), frame)
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-10)
    assert_allclose(own.parameters_["slope"], built_in.parameters_["shared_coefficients"][:, 0], 1e-4)
    assert own.n_parameters_ == built_in.n_parameters_ and "levels[2]" in str(own.summary())
    with pytest.raises(ValueError, match="'y' is 0.5 in row 3, which its site"):
        own.predict(frame.assign(y=frame.y.mask(frame.index == 3, 0.5)))


def pair(rows):
    centre = pyro.param("centre", torch.zeros(2))
    root = pyro.param("root", torch.eye(2), constraint=constraints.lower_cholesky)
    pyro.sample(
        "pair", dist.MultivariateNormal(centre, scale_tril=root), obs=torch.stack([rows["y"], rows["x"]], -1)
    )


def chain(rows):
    centre, spread = (
        pyro.param("centre", torch.zeros(3)),
        pyro.sample("spread", dist.HalfNormal(torch.ones(2)).to_event(1)),
    )
    x = pyro.sample("x", dist.Normal(centre[0], spread[0]), obs=rows["x"])
    pyro.sample("y", dist.Normal(centre[1] + centre[2] * x, spread[1]), obs=rows["y"])


@pytest.mark.parametrize("function", [pair, chain])
def test_a_joint_site_and_a_chain_of_sites_are_a_gaussian(function):
    own, built_in = fitted(FromModel(function)), fitted(Gaussian(), FRAME[["y", "x"]])
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-9)
    assert own.n_parameters_ == built_in.n_parameters_
    rows, labels = own.sample(8000, random_state=0)
    assert_allclose(rows[labels == 1].cov(), built_in.covariances_[1], atol=0.06)
    with pytest.raises(ValueError, match="'x' is nan in row 2, but the site"):
        own.predict(FRAME.assign(x=FRAME.x.mask(FRAME.index == 2)))


@pytest.mark.parametrize("levels", [["a", "b", "c"], [1, 2, 3]])
def test_categorical_sites_take_text_or_codes_from_one(levels):
    def mixed(rows):
        chances = pyro.sample("chances", dist.Dirichlet(torch.ones(3)))
        centre = pyro.param("centre", torch.tensor(0.0))
        spread = pyro.param("spread", torch.tensor(1.0), constraint=constraints.positive)
        pyro.sample("kind", dist.Categorical(chances), obs=rows["kind"].long())
        pyro.sample("y", dist.Normal(centre, spread), obs=rows["y"])

    kind = FRAME.kind.map(dict(zip("abc", levels, strict=True)))
    frame = FRAME[["y"]].assign(kind=kind.mask(FRAME.index % 9 == 0))
    own, built_in = (
        fitted(FromModel(mixed), frame),
        fitted(Product({"y": Gaussian(), "kind": Categorical()}), frame),
    )
    assert_allclose(own.log_likelihood_, built_in.log_likelihood_, 1e-9)
    assert own.impute(frame).equals(built_in.impute(frame))
    assert set(own.sample(100)[0].kind) == set(levels)


@pytest.mark.parametrize(
    ("inference", "tolerance"),
    [(SVI(n_steps=150), 0.1), (NUTS(120, n_warmup=30, n_chains=1), 0.25)],
    ids=["SVI", "NUTS"],
)
@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
def test_the_posterior_uses_the_functions_priors_even_dependent_ones(inference, tolerance):
    def level(rows):
        top = pyro.sample("top", dist.Normal(3.0, 0.3))
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(top, 0.4)), 2.0), obs=rows["y"])

    frame = FRAME[:16]
    fit = Mixture(FromModel(level), inference=inference, random_state=0).fit(frame)
    precision = 1 / 0.25 + 16 / 4
    centre, spread = (3 / 0.25 + frame.y.sum() / 4) / precision, precision**-0.5
    assert_allclose(fit.draws_["mean"].mean(), centre, atol=tolerance * spread * 1.5)
    assert_allclose(fit.draws_["mean"].std(), spread, tolerance)
    plain = Mixture(FromModel(level)).fit(frame)
    assert_allclose(plain.parameters_["mean"], frame.y.mean(), 1e-6)
    assert plain.n_parameters_ == 1


def test_sem_fills_missing_responses_and_leaves_global_state_alone():
    def restless(rows):
        slope = pyro.param("slope", torch.randn(()))
        pyro.sample(
            "y",
            dist.Normal(pyro.param("level", lambda: torch.randn(())) + slope * rows["x"], 0.5),
            obs=rows["y"],
        )

    pyro.clear_param_store()
    pyro.param("slope", torch.tensor(99.0))
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.index % 5 == 0))
    with pyro.poutine.trace() as outer:
        fit = Mixture(
            FromModel(restless), 2, init=LABELS, inference=SEM(15, burn_in=5, n_draws=0), random_state=0
        ).fit(frame)
    assert_allclose(fit.parameters_["slope"], [0.5, -0.4], atol=0.2)
    assert {name: value.item() for name, value in pyro.get_param_store().items()} == {"slope": 99}
    assert torch.equal(before[0], torch.get_rng_state()) and not outer.trace.nodes
    assert_array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002
    assert torch.get_default_dtype() == torch.float32
    with pytest.raises(ValueError, match="scale"):
        dist.Normal(0.0, -1.0)
    pyro.clear_param_store()


def test_a_distribution_without_a_mean_still_predicts():
    def skewed(rows):
        base = dist.Normal(pyro.param("slope", torch.tensor(0.0)) * rows["x"], 0.3)
        pyro.sample("y", dist.TransformedDistribution(base, [dist.transforms.ExpTransform()]), obs=rows["y"])

    frame = FRAME.assign(y=np.exp(0.5 * FRAME.x + 0.3 * np.random.default_rng(0).normal(size=120)))[:30]
    fit = Mixture(FromModel(skewed)).fit(frame)
    expected = stats.lognorm(0.3, scale=np.exp(fit.parameters_["slope"] * frame.x.to_numpy())).mean()
    assert_allclose(fit.predict_response(frame), expected, 0.06)


def test_a_curve_through_a_few_rows_is_degenerate():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
    frame.loc[:3, "y"] = 8 + frame.x[:4] + 0.02 * rng.normal(size=4)
    with pytest.warns(MixmodWarning, match="cluster 1 .*too few rows"):
        assert Mixture(FromModel(line), 2, init=(np.arange(40) < 4) * 1).fit(frame).degenerate_


def test_a_file_holds_no_code_and_needs_the_same_function(tmp_path):
    def make(power):
        def curve(rows):
            pyro.sample(
                "y", dist.Normal(pyro.param("a", torch.tensor(0.0)) ** power * rows["x"], 1.0), obs=rows["y"]
            )

        return curve

    path, fit = tmp_path / "model", Mixture(Product({"y": FromModel(make(1))})).fit(FRAME[["x", "y"]])
    fit.save(path)
    expected = fit.score_samples(FRAME)
    assert_array_equal(load(path).score_samples(FRAME), expected)
    del fit
    gc.collect()
    with pytest.raises(ValueError, match=r"needs the Pyro function 'curve'.*functions="):
        load(path)
    with pytest.raises(ValueError, match="another function than this 'curve'"):
        load(path, functions=[make(3)])
    for functions in (make(1), [make(1)], {"curve": lambda rows: make(1)(rows)}):
        assert_array_equal(load(path, functions=functions).score_samples(FRAME), expected)


def faulty(fault, rows):
    x, y, level = rows["x"], rows["y"], pyro.param("level", torch.tensor(0.0))
    if fault == "plate":
        with pyro.plate("rows", len(x)):
            level = pyro.sample("own", dist.Normal(level, 1.0))
    elif fault == "loop":
        level = torch.stack([pyro.sample(f"own{i}", dist.Normal(level, 1.0)) for i in range(len(x))])
    elif fault == "subsample":
        pyro.plate("rows", len(x), subsample_size=5)
    elif fault == "discrete":
        level = level + pyro.sample("coin", dist.Bernoulli(0.5))
    elif fault == "prior":
        level = pyro.sample("near", dist.Normal(y.mean(), 1.0))
    elif fault == "range":
        level = pyro.sample("part", dist.Uniform(0.0, level.exp()))
    elif fault == "factor":
        pyro.factor("extra", -level.square())
    else:
        level = {
            "latent": lambda: pyro.sample("own", dist.Normal(level * x, 1.0)),
            "centred": lambda: level * (x - x.mean()),
            "column": lambda: rows["age"],
            "shape": lambda: level * x[:, None],
            "itself": lambda: level * y,
            "detached": level.detach,
        }.get(fault, lambda: level)()
    pyro.sample(
        "y", dist.Normal(level, -1.0 if fault == "scale" else 1.0), obs=y.exp() if fault == "exp" else y
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("plate", "'own' of faulty is latent for each row"),
        ("latent", "'own' of faulty is latent for each row"),
        ("loop", "is latent for each row"),
        ("subsample", "'rows' subsamples"),
        ("discrete", "'coin' of faulty is discrete"),
        ("prior", "'near' of faulty depend on other rows"),
        ("centred", "'y' of faulty depend on other rows"),
        ("range", "range of the site 'part'"),
        ("factor", "pyro.factor"),
        ("column", r"reads rows\['age'\]"),
        ("shape", "density of shape"),
        ("itself", "reads 'y' before it is observed"),
        ("detached", "no gradient"),
        ("exp", "must observe a column as it is"),
        ("scale", "no finite density"),
    ],
)
def test_a_function_that_is_no_density_of_a_row_is_refused(fault, message):
    with pytest.raises(ValueError, match=message):
        Mixture(FromModel(partial(faulty, fault)), 2).fit(FRAME)


def test_shared_must_name_some_of_the_sites():
    with pytest.raises(ValueError, match="shared names 'sigma', but .* 'intercept', 'slope', 'noise'"):
        Mixture(FromModel(line, shared=["sigma"]), 2).fit(FRAME)
