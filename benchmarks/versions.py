"""The same work under this checkout of mixmod and under an earlier one, each in a process of its own.

The work below uses only names that both versions have.
"""

import io
import os
import pickle
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RELEASED = "051cb07"

#: On one thread the processor's time will do, and other work on the machine disturbs it less.
clock = time.thread_time if os.environ.get("OMP_NUM_THREADS") == "1" else time.perf_counter


@contextmanager
def checkout(given: Path | None) -> Iterator[Path]:
    """The given folder, or a temporary one that holds the released commit."""
    if given is not None:
        if not (given / "mixmod/__init__.py").is_file():
            raise SystemExit(f"{given} is not a checkout of mixmod")
        yield given.resolve()
        return
    archive = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git cannot give commit {RELEASED}; pass a checkout of it as --released")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


class Version:
    """A process that has imported mixmod from ``folder``. Calling it runs a function below there."""

    def __init__(self, folder: Path) -> None:
        self.process = subprocess.Popen(
            [sys.executable, __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": str(folder)},
        )
        if Path(self("home")) != folder / "mixmod":
            raise SystemExit(f"mixmod was not imported from {folder}")

    def __call__(self, name: str, *arguments: Any) -> Any:
        assert self.process.stdin is not None and self.process.stdout is not None
        pickle.dump((name, arguments), self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def close(self) -> None:
        self.process.communicate()


def home() -> str:
    from mixmod import Mixture  # noqa: F401  (Nothing that is timed should pay for the import.)

    return sys.modules["mixmod"].__path__[0]


def mixture(kind: str, start: np.ndarray) -> Any:
    """``kind`` names a covariance, or is one of three others.

    "q=8" is 8 factors, "blocks=12×4" is 4 blocks of 12 columns, and "process=0,5,15" a process at 3 times.
    """
    from mixmod import Mixture
    from mixmod.models import BlockDiagonal, FactorAnalyser, Gaussian, GaussianProcess

    name, _, number = kind.partition("=")
    if name == "q":
        component = FactorAnalyser(int(number))
    elif name == "blocks":
        component = Gaussian(BlockDiagonal.independent_bands(*map(int, number.split("×"))))
    elif name == "process":
        component = GaussianProcess([*map(float, number.split(","))])
    else:
        component = Gaussian(name)
    return Mixture(component, start.max() + 1, init=start)


def steps(mixture: Any, X: np.ndarray, count: int) -> tuple[list[float], float]:
    """The seconds of each of some plain iterations, after two that are not timed, and the last likelihood."""
    from threadpoolctl import threadpool_limits

    from mixmod import inference

    problem, times = mixture.prepare(X), []
    algorithm = getattr(inference, problem.component.default_inference)(accelerate=False)
    with threadpool_limits(1, "blas"):  # As in a fit.
        state = algorithm.init(problem)
        for _ in range(2 + count):
            began = clock()
            state = algorithm.step(problem, state)
            times.append(clock() - began)
    return times[2:], state.objective


def iteration(kind: str, X: np.ndarray, start: np.ndarray, count: int) -> tuple[float, float]:
    times, likelihood = steps(mixture(kind, start), X, count)
    return float(np.median(times)), likelihood


def gradient(kind: str, X: np.ndarray, start: np.ndarray, count: int) -> tuple[float, float]:
    """The median seconds of a pass for the gradient of a likelihood with equal weights, and its value."""
    import torch

    from mixmod import Batch

    problem, times = mixture(kind, start).prepare(X), []
    leaves = {name: value.requires_grad_() for name, value in problem.starts()[0].parameters.items()}
    blocks = [Batch(rows) for rows in torch.from_numpy(X).split(8192)]
    for _ in range(count):
        began, likelihood = clock(), 0.0
        for block in blocks:
            share = problem.component.scorer(leaves)(block).log_density.logsumexp(1).sum()
            share.backward()
            likelihood += share.item()
        times.append(clock() - began)
    return float(np.median(times)), likelihood


def fit(kind: str, X: np.ndarray, start: np.ndarray, _: int) -> tuple[float, float]:
    """The seconds of a default fit from this start, and its likelihood."""
    began = clock()
    likelihood = mixture(kind, start).fit(X).log_likelihood_
    return clock() - began, likelihood


def peak_megabytes() -> float:
    """This process's own. On Linux, ``ru_maxrss`` starts at the peak of the process that started it."""
    if sys.platform == "linux":
        status = Path("/proc/self/status").read_text(encoding="utf-8")
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
        sys.stdout.flush()
