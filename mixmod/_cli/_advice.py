"""The library's messages as the command line words them: an `Option` becomes its flag."""

import re
from dataclasses import fields

from mixmod._cli._flags import Fit, spelled
from mixmod._core.errors import Advice, Option

#: The arguments whose flag has another name.
_RENAMED = {
    "component": "--model",
    "day_first": "--day-first or --month-first",
    "covariates": "--covariate",
    "groups": "--group",
    "masks": "--mask",
    "mixing": "--weight-covariate",
    "n_components": "-k",
    "n_init": "--starts",
    "n_jobs": "--jobs",
    "n_principal": "--pca",
    "n_subsets": "--subsets",
    "random_state": "--seed",
    "sample_weight": "--weights",
    "shared": "--shared-covariate",
    "tests_": "the report",
}
_FLAGS = {field.name: spelled(field.name) for field in fields(Fit)} | _RENAMED
_BARE = r"-?\w[\w:.-]*"  # What a shell takes without quotes.


def in_flags(message: str) -> str:
    """A message as one line that names flags in place of arguments."""
    text = message.spelled(_as_flag) if isinstance(message, Advice) else message
    return " ".join(filter(None, map(str.strip, text.splitlines())))


def _as_flag(option: Option) -> str:
    name, value = option.name, option.value
    if name not in _FLAGS:
        return f"{option} (in Python)"
    if name == "day_first" and isinstance(value, bool):
        return "--day-first" if value else "--month-first"
    if value is ... or value is True:
        return _FLAGS[name]
    if value is False:
        return spelled(f"no_{name}")
    flag = "--header-line" if name == "header" else _FLAGS[name]
    if value is None:
        return f"{flag} {'all' if name == 'max_pixels' else 'none'}"
    values = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"{flag} {each if re.fullmatch(_BARE, str(each)) else repr(each)}" for each in values)
