"""The Pyro handler that gives a function its parameters and notes its sites. Importing this imports Pyro."""

from collections.abc import Callable
from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample


class Recorder(Messenger):
    """Hands each message to ``visit``, and hides it from the parameter store and from outer handlers."""

    def __init__(self, visit: Callable[[dict[str, Any]], None]) -> None:
        self.visit = visit

    def _pyro_param(self, message: Any) -> None:
        message["stop"] = True
        self.visit(message)

    def _pyro_sample(self, message: Any) -> None:
        message["stop"] = True
        if site_is_subsample(message):
            if message["fn"].subsample_size not in (None, message["fn"].size):
                raise ValueError(
                    f"the plate {message['name']!r} subsamples, but every row needs a density; leave out "
                    "subsample_size"
                )
        elif not message["infer"].get("_deterministic"):
            self.visit(message)
