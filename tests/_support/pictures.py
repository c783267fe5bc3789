"""Small fits, and a way to read a figure as its viewer would."""

import io
import warnings
from functools import cache
from xml.etree import ElementTree

import matplotlib

from mixmod import Mixture
from mixmod.datasets import load_penguins

AWKWARD = {
    "bill_length_mm": "_cost $a$",
    "flipper_length_mm": r"$\broken{$ <i>",
    "island": "<script>x</script>",
}
AWKWARD_LEVEL = "$5 & $6 <b>"


@cache
def penguins(awkward=False):
    """A mixed table with missing cells, and its fit."""
    frame = load_penguins().drop(columns=["species", "year"])
    if awkward:
        frame = frame.replace("Biscoe", AWKWARD_LEVEL).rename(columns=AWKWARD)
    return frame, Mixture(n_components=3, n_init=2, random_state=0).fit(frame)


def svg_texts(svg):
    """Each piece of text. Mathematics comes in spans, and so never matches a name."""
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def drawn_texts(ax):
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.simplefilter("error")
        ax.figure.savefig(file, format="svg")
    return svg_texts(file.getvalue())
