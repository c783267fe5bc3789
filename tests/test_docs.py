"""The README and the manual: their examples run, and their links lead somewhere."""

import inspect
import re
from importlib import import_module

import matplotlib.pyplot as plt
import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = [
    "",
    ".models",
    ".inference",
    ".io",
    ".images",
    ".series",
    ".plot",
    ".report",
    ".datasets",
    ".testing",
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text(encoding="utf-8")
    ] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_a_docstring(package):
    module, bare = import_module(f"mixmod{package}"), []
    for name in module.__all__:
        value = getattr(module, name)
        if not value.__doc__ or value.__doc__.startswith(f"{name}("):
            bare.append(name)
        for attribute, member in inspect.getmembers(value) if inspect.isclass(value) else ():
            function = getattr(member, "fget", member)
            is_ours = inspect.isfunction(function) and function.__module__.startswith("mixmod")
            if is_ours and not attribute.startswith("_") and not inspect.getdoc(member):
                bare.append(f"{name}.{attribute}")
    assert bare == []
