"""Components inside another, whose parameters are told apart by a label before their names."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from mixmod.extend import Component

T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """A bound component and its label."""

    label: str
    component: Component

    def own(self, named: Mapping[str, T]) -> dict[str, T]:
        """This part's entries, under the names that its component knows."""
        prefix = f"{self.label}."
        return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}

    def labelled(self, named: Mapping[str, T]) -> dict[str, T]:
        return {f"{self.label}.{name}": value for name, value in named.items()}


def family_labels(components: Iterable[Component]) -> list[str]:
    """Each component's family in snake case, numbered where a family is repeated."""
    families = [
        re.sub("(?<=[a-z])(?=[A-Z])", "_", getattr(part, "_family", type(part).__name__)).lower()
        for part in components
    ]
    return [
        family if families.count(family) == 1 else f"{family}_{families[: index + 1].count(family)}"
        for index, family in enumerate(families)
    ]
