"""The templates. Every value is escaped, so a user's names stay text."""

from functools import cache
from typing import Any

from mixmod._describe.colours import colours


def _colour(cluster: int) -> str:
    return "#" + bytes(round(255 * part) for part in colours(cluster + 1)[cluster]).hex()


@cache
def _environment(package: str) -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name, ".") for name in (package, __package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["colour"] = _colour
    return environment


def render(template: str, package: str = __package__, /, **values: Any) -> str:
    """A template of ``package``, which may include those that lie beside this file."""
    # A file name that is not valid Unicode holds surrogates, which UTF-8 cannot write.
    return _environment(package).get_template(template).render(**values).encode(errors="replace").decode()
