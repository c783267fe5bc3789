"""Whether chains agree, and how much they tell: split R-hat and the effective sample size."""

import numpy as np
import torch
from scipy import special, stats

from mixmod.extend import Draws


def chain_diagnostics(draws: Draws, n_chains: int) -> tuple[Draws, Draws]:
    """R-hat and the effective sample size of each entry of each parameter; NaN where it is fixed.

    Chains are halved, so that a drift shows as a disagreement. Draws are replaced by their normal
    scores, so that heavy tails hide nothing (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).
    """
    from pyro.ops.stats import effective_sample_size, gelman_rubin

    r_hats, sizes = {}, {}
    for name, values in draws.items():
        r_hats[name], sizes[name] = np.full((2, *values.shape[1:]), np.nan)
        varying = np.ptp(values, axis=0) > 1e-14 * np.abs(values).max(0)
        if not varying.any():
            continue
        chains = values[:, varying].reshape(n_chains, -1, varying.sum())
        half = chains.shape[1] // 2
        halves = np.concatenate([chains[:, :half], chains[:, -half:]])
        bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
        r_hats[name][varying] = torch.maximum(gelman_rubin(bulk), gelman_rubin(tails)).numpy()
        # Anticorrelated draws can be worth more than their number, but noise must not make that absurd.
        most = len(values) * max(np.log10(len(values)), 1)
        sizes[name][varying] = (
            effective_sample_size(bulk).reciprocal().clamp(min=1 / most).reciprocal().numpy()
        )
    return r_hats, sizes


def _normal_scores(chains: np.ndarray) -> torch.Tensor:
    """(chains, draws, entries): each entry's ranks over all chains, as normal quantiles."""
    ranks = stats.rankdata(chains.reshape(-1, chains.shape[2]), axis=0)
    return torch.as_tensor(special.ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(chains.shape))
