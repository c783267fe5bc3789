"""What a Pyro function models, reads and estimates, found by calling it on a few made-up rows."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmod._core.functions import name_of
from mixmod.extend import listing
from mixmod.models._program.running import Observed, Program, Trace, isolated, run, unconstraining

#: Two unusual numbers of rows. A shape that follows them belongs to the rows.
SIZES = (43, 37)


class _NoColumn(KeyError):
    pass


class TrialRows(Mapping[Any, Tensor]):
    """Columns of zeros and ones, which serve as counts and as codes, in a pattern that tells them apart.

    Args:
        names: the columns that there are.
        size: the number of rows.
        is_open: whether to make up any other column that is asked for.
    """

    def __init__(self, names: Sequence[Any], size: int, is_open: bool = True) -> None:
        self.names, self.size, self.is_open = names, size, is_open
        #: The columns that have been asked for.
        self.read: dict[Any, Tensor] = {}

    def __getitem__(self, name: Any) -> Tensor:
        if not self.is_open and name not in self.names:
            raise _NoColumn(name)
        pattern = np.random.default_rng(zlib.crc32(str(name).encode())).random(self.size) < 0.5
        return self.read.setdefault(name, torch.as_tensor(pattern).double()).clone()

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Outline:
    """The roles of the columns.

    Attributes:
        sites: the columns that each observed site models.
        covariates: the other columns that the function reads.
        trace: the call that showed them.
    """

    sites: dict[str, tuple[Any, ...]]
    covariates: list[Any]
    trace: Trace

    @property
    def modelled(self) -> list[Any]:
        return [name for names in self.sites.values() for name in names]


def outline(function: Program, names: Sequence[Any], is_open: bool = False) -> Outline:
    """Read a function's structure, and refuse one that is not a density for each row."""
    if not callable(function) or isinstance(function, torch.nn.Module | type):
        raise TypeError(f"FromModel takes a function of the rows, such as def line(rows), not {function!r}")
    rows, fewer = (TrialRows(names, size, is_open) for size in SIZES)
    trace, other, title = _tried(function, rows), _tried(function, fewer), name_of(function)
    for name, site in trace.unknown.items():
        if name not in other.unknown or site.value.shape != other.unknown[name].value.shape:
            raise ValueError(
                f"the site {name!r} of {title} is latent for each row, but FromModel needs each row's "
                "density given the cluster's parameters alone; integrate it out (a Poisson with a gamma rate "
                "is a GammaPoisson), move it out of the plate of rows, or observe it"
            )
    for name, site in trace.unknown.items():
        if site.domain.is_discrete:
            raise ValueError(
                f"the site {name!r} of {title} is discrete, so it has no gradient; sum it out, or let the "
                "mixture's clusters stand for it"
            )
        if "$$$" in name:
            raise ValueError(
                f"{title} uses pyro.module, whose weights the clusters would share; use pyro.param"
            )
    if not trace.observed or not trace.unknown:
        lack = "pyro.sample(..., obs=rows[name])" if trace.unknown else "pyro.param or unobserved pyro.sample"
        raise ValueError(f"{title} has no {lack} site, so there is nothing to fit; add one")
    sites = {name: _columns_of(title, name, site, rows) for name, site in trace.observed.items()}
    modelled = [column for columns in sites.values() for column in columns]
    if twice := [column for index, column in enumerate(modelled) if column in modelled[:index]]:
        raise ValueError(f"{title} observes column(s) {listing(twice)} twice; give each column one site")
    return Outline(sites, [name for name in names if name in rows.read and name not in modelled], trace)


def _tried(function: Program, rows: TrialRows) -> Trace:
    try:
        with isolated():
            return run(function, rows)
    except _NoColumn as error:
        raise ValueError(
            f"{name_of(function)} reads rows[{error.args[0]!r}], but there is no such column; the columns "
            f"are {listing(rows, 10)}"
        ) from None
    except Exception as error:
        raise ValueError(
            f"{name_of(function)} failed on {rows.size} trial rows of zeros and ones: {error}. It must take "
            "any number of rows, as one float tensor for each column, and have no latent site for each row"
        ) from error


def _columns_of(title: str, name: str, site: Observed, rows: TrialRows) -> tuple[Any, ...]:
    """The columns whose patterns a site's value shows."""
    value, found = torch.as_tensor(site.value), []
    if value.dim() in (1, 2) and len(value) == rows.size:
        for cells in value.detach().double().reshape(rows.size, -1).T:
            found.append([column for column, own in rows.read.items() if torch.equal(cells, own)])
    if not found or not all(found):
        raise ValueError(
            f"the site {name!r} of {title} must observe a column as it is, as in obs=rows['y'], or several "
            "stacked along the last axis. Put a transformation in the distribution (LogNormal for a "
            "logarithm) or in the data, and a pyro.factor in a distribution of its own"
        )
    try:
        with isolated():
            shape = tuple(site.log_density().shape)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"the site {name!r} of {title} cannot score {rows.size} trial rows: {error}"
        ) from error
    if shape not in ((rows.size,), tuple(value.shape)):
        raise ValueError(
            f"the site {name!r} of {title} gives {rows.size} rows a density of shape {shape}, not one for "
            "each row; check how its arguments broadcast"
        )
    return tuple(columns[0] for columns in found)


def arbitrary_values(trace: Trace, phase: float = 0.0) -> dict[str, Tensor]:
    """A value for each unknown site that depends on its name alone, and hides no term as zero would."""
    values = {}
    for name, site in trace.unknown.items():
        transform = unconstraining(site.domain)
        shape = torch.Size(transform.inverse_shape(site.value.shape))
        angles = torch.arange(shape.numel()).to(site.value) + zlib.crc32(name.encode()) % 1000 + phase
        values[name] = transform(0.3 + 0.2 * angles.sin().reshape(shape))
    return values


def fingerprint(function: Program) -> dict[str, np.ndarray] | None:
    """Its log densities on trial rows, by which a model file knows it. None if it needs the real columns."""
    rows = TrialRows((), SIZES[0])
    try:
        with isolated(), torch.no_grad():
            trace = run(function, rows, arbitrary_values(run(function, rows)))
            return {name: site.log_density().cpu().numpy() for name, site in trace.observed.items()}
    except Exception:  # The user's code may raise anything.
        return None
