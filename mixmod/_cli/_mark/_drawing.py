"""The classes and their marks at one moment, and the edits that lead to the next."""

import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixmod._cli._mark._runs import Runs

MOST_CLASSES = 100
LONGEST_NAME = 80


@dataclass(frozen=True, eq=False)
class Drawing:
    """An edit gives a new drawing, so undo and a running fit can keep an old one.

    Attributes:
        names: each class's name by its key, in the order of the clusters. A key outlasts a change of name.
        layers: for each image, the key of each pixel's class, or 0.
    """

    names: dict[int, str]
    layers: tuple[Runs, ...]

    def with_class(self, key: int, name: str) -> "Drawing":
        """With a class added or renamed."""
        # A name is saved as `read_marks` will give it back.
        name = unicodedata.normalize("NFC", name).strip()
        if not name:
            raise ValueError("A class needs a name.")
        if len(name) > LONGEST_NAME:
            raise ValueError(f"A name may have at most {LONGEST_NAME} characters.")
        if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
            raise ValueError("A name may not hold line breaks or control characters.")
        if any(name == taken for other, taken in self.names.items() if other != key):
            raise ValueError(f"There is already a class called “{name}”.")
        if key not in self.names and len(self.names) >= MOST_CLASSES:
            raise ValueError(f"There can be at most {MOST_CLASSES} classes.")
        return replace(self, names=self.names | {key: name})

    def without_class(self, key: int) -> "Drawing":
        names = {other: name for other, name in self.names.items() if other != key}
        return Drawing(names, tuple(layer.without(key) for layer in self.layers))

    def painted(self, image: int, shape: Runs, key: int) -> "Drawing":
        """With a shape given to a class, whatever it had before. Key 0 erases."""
        layers = list(self.layers)
        layers[image] = layers[image].painted(shape, key)
        return replace(self, layers=tuple(layers))

    def has_marks_of(self, other: "Drawing") -> bool:
        return all(own.equals(theirs) for own, theirs in zip(self.layers, other.layers, strict=True))

    @cached_property
    def counts(self) -> dict[int, int]:
        """Each class's pixels in all images."""
        return {key: sum(layer.count(key) for layer in self.layers) for key in self.names}

    @property
    def marked(self) -> list[int]:
        """The keys of the classes that have a pixel."""
        return [key for key, count in self.counts.items() if count]

    def rectangles(self, key: int) -> list[np.ndarray]:
        return [layer.rectangles(key) for layer in self.layers]
