"""Other libraries, started from a given partition. Each runs so many iterations and returns its scorer."""

from collections.abc import Callable

import numpy as np
import torch

Scorer = Callable[[], float]


def moments(X: np.ndarray, partition: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and covariances of a partition."""
    groups = [X[partition == cluster] for cluster in range(partition.max() + 1)]
    return (
        np.array([len(rows) / len(X) for rows in groups]),
        np.stack([rows.mean(0) for rows in groups]),
        np.stack([np.cov(rows.T, bias=True) for rows in groups]),
    )


def scikit_learn(X: np.ndarray, partition: np.ndarray, covariance: str = "full") -> Callable[..., Scorer]:
    from sklearn.mixture import GaussianMixture

    weights, means, covariances = moments(X, partition)
    precisions = np.linalg.inv(covariances) if covariance == "full" else 1 / covariances.diagonal(0, 1, 2)
    start = {"weights_init": weights, "means_init": means, "precisions_init": precisions}

    def run(iterations: int) -> Scorer:
        settings = {"covariance_type": covariance, "tol": 0, "reg_covar": 0, "max_iter": iterations}
        fit = GaussianMixture(len(weights), init_params="random_from_data", **settings, **start).fit(X)
        return lambda: fit.score(X) * len(X)

    return run


def scikit_learn_until(X: np.ndarray, partition: np.ndarray, target: float, most: int) -> tuple[int, float]:
    """Iterate until the log-likelihood reaches ``target``; the iterations used and the value reached."""
    from sklearn.mixture import GaussianMixture

    class Stopping(GaussianMixture):
        def _e_step(self, X, **arguments):
            result = super()._e_step(X, **arguments)
            values.append(result[0] * len(X))
            if values[-1] >= target:
                raise StopIteration
            return result

    values: list[float] = []
    weights, means, covariances = moments(X, partition)
    start = {"weights_init": weights, "means_init": means, "precisions_init": np.linalg.inv(covariances)}
    try:
        Stopping(
            len(weights), init_params="random_from_data", tol=0, reg_covar=0, max_iter=most, **start
        ).fit(X)
    except StopIteration:
        return len(values) - 1, values[-1]
    return most, values[-1]


def pomegranate(X: np.ndarray, partition: np.ndarray) -> Callable[[int], Scorer]:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    rows, start = torch.from_numpy(X), moments(X, partition)

    def run(iterations: int) -> Scorer:
        weights, means, covariances = (torch.tensor(part) for part in start)
        clusters = [Normal(mean, covariance) for mean, covariance in zip(means, covariances, strict=True)]
        fit = GeneralMixtureModel(clusters, weights, max_iter=iterations, tol=-np.inf).double().fit(rows)
        return lambda: float(fit.log_probability(rows).sum())

    return run


def studenttmixture(X: np.ndarray, partition: np.ndarray, df: float, fixed: bool) -> Callable[[int], Scorer]:
    from scipy import special, stats
    from studenttmixture import EMStudentMixture

    weights, means, covariances = moments(X, partition)

    def run(iterations: int) -> Scorer:
        fit = EMStudentMixture(len(weights), 1e-300, 1e-300, iterations, df=df, fixed_df=fixed)
        scales, roots = (
            np.moveaxis(part, 0, -1).copy() for part in (covariances, np.linalg.cholesky(covariances))
        )
        fit.initialize_params = lambda *_: (means.copy(), scales, weights.copy(), roots)
        # Its fit method keeps nothing from a run that has not converged.
        _, _, locations, scales, shares, dfs, _ = fit.fitting_restart(X, 0)

        def score() -> float:
            laws = (stats.multivariate_t(locations[k], scales[..., k], dfs[k]) for k in range(len(shares)))
            return special.logsumexp(np.stack([law.logpdf(X) for law in laws], 1) + np.log(shares), 1).sum()

        return score

    return run


def stepmix(X: np.ndarray, partition: np.ndarray, n_continuous: int) -> Callable[[int], Scorer]:
    from stepmix.stepmix import StepMix

    indicators = np.eye(partition.max() + 1)[partition]

    class Started(StepMix):
        def _initialize_parameters(self, X, random_state):
            super()._initialize_parameters(X, random_state)
            self._m_step(X, indicators, sample_weight=np.ones(len(X)))

    columns = {
        "numbers": {"model": "gaussian_diag_nan", "n_columns": n_continuous},
        "levels": {"model": "categorical_nan", "n_columns": X.shape[1] - n_continuous},
    }

    def run(iterations: int) -> Scorer:
        settings = {"abs_tol": 0, "max_iter": iterations, "progress_bar": 0, "random_state": 0}
        fit = Started(indicators.shape[1], measurement=columns, **settings).fit(X)
        return lambda: fit.score(X) * len(X)

    return run
