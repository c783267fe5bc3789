"""A ground reference, and which of its classes is which mark."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixmod._core.errors import listing, warn
from mixmod.images import Accuracy, ImageMixture

Layers = Sequence[np.ndarray | None]


@dataclass(frozen=True)
class Reference:
    """For each image, None or (rows, columns) classes from 1; and their ``names``, as from `read_marks`.

    Without names, the classes are numbered as the marks are.
    """

    layers: Layers
    names: Sequence[str] | None = None

    def scoring(self, model: ImageMixture, marks: Layers) -> tuple[Accuracy, Layers]:
        """An empty `Accuracy` for the model, and the layers to give it."""
        if self.names is None:
            return Accuracy(model.names_, model.marks_), self.layers
        shown = [f"class {name}" if name.isdecimal() else name for name in self.names]
        numbers = self._numbers_of_marks(model, marks)
        if not numbers.any():
            return Accuracy(model.names_, (), shown), self.layers
        last, unmarked = int(model.marks_.max()), np.flatnonzero(numbers[1:] == 0)
        numbers[unmarked + 1] = last + 1 + np.arange(len(unmarked))
        accuracy = Accuracy(model.names_, model.marks_, [""] * last + [shown[each] for each in unmarked])
        return accuracy, [None if layer is None else numbers[layer] for layer in self.layers]

    def _numbers_of_marks(self, model: ImageMixture, marks: Layers) -> np.ndarray:
        """For 0 and each class, the number of the mark with its name, or 0. All 0 if names are no guide."""
        own = model.names_[: len(model.marks_)]
        known = dict(zip(map(_key, own), model.marks_.tolist(), strict=True))
        keys = [_key(name) for name in self.names or ()]
        numbers = np.array([0, *(known.get(key, 0) for key in keys)], dtype=np.int32)
        absent = [name for name in own if _key(name) not in keys]
        # Two files that both count from 1 share some numbers whether or not they mean the same by them.
        is_chance = all(map(str.isdecimal, known)) and bool(absent or self._contradicts(numbers, marks))
        if own and (is_chance or not numbers.any()):
            warn(
                f"the truth's classes {listing(self.names or ())} are not named or numbered as the marks "
                f"{listing(own)} are, so each is matched to the cluster that agrees with it most"
            )
            return np.zeros_like(numbers)
        if absent:
            warn(f"the truth has no class called {listing(absent)}, so pixels mapped as that count as wrong")
        return numbers

    def _contradicts(self, numbers: np.ndarray, marks: Layers) -> bool:
        """Whether most of some mark's pixels lie on a class with another number."""
        pairs = [
            (marked[both], numbers[truth[both]])
            for truth, marked in zip(self.layers, marks, strict=True)
            if truth is not None and marked is not None and (both := (truth > 0) & (marked > 0)).any()
        ]
        if not pairs:
            return False
        marked, classes = np.concatenate(pairs, axis=1)
        return bool((2 * np.bincount(marked, marked != classes) > np.bincount(marked)).any())


def _key(name: str) -> str:
    """A mark that has only a number is called ``mark 3``."""
    key = name.strip().casefold()
    return key.removeprefix("mark ") if key.removeprefix("mark ").isdecimal() else key
