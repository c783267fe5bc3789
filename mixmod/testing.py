"""The conformance suite, which every built-in component passes and yours can too."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from mixmod import inference, load
from mixmod._core.contract.component import Component
from mixmod._core.data.sources import as_table
from mixmod._core.errors import MixmodWarning
from mixmod.estimators._mixture import Mixture
from mixmod.estimators._state import fit_of
from mixmod.inference._default import default_algorithm

__all__ = ["check_component"]

Reference = Callable[[dict[str, np.ndarray], np.ndarray], np.ndarray]

_STEPS = 6
_RECOVERY_ROWS = 2000
_SURPRISE = 1e-6  # The chance that a correct component fails a statistical check.


def check_component(
    component: Component, X: Any, *, n_components: int = 2, reference: Reference | None = None
) -> None:
    """Raise an ``AssertionError`` that names the first promise that ``component`` breaks.

    With and without missing cells, it checks that:

    - the log density equals ``reference``, and `Mixture` combines it correctly;
    - the objective never falls under EM, AECM and CEM, plain or accelerated;
    - a weight of two equals a repeated row, and zero a removed one;
    - the block size changes nothing, and the same seed gives the same fit;
    - a saved and loaded model predicts identically;
    - `impute` fills the missing cells and only those;
    - a fit to a sample recovers the parameters that generated it.

    Args:
        component: the component, unbound.
        X: a few hundred rows that it can model, with ``n_components`` clear clusters. If it has
            covariates they are among the columns, and stay complete.
        n_components: the number of clusters to fit.
        reference: an independent log density, from SciPy for example. Given ``parameters_`` and
            (n, d) values, with NaN for missing cells and codes for levels, it returns (n, K).
            The columns are those of ``X`` that the component reads, covariates included, in their order.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixmodWarning)
        suite = _Suite(component, n_components, X, reference)
        checks = (
            suite.density,
            suite.ascent,
            suite.weights,
            suite.blocks,
            suite.seeds,
            suite.files,
            suite.imputation,
        )
        for kind, rows in (("complete", suite.X), ("incomplete", suite.with_gaps(suite.X))):
            for check in checks:
                _run(check, rows, f"{component!r} fails the {check.__name__} check on {kind} rows")
        if component.lacks("sample") is None:
            _run(suite.recovery, suite.X, f"{component!r} fails the recovery check")


def _run(check: Callable[[Any], None], rows: Any, heading: str) -> None:
    before = rows.copy()
    try:
        check(rows)
        _require(pd.DataFrame(rows).equals(pd.DataFrame(before)), "the input was written to")
    except AssertionError as error:
        raise AssertionError(f"{heading}: {error}") from error


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _take(rows: Any, positions: np.ndarray) -> Any:
    return rows.iloc[positions] if isinstance(rows, pd.DataFrame) else rows[positions]


class _Suite:
    def __init__(self, component: Component, n_components: int, X: Any, reference: Reference | None) -> None:
        self.component, self.n_components, self.reference = component, n_components, reference
        self.X = X if isinstance(X, pd.DataFrame) else np.asarray(X, dtype=np.float64)
        self.bound = Mixture(component, n_components).prepare(X).component
        self.algorithm = default_algorithm(self.bound)
        self.truth = self.mixture(self.algorithm(max_iter=10), n_init=3).fit(self.X)
        self.partition = self.truth.labels_
        self.covariates = () if self.bound.columns.covariates is None else self.bound.columns.covariates.names
        found = len(np.unique(self.partition))
        _require(
            found == n_components, f"X should hold {n_components} clear clusters, but {found} were found"
        )

    def mixture(self, algorithm: inference.Algorithm | None = None, **settings: Any) -> Mixture:
        """By default a few plain steps, which two equivalent fits must take identically."""
        if algorithm is None:
            algorithm = self.algorithm(tol=0, max_iter=3)
            if isinstance(algorithm, inference.EM):
                algorithm.accelerate = False
        return Mixture(self.component, self.n_components, inference=algorithm, random_state=0, **settings)

    def with_gaps(self, rows: Any) -> Any:
        """Some rows wholly missing and, if the component allows it, 15% of the other cells."""
        rng = np.random.default_rng(1)  # Not the stream that drew a sample's labels.
        gaps = (rng.random(rows.shape) < 0.15) & (self.bound.lacks("missing") is None)
        gaps[5::50] = True
        modelled = set(self.bound.columns.names) - set(self.covariates)
        gaps[:, [name not in modelled for name in as_table(rows).names]] = False
        return rows.mask(gaps) if isinstance(rows, pd.DataFrame) else np.where(gaps, np.nan, rows)

    def sample(self, fit: Mixture, n_rows: int) -> tuple[Any, np.ndarray]:
        """New rows, at the covariates of ``X`` if there are any."""
        if not self.covariates:
            return fit.sample(n_rows)
        return fit.sample(covariates=_take(self.X, np.arange(n_rows) % len(self.X)))

    def density(self, rows: Any) -> None:
        fit = self.mixture(init=self.partition).fit(rows)
        batch = fit_of(fit).rows(as_table(rows)).whole()
        for name, value in fit.model_.parameters.items():
            _require(
                len(value) == fit.n_components_, f"the parameter {name!r} lacks a first axis of clusters"
            )
        log_density = fit.component_.scorer(fit.model_.parameters)(batch).log_density.numpy()
        complete = ~batch.values.isnan().any(1)
        if complete.any() and not self.covariates:
            direct = fit.component_.log_density(fit.model_.parameters, batch.values[complete])
            assert_allclose(
                direct, log_density[complete], 1e-9, 1e-9, err_msg="log_density and scorer differ"
            )
        assert_allclose(
            log_density[batch.values.isnan().all(1)], 0, atol=1e-9, err_msg="an empty row has density 1"
        )
        if self.reference is not None:
            encoding = fit_of(fit).encoding
            values = encoding.encode(as_table(rows).matching(encoding, "the mixture").source)
            expected = self.reference(fit.parameters_, values)
            assert_allclose(log_density, expected, 1e-8, 1e-8, err_msg="it differs from the reference")
        joint = log_density + np.log(fit.weights_)
        assert_allclose(fit.score_samples(rows), special.logsumexp(joint, 1), 1e-10, 1e-10)
        assert_allclose(fit.predict_proba(rows), special.softmax(joint, 1), atol=1e-9)
        assert_allclose(fit.log_likelihood_, special.logsumexp(joint, 1).sum(), 1e-10)

    def ascent(self, rows: Any) -> None:
        algorithms: list[inference.Algorithm] = [inference.CEM()]
        if self.bound.lacks("soft") is None:
            kinds = (inference.EM, inference.AECM)[: len(self.bound.cycles())]
            algorithms += [kind(accelerate=fast) for kind in kinds for fast in (False, True)]
        # A third of the rows start in a wrong cluster, so that there is a long way to climb.
        start = (self.partition + (np.arange(len(rows)) % 3 == 0)) % self.n_components
        problem = self.mixture(init=start).prepare(rows)
        for algorithm in algorithms:
            state = algorithm.init(problem)
            for step in range(_STEPS // 2 if getattr(algorithm, "accelerate", False) else _STEPS):
                before, state = state.objective, algorithm.step(problem, state)
                message = f"step {step + 1} of {algorithm!r} went from {before} to {state.objective}"
                _require(state.objective >= before - 1e-9 * abs(before), message)

    def same_fit(self, first: Mixture, second: Mixture, rows: Any) -> None:
        # A numerical M-step stops at its own tolerance, which rounding can tip either way.
        tolerance = 1e-7 if self.bound.lacks("additive") is None else 1e-4
        assert_allclose(first.log_likelihood_, second.log_likelihood_, tolerance)
        assert_allclose(first.score_samples(rows), second.score_samples(rows), 10 * tolerance, 10 * tolerance)
        _require(first.n_parameters_ == second.n_parameters_, "the parameter counts differ")

    def weights(self, rows: Any) -> None:
        weights = np.random.default_rng(0).choice([0, 1, 2], len(rows), p=[0.1, 0.5, 0.4])
        repeats = np.repeat(np.arange(len(rows)), weights)
        weighted = self.mixture(init=self.partition).fit(rows, sample_weight=weights)
        repeated = self.mixture(init=self.partition[repeats]).fit(_take(rows, repeats))
        self.same_fit(weighted, repeated, rows)
        assert_allclose(weighted.bic(rows, weights), repeated.bic(_take(rows, repeats)), 1e-4)

    def blocks(self, rows: Any) -> None:
        sizes = (len(rows) // 3 - 1, len(rows))
        small, large = (self.mixture(init=self.partition, block_size=size).fit(rows) for size in sizes)
        self.same_fit(small, large, rows)

    def seeds(self, rows: Any) -> None:
        before = torch.random.get_rng_state()
        first, second = (self.mixture(n_init=2).fit(rows) for _ in range(2))
        for name, value in first.parameters_.items():
            assert_array_equal(value, second.parameters_[name])
        if self.bound.lacks("sample") is None:
            drawn = [pd.DataFrame(self.sample(fit, 9)[0]) for fit in (first, second)]
            _require(drawn[0].equals(drawn[1]), "samples differ")
        _require(torch.equal(before, torch.random.get_rng_state()), "PyTorch's global generator was used")

    def files(self, rows: Any) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self.truth.save(Path(folder) / "model.mixmod")
            loaded = load(Path(folder) / "model.mixmod")
        assert_array_equal(loaded.predict_proba(rows), self.truth.predict_proba(rows))
        assert_array_equal(loaded.score_samples(rows), self.truth.score_samples(rows))
        _require(loaded.summary() == self.truth.summary(), "the summaries differ")

    def imputation(self, rows: Any) -> None:
        if self.bound.lacks("sample") is not None:
            return
        observed = ~np.asarray(pd.isna(rows))
        for filled in (self.truth.impute(rows), *self.truth.impute(rows, n_draws=1)):
            _require(not np.asarray(pd.isna(filled)).any(), "a cell is still missing")
            assert_array_equal(np.asarray(filled)[observed], np.asarray(rows)[observed])

    def recovery(self, _: Any) -> None:
        """By Wilks' theorem, twice a correct fit's gain over the truth is χ² in the parameter count.

        A poor M-step gains too little, and a sampler that disagrees with the density too much.
        """
        sample, labels = self.sample(self.truth, _RECOVERY_ROWS)
        # Hard assignment is biased by design, so it is given the labels.
        known = labels if self.algorithm is inference.CEM else None
        for rows in (sample, self.with_gaps(sample)):
            fit = self.mixture(self.algorithm(tol=1e-5, max_iter=50), init=labels).fit(rows, labels=known)
            problem = fit.prepare(rows, labels=known)
            gain = 2 * (problem.expect(fit.model_).objective - problem.expect(self.truth.model_).objective)
            most = stats.chi2.isf(_SURPRISE, fit.n_parameters_)
            _require(
                -0.1 < gain < most, f"twice the gain over the truth is {gain:.1f}, not from 0 to {most:.1f}"
            )
            # A regression's means are at the average covariates, which only the bound component knows.
            means = (
                self.truth.component_.means(fit.model_.parameters).numpy() if self.covariates else fit.means_
            )
            error = np.abs(means - self.truth.means_) / fit.component_.columns.std.numpy()
            limit = 8 / np.sqrt(_RECOVERY_ROWS * self.truth.weights_[:, None])
            _require(not (error > limit).any(), "the means are not those that generated the sample")
