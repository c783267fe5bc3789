"""Data, SciPy densities and hand-written components for the families of mixed-type tables."""

import numpy as np
import pandas as pd
import torch
from densities import elliptical
from scipy import stats
from torch import distributions
from torch.distributions import constraints

from mixmod import Component
from mixmod.models import (
    Categorical,
    FactorAnalyser,
    FromDistribution,
    Gamma,
    Gaussian,
    Poisson,
    Product,
    StudentT,
)


class Gumbel(Component):
    """The least that a component can define. Its density overflows far to the left of a cluster."""

    def domains(self):
        return {"scale": constraints.positive}

    def guess(self, x, weights):
        loc = weights.T @ x / weights.sum(0)[:, None]
        return {"loc": loc, "scale": torch.ones_like(loc)}

    def log_density(self, parameters, x):
        z = (x[:, None] - parameters["loc"]) / parameters["scale"]
        return (-z - (-z).exp() - parameters["scale"].log()).sum(2)

    def sample(self, parameters, labels, rng):
        return rng.gumbel(parameters["loc"][labels], parameters["scale"][labels])


def mixed_table(n=200, seed=0):
    """A frame with two clear clusters in columns of every kind, and each row's cluster."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 2
    factor = rng.normal(size=n)
    frame = pd.DataFrame({name: 4 * labels + factor + rng.normal(size=n) for name in "abc"})
    frame["visits"] = rng.poisson(np.array([2, 9])[labels]).astype(float)
    frame["calls"] = rng.poisson(np.array([4, 25])[labels]).astype(float)
    frame["wait"] = rng.gamma(np.array([3, 30])[labels], 100.0)
    frame["share"] = rng.beta(np.array([2, 9])[labels], np.array([8, 3])[labels])
    frame["colour"] = np.array(["blue", "green", "red"])[rng.binomial(2, np.array([0.2, 0.8])[labels])]
    frame["member"] = rng.random(n) < np.array([0.2, 0.9])[labels]
    return frame, labels


def answers(sizes, n=300):
    """Codes of two latent classes, in which every level appears."""
    rng = np.random.default_rng(0)
    chances = np.array([0.15, 0.85])[np.arange(n) % 2]
    codes = np.column_stack([rng.binomial(size - 1, chances) for size in sizes])
    for column, size in enumerate(sizes):
        codes[-3 * size :, column] = np.arange(3 * size) % size
    return codes


def poisson(parameters, x):
    return np.nansum(stats.poisson.logpmf(x[:, None], parameters["rates"]), 2)


def gamma(parameters, x):
    return np.nansum(stats.gamma.logpdf(x[:, None], parameters["shapes"], scale=parameters["scales"]), 2)


def beta(parameters, x):
    return np.nansum(
        stats.beta.logpdf(x[:, None], parameters["concentration1"], parameters["concentration0"]), 2
    )


def gumbel(parameters, x):
    return np.nansum(stats.gumbel_r.logpdf(x[:, None], parameters["loc"], parameters["scale"]), 2)


def dirichlet(parameters, x):
    def one(row):
        return [
            0 if np.isnan(row[0]) else stats.dirichlet.logpdf(row, own) for own in parameters["concentration"]
        ]

    return np.array([one(row) for row in x])


def categorical(*sizes):
    def reference(parameters, x):
        tables = np.split(np.log(parameters["probabilities"]), np.cumsum(sizes)[:-1], axis=1)
        cells = [
            [table[:, int(code)] for table, code in zip(tables, row, strict=True) if code >= 0] for row in x
        ]
        return np.array([sum(row, np.zeros(len(tables[0]))) for row in cells])

    return reference


def product(**blocks):
    """From each block's label to its columns' positions and its reference."""

    def reference(parameters, x):
        def own(label):
            split = (name.partition(".") for name in parameters)
            return {rest: parameters[f"{label}.{rest}"] for first, _, rest in split if first == label}

        return sum(density(own(label), x[:, positions]) for label, (positions, density) in blocks.items())

    return reference


def _cases():
    frame = mixed_table()[0]
    proportions = frame[["share", "wait"]].assign(
        wait=frame["wait"] / 3000, rest=frame["share"][::-1].to_numpy()
    )
    return [
        *(
            (Poisson(name), frame[["visits", "calls"]], poisson)
            for name in ("free", "per_cluster", "proportional")
        ),
        (Gamma(), frame[["wait", "share"]], gamma),
        (Categorical(), answers([2, 3, 4, 3]), categorical(2, 3, 4, 3)),
        (Categorical(), answers([60, 3, 2, 4], 600), categorical(60, 3, 2, 4)),
        (
            FromDistribution(distributions.Beta),
            frame[["share"]].assign(again=mixed_table(seed=1)[0]["share"]),
            beta,
        ),
        (
            FromDistribution(distributions.Dirichlet),
            proportions.div(proportions.sum(axis=1), axis=0),
            dirichlet,
        ),
        (
            Product(
                {("c", "a", "b"): FactorAnalyser(1), ("colour", "member"): Categorical(), "visits": Poisson()}
            ),
            frame[["a", "colour", "b", "visits", "c", "member"]],
            product(
                factor_analyser=([4, 0, 2], elliptical),
                categorical=([1, 5], categorical(3, 2)),
                poisson=([3], poisson),
            ),
        ),
        (
            Product(
                {("a", "wait"): Product({"wait": Gamma(), "a": Gumbel()}), "b": StudentT(), "c": Gaussian()}
            ),
            frame[["a", "b", "c", "wait"]],
            product(
                product=([0, 3], product(gamma=([1], gamma), gumbel=([0], gumbel))),
                student_t=([1], elliptical),
                gaussian=([2], elliptical),
            ),
        ),
    ]


#: (component, X, reference) for the conformance suite.
CASES = _cases()
