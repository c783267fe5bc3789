"""Run a quick part of the tests on the oldest versions that pyproject.toml allows.

They go into a new environment that borrows the rest, the test tools and PyTorch among it, from this one.
An older PyTorch would be a download of several gigabytes.
"""

import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import venv
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
QUICK = [
    "tests/test_released_api.py",
    "tests/mixmod/test_saved_formats.py",
    "tests/mixmod/test_dask.py::test_weights_labels_and_a_partition",
    "tests/mixmod/test_encoding.py",
    "tests/mixmod/io/test_cubes.py",
    "tests/mixmod/io/test_open_raster.py",
    "tests/mixmod/io/test_read_marks.py",
    "tests/mixmod/io/test_open_inputs.py",
    "tests/mixmod/cli/test_mistakes.py",
]


def minimums() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = [
        *project["dependencies"],
        *(each for extra in project["optional-dependencies"].values() for each in extra),
    ]
    return [
        f"{requirement.name}[{','.join(requirement.extras)}]=={bound.version}"
        for requirement in map(Requirement, declared)
        for bound in requirement.specifier
        if bound.operator == ">=" and requirement.name != "torch"
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder)
        python = str(Path(folder) / "bin" / "python")
        own = sysconfig.get_path("purelib", vars={"base": folder})
        Path(own, "borrowed.pth").write_text(f"{ROOT}\n{sysconfig.get_path('purelib')}\n", encoding="utf-8")
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--no-warn-conflicts"]
        subprocess.run([*install, *minimums()], check=True)
        tests = [python, "-m", "pytest", "-q", "-n", "2", *(sys.argv[1:] or QUICK)]
        sys.exit(subprocess.run(tests, cwd=ROOT).returncode)
