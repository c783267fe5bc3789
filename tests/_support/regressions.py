"""Data, SciPy densities and Pyro functions for models with covariates."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats
from torch.distributions import constraints

from mixmod.models import FromModel, Gaussian, Product, Regression

FAMILIES = ["gaussian", "t", "poisson", "binomial", "negative_binomial", "gamma"]
INTERCEPTS, SLOPES = np.array([-0.5, 2.0]), np.array([0.5, -0.4])


def lines(family, n=240, seed=0, n_components=2):
    """A frame with the columns y, x, kind, s, trials and exposure, and each row's cluster."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % n_components
    frame = pd.DataFrame({"y": 0.0, "x": rng.normal(size=n), "kind": rng.choice(["b", "a", "c"], n)})
    frame = frame.assign(s=rng.normal(5, 2, n), trials=rng.integers(20, 40, n), exposure=rng.uniform(0, 1, n))
    predictor = INTERCEPTS[labels] + SLOPES[labels] * frame.x + 0.3 * (frame.kind == "c")
    predictor += 0.1 * (frame.s - 5) + frame.exposure
    mean = np.exp(predictor)
    frame["y"] = {
        "gaussian": lambda: predictor + rng.normal(0, np.array([0.2, 0.4])[labels]),
        "t": lambda: predictor + 0.2 * rng.standard_t(4, n),
        "poisson": lambda: rng.poisson(mean),
        "binomial": lambda: rng.binomial(frame.trials, special.expit(predictor)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(6, mean / 6)),
        "gamma": lambda: rng.gamma(8, mean / 8),
    }[family]().astype(float)
    return frame, labels


def regression(family):
    """The model of `lines`, which uses every argument."""
    trials = "trials" if family == "binomial" else None
    return Regression("y", ["x", "kind"], family, shared=["s"], trials=trials, offset="exposure")


def distribution(family, parameters, x, kind, s, trials, exposure):
    """SciPy's, of shape (n, K). ``kind`` holds codes."""
    terms = np.column_stack([np.ones(len(x)), x, kind == 1, kind == 2, s])
    coefficients = np.hstack([parameters["coefficients"], parameters["shared_coefficients"]])
    predictor = terms @ coefficients.T + exposure[:, None]
    mean, own = np.exp(predictor), parameters
    return {
        "gaussian": lambda: stats.norm(predictor, own["sigma"]),
        "t": lambda: stats.t(own["df"], predictor, own["sigma"]),
        "poisson": lambda: stats.poisson(mean),
        "binomial": lambda: stats.binom(trials[:, None].astype(int), special.expit(predictor)),
        "negative_binomial": lambda: stats.nbinom(own["size"], own["size"] / (own["size"] + mean)),
        "gamma": lambda: stats.gamma(own["shape"], scale=mean / own["shape"]),
    }[family]()


def in_frame(family, parameters, frame):
    kind = np.searchsorted(["a", "b", "c"], frame.kind.to_numpy(dtype=str))
    return distribution(
        family, parameters, frame.x, kind, frame.s, *frame[["trials", "exposure"]].to_numpy().T
    )


def log_density(spread, y):
    score = getattr(spread, "logpdf" if hasattr(spread.dist, "logpdf") else "logpmf")
    return np.where(np.isnan(y)[:, None], 0.0, score(np.nan_to_num(y, nan=1)[:, None]))


def reference(family):
    def density(parameters, values):
        y, x, kind, s = values.T[:4]
        return log_density(distribution(family, parameters, x, kind, s, values[:, 4], values[:, -1]), y)

    return density


def line(rows):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    slope = pyro.param("slope", torch.tensor(0.0))
    noise = pyro.param("noise", torch.tensor(1.0), constraint=constraints.positive)
    with pyro.plate("rows", len(rows["x"])):
        pyro.sample("response", dist.Normal(intercept + slope * rows["x"], noise), obs=rows["y"])


def line_reference(parameters, values):
    centres = parameters["intercept"] + parameters["slope"] * values[:, 1, None]
    return log_density(stats.norm(centres, parameters["noise"]), values[:, 0])


PLAIN = lines("gaussian", 120)[0]
CASES = [
    *((regression(family), lines(family)[0], reference(family)) for family in FAMILIES),
    (Product({"y": Regression("y", ["x"]), "s": Gaussian()}), PLAIN[["y", "x", "s"]], None),
    (FromModel(line, shared=["noise"]), PLAIN, line_reference),
]
