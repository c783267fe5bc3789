"""From ``--model family:structure`` to a component."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mixmod import Component, models
from mixmod._cli._values import choice, plain
from mixmod.models._covariance.eigen import ALIASES, DENSE, DIAGONAL
from mixmod.models._covariance.factors import FACTOR_STRUCTURES
from mixmod.models._process.kernels import KERNELS
from mixmod.models._regression.families import FAMILIES
from mixmod.models.poisson import _STRUCTURES as POISSON_STRUCTURES

_BLOCKS = ("block-diagonal", "block-diagonal:bands", "block-diagonal:dates")
_COVARIANCES = (*ALIASES, *DIAGONAL, *DENSE, "factor", *FACTOR_STRUCTURES, *_BLOCKS)
_BASES = ("spline", "fourier")
#: Each family's structures. The first is its default.
_STRUCTURES: dict[str, Sequence[str]] = {
    "gaussian": _COVARIANCES,
    "t": _COVARIANCES,
    "factor": ("UUU", *(name for name in FACTOR_STRUCTURES if name != "UUU")),
    "poisson": tuple(POISSON_STRUCTURES),
    "gamma": (),
    "categorical": (),
    "spatial-median": (),
    "block-diagonal": ("bands", "dates"),
    "gaussian-process": (*_BASES, *KERNELS, *(f"{kernel}:{basis}" for kernel in KERNELS for basis in _BASES)),
}
_SYNONYMS = {
    "t": ("student-t", "student"),
    "gaussian": ("normal", "gmm"),
    "factor": ("factors", "factor-analyser", "factor-analyzer", "fa", "pgmm"),
    "gaussian-process": ("gp", "process"),
    "spatial-median": ("spatial-medians",),
    "diag": ("diagonal",),
}
_CANONICAL = {plain(other): name for name, others in _SYNONYMS.items() for other in others}
_RESPONSES = {"nb": "negative_binomial", "negbin": "negative_binomial", "logistic": "binomial"}


def regression_family(text: str) -> str:
    """From ``--family`` to the argument of `Regression`."""
    known = {name: name for name in FAMILIES} | _RESPONSES
    return choice(
        "--family", _CANONICAL.get(plain(text), text), known, [name.replace("_", "-") for name in FAMILIES]
    )


@dataclass(frozen=True)
class Family:
    """A parsed ``--model``. Factor and block-diagonal models are structures of the Gaussian."""

    name: str
    structure: str = ""

    @classmethod
    def parse(cls, text: str) -> "Family":
        parts = [_CANONICAL.get(plain(part), part) for part in text.split(":")]
        if len(parts) == 1 and plain(parts[0]) in map(plain, _COVARIANCES):
            parts.insert(0, "gaussian")
        if len(parts) == 3 and plain(parts[1]) == "factor":  # t:factor:CUU is t:CUU.
            del parts[1]
        shown = [*_STRUCTURES, *ALIASES, "or a structure such as VVV, t:EEV or factor:CUU"]
        name = choice("--model", parts[0], {name: name for name in _STRUCTURES}, shown)
        known = _STRUCTURES[name]
        if not known:
            if parts[1:]:
                raise ValueError(f"--model {name} has no structures, so {text!r} is unknown")
            return cls(name)
        asked = ":".join(parts[1:]) or known[0]
        structure = choice(f"structure of --model {name}:", asked, {each: each for each in known})
        if name == "block-diagonal":
            return cls("gaussian", f"{name}:{structure}")
        return cls("gaussian" if name == "factor" else name, "UUU" if structure == "factor" else structure)

    @property
    def has_factors(self) -> bool:
        return self.structure in FACTOR_STRUCTURES

    @property
    def takes_measurements(self) -> bool:
        """Whether its numbers are continuous, and it can be one block among others."""
        return self.name in ("gaussian", "t", "gamma")

    @property
    def needs_series(self) -> bool:
        return self.name == "gaussian-process" or self.structure in _BLOCKS

    def component(self, n_factors: int | None, df: str | float, series: Any) -> Component:
        covariance: Any = ALIASES.get(self.structure, self.structure)
        if self.needs_series:
            if series is None:
                raise ValueError("block-diagonal and gaussian-process models need time series as input")
            words = self.structure.split(":")
            if self.name == "gaussian-process":
                return series.process(**{"basis" if word in _BASES else "kernel": word for word in words})
            covariance = series.blocks("dates" if "dates" in words else "bands")
        elif self.has_factors:
            if self.name == "gaussian":
                return models.FactorAnalyser(n_factors, self.structure)
            covariance = models.Factors(n_factors, self.structure)
        match self.name:
            case "gaussian":
                return models.Gaussian(covariance)
            case "t":
                return models.StudentT(covariance, df)
            case "poisson":
                return models.Poisson(self.structure)
            case "gamma":
                return models.Gamma()
            case "categorical":
                return models.Categorical()
        return models.SpatialMedian()
