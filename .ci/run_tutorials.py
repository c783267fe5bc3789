"""Run the notebooks in tutorials/, or those named, and fail if any cell does."""

import argparse
import base64
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def shrink_pictures(notebook: nbformat.NotebookNode) -> None:
    """Store each picture with a palette of 256 colours, at about a third of the size."""
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "image/png" in output.get("data", {}):
            picture, packed = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))), io.BytesIO()
            picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
                packed, "png", optimize=True
            )
            output.data["image/png"] = base64.b64encode(packed.getvalue()).decode()


def run(path: Path, write: bool) -> None:
    notebook, began = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, timeout=600, record_timing=False, resources={"metadata": {"path": folder}}
        )
        client.execute()
    if write:
        shrink_pictures(notebook)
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
    os.environ["MIXMOD_PROGRESS"] = "0"
    for notebook in notebooks:
        run(notebook, arguments.write)
