"""The public names, signatures and flags as plain values.

``python tests/_support/public_api.py FILE`` records them, for a release.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import os
import re
import sys
from unittest import mock

import mixmod
from mixmod._cli import main

PACKAGES = [
    "",
    ".datasets",
    ".estimators",
    ".extend",
    ".images",
    ".inference",
    ".io",
    ".models",
    ".plot",
    ".report",
    ".series",
    ".testing",
]


def signature(function):
    """Each parameter as ``kind name=default``, in order."""

    def spelled(parameter):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        return f"{parameter.kind.name} {parameter.name}{default}"

    parameters = inspect.signature(function).parameters.values()
    return [spelled(each) for each in parameters if not each.name.startswith("_") and each.name != "self"]


def members(kind):
    """What a class offers that mixmod itself defines, with the signature of whatever can be called."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("mixmod")]
    names = {name for base in own for name in vars(base) if not name.startswith(("_", "set_"))}
    found = {name: getattr(kind, name) for name in sorted(names)}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    callables = {
        name: signature(value) if inspect.isroutine(value) and callable(value) else None
        for name, value in found.items()
    }
    return {**{name: None for name in fields if not name.startswith("_")}, **callables}


def help_of(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, mock.patch.dict(os.environ, COLUMNS="200"):
        main([*command, "--help"])
    return re.sub(r"\x1b\[[\d;]*m", "", text.getvalue())


def record():
    api = {}
    for package in PACKAGES:
        try:
            module = importlib.import_module(f"mixmod{package}")
        except ModuleNotFoundError:
            continue
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = isinstance(value, type) and not issubclass(value, Exception)
            api[path] = signature(value) if is_class or inspect.isfunction(value) else None
            if isinstance(value, type):
                api |= {f"{path}.{member}": found for member, found in members(value).items()}
    for command in re.findall(r"^\W+(demo|fit|mark|predict)\b", help_of(), re.MULTILINE):
        flags = re.findall(
            r"(?<![\w-])--?[a-z][a-z-]*", "\n".join(line[:48] for line in help_of(command).splitlines())
        )
        api |= {f"mixmod {command} {flag}": None for flag in sorted(flags)}
    return api


if __name__ == "__main__":
    print("recording", mixmod.__file__)
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record().items())
    with open(sys.argv[1], "w", encoding="utf-8") as file:
        file.write(f"{{\n{lines}\n}}\n")
