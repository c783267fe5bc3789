"""Build the manual, the tutorials and the API reference into build/site. Any warning is an error."""

import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "docs"
PAGES = WORK / "pages"

#: In this order, so that a name which two packages offer is described under its own.
PACKAGES = [
    "",
    ".series",
    ".models",
    ".inference",
    ".extend",
    ".images",
    ".io",
    ".plot",
    ".report",
    ".datasets",
    ".testing",
]


def copy_manual() -> None:
    """The pages keep their places in the repository, so that their links hold in both."""
    shutil.copytree(ROOT / "docs", PAGES / "docs")
    for name in ("README.md", "LICENSE", "tutorials/README.md", "mixmod/datasets/CREDITS.md"):
        (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, PAGES / name)


def convert_tutorials() -> list[str]:
    """Each notebook with the outputs that it was saved with."""
    notebooks = sorted((ROOT / "tutorials").glob("*.ipynb"))
    for notebook in notebooks:
        text, parts = MarkdownExporter().from_filename(str(notebook), {"unique_key": notebook.stem})
        (PAGES / "tutorials" / f"{notebook.stem}.md").write_text(text, encoding="utf-8")
        for name, picture in parts["outputs"].items():
            (PAGES / "tutorials" / name).write_bytes(picture)
    for page in PAGES.rglob("*.md"):
        page.write_text(re.sub(r"\.ipynb\)", ".md)", page.read_text(encoding="utf-8")), encoding="utf-8")
    return ["tutorials/README.md", *(f"tutorials/{notebook.stem}.md" for notebook in notebooks)]


def write_reference() -> list[str]:
    """A page for each public package, with every name of its ``__all__``."""
    # The docstrings are read from the source as it installs, with models and inference inside the package.
    for folder, place in (("mixmod", ""), ("models", "models"), ("inference", "inference")):
        shutil.copytree(ROOT / folder, WORK / "mixmod" / place, ignore=shutil.ignore_patterns("__pycache__"))
    (PAGES / "api").mkdir()
    described: set[int] = set()
    for package in PACKAGES:
        module = importlib.import_module(f"mixmod{package}")
        names = [name for name in module.__all__ if id(getattr(module, name)) not in described]
        described |= {id(getattr(module, name)) for name in names}
        lines = [
            f"# `{module.__name__}`",
            str(module.__doc__),
            *(f"::: {module.__name__}.{name}" for name in names),
        ]
        (PAGES / "api" / f"{module.__name__}.md").write_text("\n\n".join(lines), encoding="utf-8")
    return sorted(
        (f"api/mixmod{package}.md" for package in PACKAGES), key=lambda page: page.removesuffix(".md")
    )


def manual_contents() -> list[dict[str, list[str]]]:
    """The README's table of pages is the one list of them."""
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    rows = [line.split("|")[1:3] for line in table.splitlines() if line.startswith("|") and "](docs/" in line]
    return [
        {topic.strip().capitalize(): re.findall(r"\((docs/[\w-]+\.md)\)", links)} for topic, links in rows
    ]


if __name__ == "__main__":
    shutil.rmtree(WORK, ignore_errors=True)
    copy_manual()
    settings = yaml.safe_load((ROOT / ".ci" / "mkdocs.yml").read_text(encoding="utf-8"))
    settings["nav"] = [
        {"Home": "README.md"},
        {"Tutorials": convert_tutorials()},
        {"Manual": manual_contents()},
        {"API reference": write_reference()},
    ]
    (WORK / "mkdocs.yml").write_text(yaml.safe_dump(settings), encoding="utf-8")
    sys.exit(subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=WORK).returncode)
