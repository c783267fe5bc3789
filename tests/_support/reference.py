"""The data sets and fits of mclust, pgmm, teigen and MixAll that mixmod is compared with."""

import json
from functools import cache

import pandas as pd
import pytest

from support import DATA, shared


def reference_fits(*families):
    """The reference rows of these families, as pytest parameters."""
    path = DATA / "reference_fits.json"
    if not path.exists():
        return [
            pytest.param(
                None, marks=pytest.mark.skip(reason="needs the folder of real data (set MIXMOD_DATA)")
            )
        ]
    rows = [row for row in json.loads(path.read_text()) if row["family"] in families]
    return [
        pytest.param(row, id=f"{row['data']}-{row['family']}-{row['structure']}-{row.get('df', '')}")
        for row in rows
    ]


@cache
def measurements(name):
    """The continuous columns of a reference table, and its classes."""
    frame = pd.read_csv(shared(f"tables/{name}.csv"))
    if name == "faithful":
        return frame.to_numpy(), (frame["eruptions"] > 3).to_numpy(int)
    classes = frame.pop({"iris": "Species", "banknote": "Status", "wine": "Type", "coffee": "Variety"}[name])
    frame = frame.drop(columns="Country", errors="ignore")
    if name in ("wine", "coffee"):
        frame = (frame - frame.mean()) / frame.std()
    return frame.to_numpy(), pd.factorize(classes, sort=True)[0]
