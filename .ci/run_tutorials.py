"""Run the notebooks in tutorials/, or those named, and fail if any cell does."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path, write: bool) -> None:
    notebook, began = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, timeout=600, record_timing=False, resources={"metadata": {"path": folder}}
        )
        client.execute()
    if write:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.monotonic() - began:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true", help="keep the new outputs")
    arguments = parser.parse_args()
    notebooks = arguments.notebooks or sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))
    if not notebooks:
        parser.error("there are no notebooks to run")
    for notebook in notebooks:
        run(notebook, arguments.write)
