"""The ranking of a search's candidates as their results come in."""

from typing import Any

import pandas as pd
from sklearn import config_context

from mixmod._core.data.parallel import Outcome
from mixmod.estimators._search.candidates import Trial

CRITERIA = ("bic", "icl", "aic", "held_out")

_STATUSES = ("ok", "degenerate", "failed")
_LEADERS = 6  # How many of the best must have been fitted in full before a search can end.


class Standings:
    """Every candidate's scores so far, and the leader's fit. The others' fits are let go."""

    def __init__(self, criterion: str, settings: list[dict[str, Any]]) -> None:
        self.criterion, self.settings = criterion, settings
        #: The best candidate's position in the grid, and its fit. A full fit beats any screened one.
        self.leader: tuple[int, Outcome[Trial]] | None = None
        self._lead: tuple[Any, ...] = ()
        self._rows: dict[int, dict[str, Any]] = {}

    def enter(self, index: int, outcome: Outcome[Trial]) -> None:
        trial = outcome.value
        message = trial.error or "; ".join(dict.fromkeys(text for text, _ in outcome.warnings))
        self._rows[index] = {
            "status": trial.status,
            **trial.scores,
            "screened": trial.screened,
            "message": message,
        }
        claim = (trial.screened, *self._rank(index))
        if self.leader is not None and self.leader[0] == index:
            self.leader = None
        if trial.status == "ok" and (self.leader is None or claim < self._lead):
            self.leader, self._lead = (index, outcome), claim

    def screened_contenders(self) -> list[int]:
        """Those that still need a full fit: the leaders, and the same with one cluster more or fewer.

        One start can end degenerate or at a poor maximum, which hides a good candidate. Its
        neighbours in the grid give it away.
        """
        order = sorted(self._rows, key=self._rank)
        leaders = [self.settings[index] for index in order[:_LEADERS]]
        everyone = self._rows[order[0]]["status"] != "ok"
        return [
            index
            for index in order
            if self._rows[index]["screened"]
            and (everyone or any(_are_neighbours(self.settings[index], leader) for leader in leaders))
        ]

    def table(self) -> pd.DataFrame:
        order = sorted(self._rows, key=self._rank)
        keys = dict.fromkeys(key for setting in self.settings for key in setting)
        criteria = [name for name in CRITERIA if name != "held_out" or name == self.criterion]
        facts = ["log_likelihood", "n_parameters", "converged", "screened", "message"]
        rows = [{key: _cell(value) for key, value in self.settings[i].items()} | self._rows[i] for i in order]
        results = pd.DataFrame(rows, index=order, columns=[*keys, "status", *criteria, *facts])
        return results.astype({"n_parameters": "Int64"}).assign(converged=results["converged"].eq(True))

    def _rank(self, index: int) -> tuple[int, float, int]:
        row = self._rows[index]
        # Structures that coincide, as with one cluster, differ by rounding. The first listed wins.
        return _STATUSES.index(row["status"]), float(f"{row.get(self.criterion, 0):.10g}"), index


def _are_neighbours(first: dict[str, Any], second: dict[str, Any]) -> bool:
    def agree(key: str) -> bool:
        a, b = first[key], second[key]
        if pd.api.types.is_integer(a) and pd.api.types.is_integer(b):
            return abs(a - b) <= (key == "n_components")
        return a is b or (pd.api.types.is_scalar(a) and pd.api.types.is_scalar(b) and a == b)

    return first.keys() == second.keys() and all(map(agree, first))


def _cell(value: Any) -> Any:
    """A setting as a number or as one line of text. A component is spelt out, defaults included."""
    if value is None or pd.api.types.is_scalar(value):
        return value
    with config_context(print_changed_only=False):
        return " ".join(repr(value).split())
