"""Default priors of the Gaussian and the t. Sites are in the data's units, and priors follow its scale.

A covariance is put together as its name says, from volume, shape and orientation. A site has the K
clusters first if its letter is V, and no such axis if it is E.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor
from torch.distributions import Distribution, Gamma, LogNormal, Normal

from mixmod._core.tensors import split_root, uniform_correlations
from mixmod.extend import Parameters, Prior
from mixmod.models._covariance.block_diagonal import Blocks
from mixmod.models._covariance.eigen import Dense, Diagonal
from mixmod.models._covariance.factors import LowRank
from mixmod.models._covariance.shapes import geometric_mean
from mixmod.models._covariance.structure import Structure

_MEAN_SPREAD = 2.5  # In standard deviations of the column.
_LOG_SPREAD = 1.5  # Two deviations of a scale's prior are a factor of 20.


def why_no_prior(structure: Structure) -> str | None:
    """Why the component's covariance has no default prior, or None if it has one."""
    parts = structure.parts if isinstance(structure, Blocks) else [structure]
    if isinstance(parts[0], Diagonal | Dense | LowRank):
        return None
    return f"there is no prior over a {structure.label()}; use SEM, or bootstrap an EM fit"


def elliptical_prior(structure: Structure, parameters: Parameters, df: str | float = "free") -> Prior:
    """The prior for parameters shaped like these."""
    if reason := why_no_prior(structure):
        raise ValueError(reason)
    columns = structure.columns
    reach = torch.maximum(_MEAN_SPREAD * columns.std, (columns.maximum - columns.minimum) / 2)
    means = Normal(columns.mean.expand_as(parameters["means"]), reach, validate_args=False)
    parts = [Prior.direct("means", means), _covariance(structure, parameters)]
    if "df" in parameters:
        parts.append(_df(df, parameters["df"]))
    return Prior.joined(*parts)


def conjugate_over_sites(prior: Prior, structure: Structure, log_prior: Callable[[Parameters], Any]) -> Prior:
    """The sites of the default ``prior``, with the density that ``log_prior`` has over the parameters.

    A change of variables through the invariant measure, dΣ / |Σ|^((d + 1) / 2), suits every structure:
    that is flat in log scales and shapes. Angles and ``df`` keep their default priors.
    """

    def log_density(sites: Parameters) -> Tensor:
        parameters = prior.to_parameters(sites)
        total = log_prior(parameters)
        for wishart, spreads in structure.spreads(parameters):
            log_volumes = spreads.log() if spreads.dim() == 2 else spreads.logdet()
            total = total + wishart.copies(len(spreads)) * (wishart.size + 1) / 2 * log_volumes.sum()
        for name, value in sites.items():
            if name.startswith("scales"):
                total = total - value.log().sum()
            elif name.startswith("correlations"):
                total = total - (value.shape[-1] + 1) * value.diagonal(dim1=-2, dim2=-1).log().sum()
            if not name.startswith(("means", "scales", "shapes", "loadings")):
                total = total + prior.sites[name].log_prob(value).sum()
        return total

    return prior.with_density(log_density)


def _covariance(structure: Structure, parameters: Parameters) -> Prior:
    n_components, columns, floor = len(parameters["means"]), structure.columns, structure.floor
    if isinstance(structure, Blocks):
        groups = enumerate(structure.each(parameters))
        return Prior.joined(*(_suffixed(_covariance(*group), f"_{number}") for number, group in groups))
    if isinstance(structure, Diagonal):
        return _variances("variances", structure.name[:2], n_components, columns.scale, floor)
    if isinstance(structure, LowRank):
        noise = _variances("noise", structure.noise, n_components, columns.scale, floor)
        return Prior.joined(noise, _loadings(parameters["loadings"], structure))
    assert isinstance(structure, Dense)
    if structure.name[1] == structure.name[2]:
        return _correlated(structure, n_components)
    return _rotated(structure, parameters)


def _suffixed(prior: Prior, suffix: str) -> Prior:
    """One group's prior, under the names that its sites and parameters have among all groups."""

    def outer(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name + suffix: value for name, value in values.items()}

    def inner(values: Parameters) -> Parameters:
        return {name.removesuffix(suffix): value for name, value in values.items() if name.endswith(suffix)}

    return Prior(
        outer(prior.sites),
        lambda sites: outer(prior.to_parameters(inner(sites))),
        lambda fit: outer(prior.to_sites(inner(fit))),
    )


def _axis(letter: str, n_components: int) -> tuple[int, ...]:
    return (n_components,) if letter == "V" else ()


def _own(letter: str, values: Tensor) -> Tensor:
    """Each cluster's values, or the one copy of those that are shared."""
    return values if letter == "V" else values[0]


def _above(variances: Tensor, floor: Tensor) -> Tensor:
    """A smooth maximum. Without it, tied values would draw a variance all the way to zero."""
    return torch.hypot(variances, floor)


def _scales(letters: str, n_components: int, typical: Tensor) -> Prior:
    """Over ``"scales"`` (K, d): standard deviations, near ``typical`` (d,), with this volume and shape."""
    volume, shape, d = letters[0], letters[1], len(typical)

    def log_normal(centre: Tensor) -> LogNormal:
        centre = centre.log().expand((*_axis(volume, n_components), *centre.shape))
        return LogNormal(centre, _LOG_SPREAD, validate_args=False)

    if shape == volume:
        return Prior(
            {"scales": log_normal(typical)},
            lambda sites: {"scales": sites["scales"].expand(n_components, d)},
            lambda fit: {"scales": _own(volume, fit["scales"])},
        )
    if shape == "I" or d == 1:
        return Prior(
            {"scales": log_normal(geometric_mean(typical)[0])},
            lambda sites: {"scales": sites["scales"][..., None].expand(n_components, d)},
            lambda fit: {"scales": _own(volume, fit["scales"][:, 0])},
        )
    # A shape's logarithms sum to zero, so it has d - 1 coordinates: contrasts between the axes.
    contrasts = torch.as_tensor(linalg.helmert(d)).to(typical)
    centre = (contrasts @ typical.log()).expand(*_axis(shape, n_components), d - 1)

    def to_scales(sites: Parameters) -> Parameters:
        return {"scales": sites["scales"][..., None] * (sites["shapes"] @ contrasts).exp()}

    def to_sites(fit: Parameters) -> Parameters:
        volumes, shapes = geometric_mean(fit["scales"])[:, 0], fit["scales"].log() @ contrasts.T
        return {"scales": _own(volume, volumes), "shapes": _own(shape, shapes)}

    shapes = Normal(centre, _LOG_SPREAD, validate_args=False)
    return Prior({"scales": log_normal(geometric_mean(typical)[0]), "shapes": shapes}, to_scales, to_sites)


def _variances(name: str, letters: str, n_components: int, typical: Tensor, floor: Tensor) -> Prior:
    scales = _scales(letters, n_components, typical)
    floor = floor.min() if letters[1] == "I" else floor
    return Prior(
        scales.sites,
        lambda sites: {name: _above(scales.to_parameters(sites)["scales"].square(), floor)},
        lambda fit: scales.to_sites({"scales": fit[name].sqrt()}),
    )


def _correlated(structure: Dense, n_components: int) -> Prior:
    """EEE, VEE, EVV and VVV, where shape and orientation go together: scales and correlations."""
    volume, letter, floor = structure.name[0], structure.name[2], structure.floor
    scales, d = _scales(structure.name[:2], n_components, structure.columns.scale), len(floor)
    if d == 1:
        correlations: dict[str, Distribution] = {}
    else:
        correlations = {"correlations": uniform_correlations(floor, _axis(letter, n_components), d)}

    def size(factors: Tensor) -> Tensor:
        """Where the volume is a site of its own, the correlations must not change it."""
        return geometric_mean(factors.diagonal(dim1=-2, dim2=-1))

    def to_parameters(sites: Parameters) -> Parameters:
        factors = sites["correlations"] if d > 1 else floor.new_ones(1, 1)
        deviations = scales.to_parameters(sites)["scales"]
        roots = (deviations if volume == letter else deviations / size(factors))[..., None] * factors
        # Each column's variance given the earlier ones is the part that collinearity takes to zero.
        rest = roots.diagonal(dim1=1, dim2=2).square()
        return {"covariances": roots @ roots.mT + torch.diag_embed(_above(rest, floor) - rest)}

    def to_sites(fit: Parameters) -> Parameters:
        deviations, factors = split_root(torch.linalg.cholesky(fit["covariances"]))
        sites = scales.to_sites({"scales": deviations if volume == letter else deviations * size(factors)})
        return sites | {name: _own(letter, factors) for name in correlations}

    return Prior({**scales.sites, **correlations}, to_parameters, to_sites)


def _rotated(structure: Dense, parameters: Parameters) -> Prior:
    """EVE, VVE, EEV and VEV: scales along axes, which are the fit's own turned through ``angles``.

    An axis repeats itself every π, so a deviation of one radian leaves it almost free.
    """
    letter, floor = structure.name[2], structure.floor.min()

    def axes_of(fit: Parameters) -> Tensor:
        return fit["axes"] if letter == "E" else torch.linalg.eigh(fit["covariances"]).eigenvectors

    reference = axes_of(parameters)
    n_components, d, _ = reference.shape
    typical = (structure.columns.scale.square() @ reference.square()).log().mean(0).div(2).exp()
    scales = _scales(structure.name[:2], n_components, typical)
    rows, columns = torch.triu_indices(d, d, 1, device=reference.device)
    zeros = reference.new_zeros(*_axis(letter, n_components), len(rows))
    angles = {"angles": Normal(zeros, 1.0, validate_args=False)} if d > 1 else {}

    def to_parameters(sites: Parameters) -> Parameters:
        upper = zeros.new_zeros(*zeros.shape[:-1], d, d)
        upper[..., rows, columns] = sites.get("angles", zeros)
        axes = reference @ torch.linalg.matrix_exp(upper - upper.mT)
        variances = _above(scales.to_parameters(sites)["scales"].square(), floor)
        covariances = (axes * variances[:, None]) @ axes.mT
        return {"covariances": (covariances + covariances.mT) / 2} | ({"axes": axes} if letter == "E" else {})

    def to_sites(fit: Parameters) -> Parameters:
        axes = axes_of(fit)
        variances = (axes.mT @ fit["covariances"] @ axes).diagonal(dim1=1, dim2=2)
        sites = scales.to_sites({"scales": variances.clamp(min=floor).sqrt()})
        turns = np.stack([_logarithm(turn) for turn in (reference.mT @ axes).cpu().numpy()])
        return sites | {
            name: _own(letter, torch.as_tensor(turns).to(axes)[:, rows, columns]) for name in angles
        }

    return Prior({**scales.sites, **angles}, to_parameters, to_sites)


def _logarithm(turn: np.ndarray) -> np.ndarray:
    """The skew matrix of a rotation with the axes of the orthogonal ``turn``, up to their signs."""
    turn = turn * np.where(turn.diagonal() < 0, -1, 1)
    if np.linalg.det(turn) < 0:
        turn[:, turn.diagonal().argmin()] *= -1
    return linalg.logm(turn).real


def _loadings(loadings: Tensor, structure: LowRank) -> Prior:
    """Normal loadings, whose rotation is fixed by q anchor columns that load in a triangle.

    Left free, the rotation would spread the posterior round a ring, which no Gaussian guide fits and
    a sampler crawls along. The anchors are the columns that show the fit's factors most distinctly.
    The site's entries above the triangle are not used. Fixed loadings take the place of anchors.
    """
    letter, (n_components, _, q), std = (
        "E" if structure.shared else "V",
        loadings.shape,
        structure.columns.std,
    )
    site = Normal(torch.zeros_like(_own(letter, loadings)), std[:, None], validate_args=False)
    if structure.fixed_loadings is not None:
        return Prior(
            {"loadings": site},
            lambda sites: {"loadings": sites["loadings"].expand_as(loadings)},
            lambda fit: {"loadings": _own(letter, fit["loadings"])},
        )
    standardised = (loadings / std[:, None]).mT.cpu().numpy()
    pivots = np.stack([linalg.qr(own, mode="r", pivoting=True)[1][:q] for own in standardised])
    anchors = torch.as_tensor(pivots, device=loadings.device).long()[..., None].expand(-1, -1, q)
    used = torch.ones_like(loadings).scatter(1, anchors, loadings.new_ones(n_components, q, q).tril())

    def to_sites(fit: Parameters) -> Parameters:
        rotations = torch.linalg.qr(fit["loadings"].gather(1, anchors).mT).Q
        return {"loadings": _own(letter, fit["loadings"] @ rotations)}

    return Prior({"loadings": site}, lambda sites: {"loadings": sites["loadings"] * used}, to_sites)


def _df(setting: str | float, df: Tensor) -> Prior:
    """Gamma of shape 2 and mean 20, which reaches from very heavy tails to nearly Gaussian ones."""
    if not isinstance(setting, str):
        return Prior({}, lambda sites: {"df": torch.full_like(df, setting)}, lambda fit: {})
    letter = "V" if setting == "free" else "E"
    return Prior(
        {"df": Gamma(torch.full_like(_own(letter, df), 2.0), 0.1, validate_args=False)},
        lambda sites: {"df": sites["df"].expand_as(df)},
        lambda fit: {"df": _own(letter, fit["df"])},
    )
