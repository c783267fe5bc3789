"""The data sets and fits of mclust, pgmm, teigen and MixAll that mixmod is compared with."""

import json
from functools import cache

import pandas as pd
import pytest
from sklearn.datasets import load_iris

from support import DATA, ROOT, shared


def reference_fits(*families):
    """The reference rows of these families, as pytest parameters. Some need the real data."""
    shipped = pd.read_csv(ROOT / "tests/data/reference_fits.csv", dtype={"n_factors": "Int64"})
    rows = [
        {key: value for key, value in row.items() if pd.notna(value)} for row in shipped.to_dict("records")
    ]
    if (path := DATA / "reference_fits.json").exists():
        others = json.loads(path.read_text(encoding="utf-8"))
        rows += [row for row in others if row["data"] not in set(shipped["data"])]
    rows = [row for row in rows if row["family"] in families]
    return [
        pytest.param(row, id=f"{row['data']}-{row['family']}-{row['structure']}-{row.get('df', '')}")
        for row in rows
    ]


@cache
def measurements(name):
    """The continuous columns of a reference table, and its classes."""
    if name == "iris":
        return load_iris(return_X_y=True)
    if name == "faithful":
        frame = pd.read_csv(ROOT / "tests/data/faithful.csv")
        return frame.to_numpy(), (frame["eruptions"] > 3).to_numpy(int)
    frame = pd.read_csv(shared(f"tables/{name}.csv"))
    classes = frame.pop({"banknote": "Status", "wine": "Type", "coffee": "Variety"}[name])
    frame = frame.drop(columns="Country", errors="ignore")
    if name in ("wine", "coffee"):
        frame = (frame - frame.mean()) / frame.std()
    return frame.to_numpy(), pd.factorize(classes, sort=True)[0]
