"""Every Gaussian, factor and t fit of mclust, pgmm and teigen, from the same partition."""

import densities
import numpy as np
import pytest
from reference import measurements, reference_fits
from scipy.special import logsumexp

from mixmod import Mixture
from mixmod.models import FactorAnalyser, Gaussian, StudentT

SLACK = {"equal": 0.001, "at_least": 0.01, "near": 0.5}

# teigen's value here is 15.8 below its own for EEV, which VEV contains, so it is not the maximum.
NOT_A_MAXIMUM = {("banknote", "t", "VEV", "shared"): -732.573189}


@pytest.mark.parametrize("row", reference_fits("gaussian", "factor", "t"))
def test_reference_fit(row):
    X, classes = measurements(row["data"])
    if row["family"] == "factor":
        component = FactorAnalyser(row["n_factors"], row["structure"])
    else:
        component = StudentT(row["structure"], row["df"]) if "df" in row else Gaussian(row["structure"])
    fit = Mixture(component, row["n_components"], init=classes).fit(X)

    assert fit.n_parameters_ == row["n_parameters"]
    assert fit.converged_ and not fit.degenerate_
    by_scipy = logsumexp(densities.elliptical(fit.parameters_, X) + np.log(fit.weights_), axis=1).sum()
    assert fit.log_likelihood_ == pytest.approx(by_scipy, abs=1e-5)
    nested = NOT_A_MAXIMUM.get((row["data"], row["family"], row["structure"], row.get("df")))
    if nested is not None:
        assert fit.log_likelihood_ > nested > row["log_likelihood"]
    elif row["match"] == "equal":
        assert fit.log_likelihood_ == pytest.approx(row["log_likelihood"], abs=SLACK["equal"])
    else:
        assert fit.log_likelihood_ >= row["log_likelihood"] - SLACK[row["match"]]
