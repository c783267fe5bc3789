"""Keeping the caller's PyTorch modes out of a fit or a prediction."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def in_plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Run without autocast, inference mode, or a default device other than the CPU.

    The first would lower the precision, the second forbids the gradients that some M-steps need, and
    the third would put constants on another device than the one that ``device=`` names.
    """

    @wraps(function)
    def plain(*arguments: P.args, **keywords: P.kwargs) -> T:
        with ExitStack() as modes:
            for device in ("cpu", "cuda"):
                if torch.is_autocast_enabled(device):
                    modes.enter_context(torch.autocast(device, enabled=False))
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
            if not torch.empty(0).is_cpu:
                modes.enter_context(torch.device("cpu"))
            return function(*arguments, **keywords)

    return plain
