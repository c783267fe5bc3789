"""The values of flags that are more than a number or a word."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from mixmod._core.errors import listing

T = TypeVar("T")
_RUN = re.compile(r"(\d{1,9})(?:[:-](\d{1,9}))?")


def whole_numbers(flag: str, text: str, most: int, forms: str) -> list[int]:
    """``4``, ``2:8`` or ``2,4,6:8`` as rising numbers from 1. A range includes both ends."""
    numbers: set[int] = set()
    for part in text.split(","):
        if not (run := _RUN.fullmatch(part.strip())):
            raise ValueError(f"{flag} takes {forms}, not {text!r}")
        first, last = int(run[1]), int(run[2] or run[1])
        if first > last:
            raise ValueError(f"{flag} {part} runs backwards; write {last}:{first}")
        if first < 1 or last > most:
            raise ValueError(f"{flag} must be from 1 to {most:,}, not {part}")
        numbers.update(range(first, last + 1))
    return sorted(numbers)


def band_positions(text: str, names: Mapping[str, int], n_bands: int) -> list[int]:
    """Positions from 0 for a list of bands' names and of their numbers from 1."""
    positions: set[int] = set()
    forms = f"numbers such as 1:103,110 or the names {listing(names)}"
    for part in map(str.strip, text.split(",")):
        if part in names and not _RUN.fullmatch(part):
            positions.add(names[part])
        else:
            positions.update(number - 1 for number in whole_numbers("--bands", part, n_bands, forms))
    return sorted(positions)


def plain(name: str) -> str:
    """A name without what people vary: Student-T, student_t and StudentT are one."""
    return re.sub(r"[\s_-]", "", name).casefold()


def choice(flag: str, name: str, known: Mapping[str, T], shown: Iterable[str] | None = None) -> T:
    """What ``name`` stands for. An unknown one lists the ``shown`` names, by default all."""
    for candidate, value in known.items():
        if plain(candidate) == plain(name):
            return value
    raise ValueError(f"unknown {flag} {name!r}; use one of {', '.join(known if shown is None else shown)}")


def number_or_word(flag: str, text: str, words: Sequence[str]) -> int | float | str:
    if plain(text) in words:
        return plain(text)
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"{flag} takes a number or {' or '.join(words)}, not {text!r}") from None


def sample_size(text: str) -> int | None:
    """The value of ``--max-pixels``, with None for all."""
    if not (text.isdecimal() or plain(text) == "all"):
        raise ValueError(f"--max-pixels takes a whole number or all, not {text!r}")
    return int(text) if text.isdecimal() else None
