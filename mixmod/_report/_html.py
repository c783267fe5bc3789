"""The templates. Every value is escaped, so a user's names stay text."""

from functools import cache
from typing import Any

import jinja2

from mixmod.plot._colours import colours


def _colour(cluster: int) -> str:
    return "#" + bytes(round(255 * part) for part in colours(cluster + 1)[cluster]).hex()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mixmod._report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["colour"] = _colour
    return environment


def render(template: str, **values: Any) -> str:
    # A file name that is not valid Unicode holds surrogates, which UTF-8 cannot write.
    return _environment().get_template(template).render(**values).encode(errors="replace").decode()
