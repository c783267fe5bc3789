"""Volume and shape: the M-step along given axes, which every structure ends with.

Along its axes a cluster has variances λₖ·aₖ, where the volume λₖ is their geometric mean. Two
letters say whether volume and shape are Equal across clusters, Variable, or the Identity.
"""

import torch
from torch import Tensor

from mixmod.models._covariance.moments import TINY

#: Alternating M-steps stop when no volume moves by more than this share, or after so many rounds.
INNER_TOLERANCE = 1e-9
INNER_ROUNDS = 20


def count_shape_parameters(letters: str, n_components: int, n_columns: int) -> int:
    copies = {"I": 0, "E": 1, "V": n_components}
    return copies[letters[0]] + copies[letters[1]] * (n_columns - 1)


def has_separate_variances(letters: str, fixed: Tensor) -> bool:
    """Whether the variances (K, d) that are NaN in ``fixed`` share nothing with the known ones."""
    unknown = fixed.isnan()
    tied_axes = {"VV": (), "VI": (1,), "EE": (0,)}.get(letters, (0, 1))
    return all(bool((unknown.all(axis) == unknown.any(axis)).all()) for axis in tied_axes)


def geometric_mean(variances: Tensor) -> Tensor:
    return variances.log().mean(-1, keepdim=True).exp()


def fit_variances(
    letters: str, spreads: Tensor, counts: Tensor, floor: Tensor, previous: Tensor | None
) -> Tensor:
    """The likeliest variances (K, d) given each cluster's mean squared deviations along its axes."""
    shares = counts / (counts.sum() + TINY)
    if letters[1] == "I":
        spreads, floor = spreads.mean(1, keepdim=True).expand_as(spreads), floor.min()
    if letters in ("EI", "EE"):
        return torch.maximum(shares @ spreads, floor).repeat(len(counts), 1)
    spreads = torch.maximum(spreads, floor)
    if letters in ("VI", "VV"):
        return spreads
    if letters == "EV":
        volumes = geometric_mean(spreads)
        return (shares @ volumes) * spreads / volumes
    # VE has no closed form. Starting from the last volumes, every round gains.
    volumes = geometric_mean(spreads if previous is None else previous)
    for _ in range(INNER_ROUNDS):
        shape = shares @ (spreads / volumes)
        before, volumes = volumes, (spreads / shape).mean(1, keepdim=True)
        if float((volumes / before - 1).abs().max()) < INNER_TOLERANCE:
            break
    return volumes * shape
