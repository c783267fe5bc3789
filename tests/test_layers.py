"""Which parts of the source may import which."""

import re

import pytest

from support import ROOT

ABOVE = ["io", "images", "plot", "_cli", "_report"]


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("models", ["inference", *ABOVE]),
        ("inference", ["models", *ABOVE]),
        ("mixmod/_core", ["models", "inference", *ABOVE]),
    ],
)
def test_a_layer_imports_nothing_beside_or_above_it(folder, forbidden):
    names = "|".join(forbidden)
    pattern = re.compile(
        rf"^\s*(?:(?:from|import) mixmod\.(?:{names})\b|from mixmod import .*\b(?:{names})\b)", re.MULTILINE
    )
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    assert [file.name for file in files if pattern.search(file.read_text())] == []
