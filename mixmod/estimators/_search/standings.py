"""The ranking of a search's candidates as their results come in."""

from typing import Any

import pandas as pd
from sklearn import config_context

from mixmod._core.data.parallel import Outcome
from mixmod._core.errors import Advice, Option, listing
from mixmod.estimators._search.candidates import PENALISED, Discarded, Trial

CRITERIA = (*PENALISED, "held_out")

_STATUSES = ("ok", "degenerate", "failed")
_TIE = 0.01  # A fit with an empty or a duplicate cluster may be the winner itself, run a little further.
_LEADERS = 6  # How many of the best must have been fitted in full before a search can end.
_REMEDIES = Advice(
    "If such a cluster is real, keep it: ",
    Option("priors", "conjugate"),
    " steadies one of few rows, a PointMass in a Sum takes a repeated value, and a lower floor= on the "
    "component admits a narrow one",
)


class Standings:
    """Every candidate's scores so far, and the leader's fit. The others' fits are let go."""

    def __init__(self, criterion: str, settings: list[dict[str, Any]]) -> None:
        self.criterion, self.settings = criterion, settings
        #: The best candidate's position in the grid, and its fit. A full fit beats any screened one.
        self.leader: tuple[int, Outcome[Trial]] | None = None
        self._lead: tuple[Any, ...] = ()
        self._rows: dict[int, dict[str, Any]] = {}
        self._discarded: dict[int, Discarded] = {}
        self._errors: dict[int, str] = {}
        self._modelled: dict[int, frozenset[Any]] = {}

    def enter(self, index: int, outcome: Outcome[Trial]) -> None:
        trial = outcome.value
        message = trial.error or "; ".join(dict.fromkeys(text for text, _ in outcome.warnings))
        self._rows[index] = {
            "status": trial.status,
            **trial.scores,
            "screened": trial.screened,
            "message": message,
        }
        self._discarded.pop(index, None)
        self._errors.pop(index, None)
        if trial.discarded is not None:
            self._discarded[index] = trial.discarded
        if trial.status == "failed":
            self._errors[index] = trial.error
        else:
            self._modelled[index] = frozenset(trial.columns)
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

    def why_none_won(self) -> str:
        """The reason of the best candidate, for a search that has no leader."""
        order = sorted(self._rows, key=self._rank)
        reasons = dict.fromkeys(self._errors.get(index) or self._rows[index]["message"] for index in order)
        others = f" (and {len(reasons) - 1} other reason(s))" if len(reasons) > 1 else ""
        return Advice("no candidate has a healthy fit: ", next(iter(reasons)), others)

    def notes(self) -> list[str]:
        """What the user should know of the candidates that did not win."""
        notes = [*self._better_but_discarded()]
        for index in sorted(self._errors)[:1]:
            count = f"{len(self._errors)} of {len(self._rows)} candidates failed (see results_); first: "
            notes.append(Advice(count, self._errors[index]))
        sets = set(self._modelled.values())
        if len(sets) > 1:
            disputed = sorted(frozenset.union(*sets) - frozenset.intersection(*sets), key=str)
            notes.append(
                f"only some candidates model the column(s) {listing(disputed)}, so their likelihoods cannot "
                "be compared; search among candidates that model the same columns"
            )
        return notes

    def _better_but_discarded(self) -> list[str]:
        assert self.leader is not None
        # A degenerate candidate is not cross-validated.
        name = self.criterion if self.criterion in PENALISED else "bic"
        bar = min(row[name] for row in self._rows.values() if row["status"] == "ok")
        scores = {index: self._rows[index][name] - 2 * each.gain for index, each in self._discarded.items()}
        better = sorted(index for index, score in scores.items() if score < bar - _TIE)
        if not better:
            return []
        # The simplest is the likeliest to be real: extra clusters collapse by chance.
        simplest = min(better, key=lambda index: self._rows[index]["n_parameters"])
        setting = ", ".join(f"{key}={_cell(value)}" for key, value in self.settings[simplest].items())
        return [
            Advice(
                f"the search discarded {len(better)} degenerate fit(s) with a better {name.upper()} than "
                f"{bar:,.2f}, the best of the healthy. The simplest, at {scores[simplest]:,.2f}, has "
                f"{setting or 'the settings given'}: ",
                self._discarded[simplest].reason.partition("; try ")[0],
                ". ",
                _REMEDIES,
            )
        ]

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
        return " ".join(repr(value).split()).replace(", floor=None", "")  # It tells no candidates apart.
