"""From the flags of ``mixmod fit`` to an unfitted estimator."""

from collections.abc import Sequence
from typing import Any

from mixmod import Component, Mixture, inference
from mixmod._cli._families import Family, regression_family
from mixmod._cli._flags import Fit, spelled
from mixmod._cli._values import choice, number_or_word, whole_numbers
from mixmod._core.errors import warn
from mixmod._core.limits import MAX_COMPONENTS
from mixmod.estimators._search.standings import CRITERIA
from mixmod.images import Views
from mixmod.inference import Algorithm, Consensus, Search, Splitting

_ALGORITHMS = {
    "em": inference.EM,
    "aecm": inference.AECM,
    "cem": inference.CEM,
    "sem": inference.SEM,
    "semisem": inference.SemiSEM,
    "online": inference.OnlineEM,
    "svi": inference.SVI,
    "nuts": inference.NUTS,
    "consensus": Consensus,
}
_SYNONYMS = {"online-em": inference.OnlineEM, "splitting": Splitting}
_PRIORS = {"conjugate": "conjugate", "default": "default", "none": None}
_MOST_FACTORS = 1000
_COLUMNS_FOR_TWO_FACTORS = 5  # With fewer, two factors are not identified.


class Recipe:
    """The flags that choose the model and the algorithm, checked before any file is read."""

    def __init__(self, flags: Fit) -> None:
        self.flags = flags
        self.families: list[Family] = []
        self.regressions: list[str] = []
        if flags.response:
            self._refuse(["factors", "df"], "a model without --response")
            names = [*(flags.family or ()), *(flags.model or ())] or ["gaussian"]
            self.regressions = list(dict.fromkeys(map(regression_family, names)))
        else:
            self._refuse(["covariate", "shared_covariate", "family", "trials", "offset"], "--response")
            self.families = list(dict.fromkeys(map(Family.parse, flags.model or ())))
        if flags.weights is None:
            self._refuse(["n_observations"], "--weights")
        self._priors = flags.priors and choice("--priors", flags.priors, _PRIORS)
        named = {
            choice("--inference", name, _ALGORITHMS | _SYNONYMS, _ALGORITHMS)
            for name in flags.inference or ()
        }
        self.pools, algorithms = Consensus in named, named - {Consensus, Splitting}
        # With marks, these flags alone ask for a consensus.
        self.pools |= bool(flags.marks and not flags.model and (flags.subsets or flags.subset_size))
        if len(algorithms) > 1:
            raise ValueError("--inference takes one algorithm, and consensus beside it if you like")
        self.algorithm: Algorithm | None = algorithms.pop()() if algorithms else None
        clusters = flags.clusters or ("auto" if Splitting in named else None)
        self.splits = (clusters or "").lower() == "auto"
        if Splitting in named and not self.splits:
            raise ValueError("splitting finds the number of clusters itself; use -k auto")
        self._counts = None
        if clusters is not None and not self.splits:
            self._counts = whole_numbers("-k", clusters, MAX_COMPONENTS, "a number, a range as 2:8, or auto")
        if clusters is None and not (flags.marks or flags.labels):
            raise ValueError("give the number of clusters: -k 4, -k 2:8 to choose by BIC, or -k auto")
        self._factors = None
        if flags.factors is not None:
            self._factors = whole_numbers("--factors", flags.factors, _MOST_FACTORS, "a number or a range")
            self._imply(Family("gaussian", "UUU"))
            if not any(family.has_factors for family in self.families):
                raise ValueError("--factors needs a factor model, such as --model factor or --model t:UUU")
        self._df = "free" if flags.df is None else number_or_word("--df", flags.df, ("free", "shared"))
        if flags.df is not None:
            self._imply(Family("t", "VVV"))
            if not any(family.name == "t" for family in self.families):
                raise ValueError("--df needs a t model, such as --model t")
        self._criterion = choice("--criterion", flags.criterion or "bic", {name: name for name in CRITERIA})

    def _imply(self, family: Family) -> None:
        self.families = self.families or [family]

    def counts(self, n_known: int, noun: str) -> list[int] | None:
        """The numbers of clusters to try, given this many marks or labels. None is to split."""
        if self.splits:
            if n_known:
                raise ValueError(f"-k auto cannot keep to {noun}s; give a number, a range, or no -k")
            return None
        if self._counts is None and n_known < 2:
            raise ValueError(f"there is only one {noun}; give the number of clusters with -k")
        fewest = max(n_known, 1) + self.flags.noise
        counts = self._counts or [fewest]
        need = f"{n_known} {noun}s need at least as many clusters"
        if self.flags.noise:
            need = f"--noise takes one of the clusters, so there must be at least {fewest}"
        if counts[-1] < fewest:
            raise ValueError(f"{need}, not -k {self.flags.clusters}")
        if counts[0] < fewest:
            warn(f"{need}, and fewer are not tried")
        return [count for count in counts if count >= fewest]

    def components(self, n_columns: int, default: str | None, series: Any = None) -> list[Component]:
        """One for each ``--model`` and number of factors; without the flag, the ``default`` if any."""
        usual = None if self.pools else 1 + (n_columns >= _COLUMNS_FOR_TWO_FACTORS)
        factors: Sequence[int | None] = self._factors or [usual]
        return [
            family.component(n_factors, self._df, series)
            for family in self.families or ([Family.parse(default)] if default else [])
            for n_factors in (factors if family.has_factors else [None])
        ]

    def mixture(self) -> Mixture:
        return Mixture(inference=self.algorithm, random_state=self.flags.seed)

    def estimator(self, start: Any, components: Sequence[Component], counts: list[int] | None) -> Any:
        """A `Mixture`, `Search`, `Consensus` or `Views`. What no flag settles stays as it is in ``start``."""
        flags, mixture = self.flags, getattr(start, "estimator", start)
        components = components or [mixture.component]
        mixture.set_params(component=components[0], n_components=counts[0] if counts else 1)
        mixture.set_params(n_init=flags.starts or mixture.n_init)
        mixture.equal_weights |= flags.equal_weights
        if flags.priors is not None:
            mixture.set_params(priors=self._priors)
        if counts is None and not isinstance(mixture.inference, Splitting):
            mixture.inference = Splitting(mixture.inference)
        self._limit(mixture, components)
        varied = {"n_components": counts or [], "component": components}
        grid = {name: list(values) for name, values in varied.items() if len(values) > 1}
        if not grid:
            self._refuse(["criterion"], "a choice to make, such as -k 2:8")
        if self.pools:
            if grid:
                raise ValueError("a consensus has no BIC to choose by; give one -k, --model and --factors")
            self._refuse(["checkpoint"], "a single fit, and this one is a consensus of many")
            settings = {"n_subsets": flags.subsets, "subset_size": flags.subset_size, "n_jobs": flags.jobs}
            return Consensus(mixture).set_params(**_given(settings))
        self._refuse(["subsets", "subset_size"], "--inference consensus")
        if grid:
            self._refuse(["checkpoint"], "a single fit; give one -k, --model and --factors")
            return Search(mixture, grid, criterion=self._criterion, n_jobs=flags.jobs)
        if flags.jobs is not None:
            warn("--jobs shares out the fits of a search or consensus; this single fit uses threads instead")
        mixture.set_params(checkpoint=flags.checkpoint)
        return start if isinstance(start, Views) else mixture

    def _limit(self, mixture: Mixture, components: Sequence[Component | None]) -> None:
        """Apply ``--tol`` and ``--max-iter``, to the algorithm that the components would choose."""
        limits = _given({"tol": self.flags.tol, "max_iter": self.flags.max_iter})
        if not limits:
            return
        usual = {"EM" if each is None else each.default_inference for each in components}
        algorithm = self.algorithm or getattr(inference, usual.pop() if len(usual) == 1 else "EM")()
        lacking = [name for name in limits if name not in algorithm.get_params()]
        self._refuse(lacking, f"an algorithm that has that limit, unlike {type(algorithm).__name__}")
        place = "inference__inner" if isinstance(mixture.inference, Splitting) else "inference"
        mixture.set_params(**{place: algorithm.set_params(**limits)})

    def _refuse(self, fields: Sequence[str], needed: str) -> None:
        for field in fields:
            if getattr(self.flags, field) not in (None, []):
                raise ValueError(f"{spelled(field)} needs {needed}")


def _given(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}
