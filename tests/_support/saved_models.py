"""The models that are kept as files of each format, and the numbers that they must still give.

    python tests/_support/saved_models.py

adds to the current format's folder any case that it lacks. It never rewrites a file.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import distributions

from mixmod import Constraints, Mixture, datasets
from mixmod._storage.model_file import FORMAT_VERSION
from mixmod.images import ImageMixture
from mixmod.inference import (
    AECM,
    CEM,
    EM,
    NUTS,
    SEM,
    SVI,
    Consensus,
    OnlineEM,
    Search,
    SemiSEM,
    Splitting,
)
from mixmod.models import (
    BlockDiagonal,
    Categorical,
    FactorAnalyser,
    Factors,
    FromDistribution,
    Gamma,
    Gaussian,
    GaussianProcess,
    Poisson,
    Product,
    SpatialMedian,
    StudentT,
)

SAVED = Path(__file__).parents[1] / "mixmod" / "saved"


def rows(name):
    """A case's data, which must never change: shipped tables, and no random numbers."""
    if name.startswith("penguins"):
        return datasets.load_penguins().iloc[::4]
    X = datasets.load_iris().select_dtypes("number").to_numpy()[:100].copy()
    if name == "image":
        return X.reshape(10, 10, 4)
    X.flat[5::17] = np.nan
    return X


def numbers(name, model):
    """What a user gets from a model. It goes on to learn from its rows again, if it can."""
    X = rows(name)
    if isinstance(model, ImageMixture):
        return {"probabilities": model.maps(X).probabilities, "means": model.means_}
    found = {"probabilities": model.predict_proba(X), "labels": model.labels_}
    if hasattr(model, "score_samples"):
        found["log_densities"] = model.score_samples(X)
    if hasattr(model, "draws_"):
        found["errors"] = model.intervals(0.5)["standard_error"].to_numpy(dtype=float)
    if isinstance(model, Mixture) and isinstance(X, np.ndarray) and name != "distribution":
        found["imputed"] = model.impute(X)
        if isinstance(model.inference_, EM | OnlineEM):
            found["streamed_weights"] = model.partial_fit(X[:70]).weights_
    return found


def _cases():
    def mixture(component=None, inference=None, **settings):
        return Mixture(component, 2, inference=inference, n_init=1, random_state=0, **settings)

    blocks = {
        ("bill_length_mm", "bill_depth_mm"): StudentT("VEI", df="shared"),
        "flipper_length_mm": Poisson(),
        "body_mass_g": Gamma(),
        ("species", "island", "sex"): Categorical(),
        "year": Gaussian("EII"),
    }
    times = np.array(["2024-01-01", "2024-02-10", "2024-03-01", "2024-05-20"], dtype="datetime64[D]")
    marks = np.zeros((10, 10), int)
    marks[0], marks[9] = 1, 2
    linked = {"constraints": Constraints(must_link=[[0, 1, 2]], cannot_link=[(0, 60)])}
    image = ImageMixture(mixture(Gaussian("EEE")), normalise="unit", n_principal=2, smooth=True)
    priors = {"scales": distributions.HalfNormal(3.0)}
    return {
        "gaussian": (mixture(Gaussian("VVV"), EM()), linked),
        "common_axes": (mixture(Gaussian("VVE"), dtype=torch.float32), {}),
        "factors": (mixture(FactorAnalyser(1, "CUU"), AECM()), {}),
        "t_factors": (mixture(StudentT(Factors(1, "UCUU")), equal_weights=True), {}),
        "blocks": (mixture(Gaussian(BlockDiagonal([[0, 2], [1, 3]]))), {}),
        "process": (mixture(GaussianProcess(times, basis="fourier", n_basis=3, period=365)), {}),
        "medians": (mixture(SpatialMedian(), CEM()), {}),
        "distribution": (mixture(FromDistribution(distributions.LogNormal)), {}),
        "penguins": (mixture(), {}),
        "penguins_product": (mixture(Product(blocks), SemiSEM(10, burn_in=2, n_draws=5)), {}),
        "sem": (mixture(Gaussian("diag"), SEM(10, burn_in=2, n_draws=5)), {}),
        "online": (mixture(Gaussian("diag"), OnlineEM()), {}),
        "svi": (mixture(Gaussian("diag"), SVI(50, n_draws=10, priors=priors)), {}),
        "nuts": (mixture(Gaussian("EII"), NUTS(10, n_warmup=10, n_chains=2)), {}),
        "splitting": (Mixture(StudentT(), inference=Splitting(EM()), random_state=0), {}),
        "search": (Search(mixture(), {"n_components": range(1, 3), "component": [Gaussian("EEE")]}), {}),
        "consensus": (Consensus(mixture(Gaussian("diag")), 3, 2), {}),
        "image": (image, {"marks": marks, "names": ["top", "bottom"]}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = SAVED / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, (model, arguments) in _cases().items():
        if not (folder / f"{name}.mixmod").exists():
            model.fit(rows(name), **arguments).save(folder / f"{name}.mixmod")
            np.savez_compressed(folder / f"{name}.npz", **numbers(name, model))
