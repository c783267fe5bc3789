"""Continuing from an earlier fit, and keeping a file to continue from."""

import time
from collections.abc import Callable
from pathlib import Path

from sklearn.base import clone

from mixmod._core.encoding import Encoding
from mixmod._core.posterior import Model
from mixmod._core.problem import Problem
from mixmod._mixture import Mixture
from mixmod._model_file import load

CHECKPOINT_SECONDS = 30.0


def earlier_fit(mixture: Mixture, problem: Problem, encoding: Encoding) -> Mixture | None:
    """The fit to continue from, if `checkpoint` or `warm_start` gives one."""
    path = None if mixture.checkpoint is None else Path(mixture.checkpoint)
    if path is not None and not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write the checkpoint {path}: its folder does not exist")
    if mixture.warm_start and mixture.__sklearn_is_fitted__():
        earlier, source, remedy = mixture, "warm_start: the earlier fit", "set warm_start=False"
    elif path is not None and path.exists():
        earlier, source, remedy = load(path), f"the checkpoint {path}", "delete it or name another file"
    else:
        return None
    if not isinstance(earlier, Mixture) or repr(earlier.component_) != repr(problem.component):
        raise ValueError(f"{source} is of another component; {remedy}")
    if (earlier._encoding.names, earlier._encoding.levels) != (encoding.names, encoding.levels):
        raise ValueError(f"{source} has other columns or levels; {remedy}")
    # A saved fit may have dropped or split clusters, so its request counts as well as its result.
    requested = earlier.n_components_ if earlier is mixture else earlier.n_components
    if problem.n_components not in (earlier.n_components_, requested):
        raise ValueError(
            f"{source} has {earlier.n_components_} clusters, not {problem.n_components}; {remedy}"
        )
    return earlier


def checkpointer(
    mixture: Mixture, keep: Callable[[Mixture, Model, list[float]], Mixture]
) -> Callable[[Model, list[float]], None] | None:
    path, due = mixture.checkpoint, 0.0
    if path is None:
        return None

    def write(model: Model, history: list[float]) -> None:
        nonlocal due
        if time.monotonic() >= due:
            keep(clone(mixture), model, history).save(path)
            due = time.monotonic() + CHECKPOINT_SECONDS

    return write
