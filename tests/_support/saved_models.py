"""The models that are kept as files of each format, and the numbers that they must still give.

    python tests/_support/saved_models.py

adds to the current format's folder any case that it lacks. It never rewrites a file.
"""

import copy
import warnings
from pathlib import Path

import numpy as np
import pyro
import torch
from torch import distributions

from mixmod import Constraints, Discriminant, Mixture, datasets, images, series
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
    FromModel,
    Gamma,
    Gaussian,
    GaussianProcess,
    Logit,
    PointMass,
    Poisson,
    Product,
    Regression,
    SpatialMedian,
    StudentT,
    Sum,
    Uniform,
)

SAVED = Path(__file__).parents[1] / "mixmod" / "saved"
DATES = np.array(["2024-01-01", "2024-02-10", "2024-03-01", "2024-05-20"], dtype="datetime64[D]")


def line(rows):
    """A cluster of the saved `FromModel`."""
    slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 5.0))
    noise = pyro.param("noise", torch.tensor(1.0), constraint=distributions.constraints.positive)
    pyro.sample("c", pyro.distributions.Normal(slope * rows["a"], noise), obs=rows["c"])


def rows(name):
    """A case's data, which must never change: shipped tables, and no random numbers."""
    if name.startswith("penguins"):
        return datasets.load_penguins().iloc[::4]
    X = datasets.load_iris().select_dtypes("number").to_numpy()[:100].copy()
    if name.startswith("image"):
        return X.reshape(10, 10, 4)
    if name == "series":
        cube = X.T.reshape(4, 10, 10).copy()
        cube.flat[5::17] = np.nan
        return series.SeriesRaster(cube, DATES)
    if name.startswith("table"):
        return (
            datasets.load_iris()[:100]
            .set_axis(["a", "b", "c", "d", "species"], axis=1)
            .assign(n=np.arange(100) % 7)
        )
    X.flat[5::17] = np.nan
    return X


def numbers(name, model):
    """What a user gets from a model. It goes on to learn from its rows again, if it can."""
    X = rows(name)
    if isinstance(model, ImageMixture):
        maps = model.maps(X)
        novelty = {} if maps.novelty is None else {"novelty": maps.novelty}
        return {"probabilities": maps.probabilities, "means": model.means_, **novelty}
    found = {"probabilities": model.predict_proba(X)}
    if hasattr(model, "labels_"):
        found["labels"] = model.labels_
    if name == "table_regression":
        found["responses"] = model.predict_response(X)
        found["streamed_weights"] = copy.deepcopy(model).partial_fit(X[30:]).weights_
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
    marks = np.zeros((10, 10), int)
    marks[0], marks[9] = 1, 2
    patches = np.zeros((10, 10), int)
    patches[:2], patches[8:] = 1, 2
    given = {"means": [[5, 3.4, 1.5, 0.2], [6, 2.8, 4.3, 1.3]], "variances": np.full((2, 4), 0.2)}
    linked = {"constraints": Constraints(must_link=[[0, 1, 2]], cannot_link=[(0, 60)])}
    image = ImageMixture(mixture(Gaussian("EEE")), normalise="unit", n_principal=2, smooth=True)
    priors = {"scales": distributions.HalfNormal(3.0)}
    return {
        "gaussian": (mixture(Gaussian("VVV"), EM()), linked),
        "common_axes": (mixture(Gaussian("VVE"), dtype=torch.float32), {}),
        "factors": (mixture(FactorAnalyser(1, "CUU"), AECM()), {}),
        "t_factors": (mixture(StudentT(Factors(1, "UCUU")), equal_weights=True), {}),
        "blocks": (mixture(Gaussian(BlockDiagonal([[0, 2], [1, 3]]))), {}),
        "process": (mixture(GaussianProcess(DATES, basis="fourier", n_basis=3, period=365)), {}),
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
        "sum": (mixture(Sum([Gaussian("EII"), Uniform()])), {}),
        "spike": (mixture(Sum([Gaussian("diag"), PointMass([5.1, 3.5, 1.4, 0.2])])), {}),
        "known": (mixture(Gaussian(floor=1e-6), priors="conjugate", fixed={"weights": [0.4, 0.6]}), {}),
        "sites": (mixture(Gaussian("diag"), EM(max_iter=3), priors=priors), {}),
        "given": (Mixture.from_parameters(Gaussian("diag"), [0.3, 0.7], given), None),
        "discriminant": (Discriminant(mixture(Gaussian("EEI"))), {"y": ["low", "high"] * 50}),
        "table_regression": (
            mixture(Regression("n", ["a", "species"], "poisson", ["b"]), mixing=Logit(["d"])),
            {},
        ),
        "table_groups": (mixture(Regression("c", ["a"], "t")), {"groups": np.arange(100) // 5}),
        "table_program": (mixture(FromModel(line), EM(max_iter=3)), {}),
        "image_views": (
            images.default_mixture(rows("image"), marks=patches, smooth=True, random_state=0),
            {"marks": patches},
        ),
        "image_unmarked": (images.default_mixture(rows("image"), 2, smooth=True, random_state=0), {}),
        "series": (series.default_mixture(rows("series"), 2, random_state=0), {}),
        "image": (image, {"marks": marks, "names": ["top", "bottom"]}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = SAVED / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, (model, arguments) in _cases().items():
        if not (folder / f"{name}.mixmod").exists():
            model = model if arguments is None else model.fit(rows(name), **arguments)
            model.save(folder / f"{name}.mixmod")
            np.savez_compressed(folder / f"{name}.npz", **numbers(name, model))
