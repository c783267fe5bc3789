"""What ``inference=None`` means."""

from mixmod.extend import Component
from mixmod.inference.aecm import AECM
from mixmod.inference.cem import CEM
from mixmod.inference.em import EM


def default_algorithm(component: Component) -> type[EM | CEM]:
    """The class of the algorithm that suits a bound component."""
    known: dict[str, type[EM | CEM]] = {"EM": EM, "AECM": AECM, "CEM": CEM}
    return known[component.default_inference]
