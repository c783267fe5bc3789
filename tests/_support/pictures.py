"""Small fits, and a way to read a figure as its viewer would."""

import io
import warnings
from functools import cache
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd

from mixmod import Mixture
from mixmod.datasets import load_penguins
from mixmod.inference import SEM, Consensus, Search, Splitting
from mixmod.models import Gaussian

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


def two_groups():
    values = np.random.default_rng(0).normal(size=(400, 2)) + 7 * (np.arange(400) % 2)[:, None]
    return pd.DataFrame(values, columns=["$a$", "_b"])


@cache
def fit_by(method):
    """A fit to `two_groups`."""
    mixture = Mixture(n_components=2, n_init=1, random_state=0)
    estimator = {
        "SEM": Mixture(
            n_components=2, inference=SEM(n_iter=20, burn_in=5, n_draws=20), n_init=1, random_state=0
        ),
        "Search": Search(
            mixture, {"n_components": [1, 2, 3, 999], "component": [Gaussian(), Gaussian("EII")]}
        ),
        "Splitting": Mixture(inference=Splitting()),
        "Consensus": Consensus(mixture, n_subsets=4, subset_size=1),
    }[method]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "2 of 8 candidates failed")
        return estimator.fit(two_groups())


def svg_texts(svg):
    """Each piece of text. Mathematics comes in spans, and so never matches a name."""
    return [node.text for node in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def drawn_texts(ax):
    file = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.simplefilter("error")
        ax.figure.savefig(file, format="svg")
    return svg_texts(file.getvalue())


def note_of(ax):
    """The remark above a plot."""
    (top,) = [child for child in ax.child_axes if child.get_gid() == "mixmod-note"]
    return top.get_xlabel()
