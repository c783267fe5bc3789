"""One line and exit status 2, with nothing lost."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from joblib.externals.loky.process_executor import _ExceptionWithTraceback

from mixmod._cli._advice import in_flags
from mixmod._cli._blame import is_mistake
from mixmod._core.errors import Advice, Option, check_integer

MISTAKES = [
    ("", "Missing command"),
    ("fit table.csv -k 2", "--out"),
    ("fit table.csv -k 2 --colour red --out out", "--colour"),
    ("fit table.csv -k 2 --seed -1 --out out", "--seed"),
    ("fit table.csv --out out", "number of clusters"),
    ("fit table.csv -k many --out out", "'many'"),
    ("fit table.csv -k 0 --out out", "from 1"),
    ("fit table.csv -k 8:2 --out out", "2:8"),
    ("fit table.csv -k 500 --out out", "-k 500"),
    ("fit [red]absent[/].csv -k 2 --out out", "[red]absent[/].csv does not exist"),
    ("fit table.csv -k 2 --model cauchy --out out", "spatial-median"),
    ("fit table.csv -k 2 --model t:XYZ --out out", "EEV"),
    ("fit table.csv -k 2 --model gamma:VVV --out out", "no structures"),
    ("fit table.csv -k 2 --model poisson --out out", "whole numbers"),
    ("fit table.csv -k 2 --model t --factors 2 --out out", "--factors needs"),
    ("fit table.csv -k 2 --inference magic --out out", "semisem, online, svi, nuts, consensus"),
    ("fit table.csv -k 2 --inference nuts --tol 1 --out out", "NUTS"),
    ("fit table.csv -k 2 --inference svi --max-iter 1 --out out", "SVI"),
    ("fit table.csv -k 2:3 --inference consensus --out out", "no BIC"),
    ("fit table.csv -k 2:3 --checkpoint c --out out", "--checkpoint needs"),
    ("fit table.csv -k 2 --checkpoint table.csv --out out", "overwrite an input"),
    ("fit table.csv -k 2 --checkpoint out/model.mixmod --out out", "one of the results"),
    ("fit table.csv -k 2 --ignore nothing --out out", "'nothing'"),
    ("fit table.csv -k 2 --weights town --out out", "'Graz'"),
    ("fit table.csv -k auto --labels town --out out", "cannot keep to labels"),
    ("fit table.csv -k 2 --smooth --out out", "--smooth cannot be used with a table"),
    ("fit table.csv -k 2 --covariate a --out out", "--covariate needs --response"),
    ("fit table.csv -k 2 --response a --covariate A --out out", "both --response and --covariate"),
    ("fit table.csv -k 2 --response a --family beta --out out", "negative-binomial"),
    ("fit table.csv -k 2 --response a --family poisson --out out", "'a'"),
    ("fit table.csv -k 2 --response z --out out", "'z'"),
    ("fit table.csv -k auto --response a --out out", "use -k 2:8"),
    ("fit table.csv -k 1 --noise --out out", "at least 2, not -k 1"),
    ("fit table.csv -k 2 --priors flat --out out", "conjugate"),
    ("fit table.csv -k 2 --n-observations 9 --out out", "--n-observations needs --weights"),
    ("fit table.csv -k 2 --nodata 0 --truth scene.tif --out out", "--truth, --nodata cannot be used"),
    ("fit scene.tif -k 2 --response a --noise --out out", "cannot be used with images"),
    ("fit scene.tif -k 2 --no-smooth --smoother potts --out out", "contradict"),
    ("fit scene.tif -k 2 --fill --out out", "has no date"),
    ("fit table.csv -k 2 --out table.csv", "not a folder"),
    ("fit table.csv scene.tif -k 2 --out out", "only input"),
    ("fit scene.tif -k 2 --ignore a --out out/deeper", "--ignore cannot be used with images"),
    ("fit scene.tif -k 2 --bands 5:9 --out out", "from 1 to 6"),
    ("fit scene.tif -k 2 --pca 1.5 --out out", "--pca"),
    ("fit scene.tif -k 2 --model gaussian-process --out out", "has no date"),
    ("predict table.csv table.csv --out out", "not a mixmod model"),
]


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize(("line", "cause"), MISTAKES)
def test_a_mistake_is_named_and_leaves_nothing(mixmod, table, scene, line, cause):
    before = contents()
    said = mixmod(line, 2)
    assert said.startswith("mixmod: error: ") and cause in said
    assert contents() == before


@pytest.mark.parametrize(
    ("cell", "advice"),
    [
        ("about 3", "with --missing, or name the column in --categorical or --ignore"),
        ("x= (--y)", "has 'x= (--y)' in column 'a'"),
    ],
)
def test_advice_names_flags_and_leaves_the_users_text_alone(mixmod, table, cell, advice):
    frame = table[0].astype({"a": object})
    frame.loc[3, "a"] = cell
    frame.to_csv("dirty.csv", index=False)
    assert advice in mixmod("fit dirty.csv -k 2 --out out", 2)


def test_an_input_is_never_overwritten(mixmod, table):
    os.rename("table.csv", "labels.csv")
    before = contents()
    assert "overwrite an input" in mixmod("fit labels.csv -k 2 --out .", 2)
    assert contents() == before


def test_a_late_failure_leaves_the_earlier_outputs(mixmod, table, monkeypatch):
    mixmod("fit table.csv -k 1 --out out")
    before, replace = contents(), Path.replace

    def locked(source, target):
        if Path(target) == Path("out/summary.json") and source.parent.name.startswith(".mixmod"):
            raise PermissionError(13, "the file is open")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert "summary.json: the file is open" in mixmod("fit table.csv -k 2 --starts 1 --out out", 2)
    assert contents() == before


def test_results_that_a_run_does_not_replace_are_named(mixmod, table, scene):
    mixmod("fit table.csv -k 1 --out out")
    assert "'labels.csv' of an earlier run" in mixmod("fit scene.tif -k 1 --out out").err
    assert Path("out/labels.csv").exists()


def test_ctrl_c_keeps_the_model_apart_from_earlier_outputs(mixmod, table, monkeypatch):
    mixmod("fit table.csv -k 1 --out out")
    table[0].assign(town=table[0].town[:20]).to_csv("table.csv", index=False)
    before = contents()

    def stop(self, description, done, total=None):
        if "iteration 2" in description:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mixmod._core.progress.Progress.update", stop)
        assert "interrupted.mixmod" in mixmod("fit table.csv --labels town -k 3 --tol 0 --out out", 130)
    assert contents().keys() - before.keys() == {Path("out/interrupted.mixmod")}
    assert before.items() <= contents().items()
    run = mixmod("predict out/interrupted.mixmod table.csv --out new", drawn=True)
    assert run.log_likelihood is None and "stopped before its end" in run.warnings[0]
    assert [cluster["name"] for cluster in run.clusters] == ["Graz", "Linz", "cluster 2"]


@pytest.mark.parametrize(
    ("slip", "shown"),
    [
        (lambda *_: np.ones(2) + np.ones(3), "ValueError: operands could not be broadcast"),
        (lambda *_: np.concatenate(None), "TypeError"),
        (lambda *_: pd.DataFrame({"a": [1], "b": [1, 2]}), "ValueError: All arrays"),
        (lambda *_: torch.ones(2) @ torch.ones(3), "RuntimeError"),
        (int, "TypeError"),  # Raised in C, so that the last frame is mixmod's own.
    ],
)
def test_a_bug_is_not_called_the_users_mistake(mixmod, table, monkeypatch, slip, shown):
    monkeypatch.setattr("mixmod._cli._tables.as_table", slip)
    before = contents()
    said = mixmod("fit table.csv -k 2 --out out", 70)
    assert said.startswith("Traceback") and shown in said
    assert said.splitlines()[-1].startswith("mixmod: internal error: this is a bug")
    assert contents() == before


@pytest.mark.parametrize(("minimum", "expected"), [(2, True), (np.ones(2), False)])
def test_an_error_in_another_process_is_judged_by_where_it_arose(minimum, expected):
    try:
        check_integer("n", 1, minimum)
    except ValueError as error:
        copy = pickle.loads(pickle.dumps(_ExceptionWithTraceback(error)))
    assert is_mistake(copy.with_traceback(None)) == expected  # Once imported, Dask pickles tracebacks too.


@pytest.mark.parametrize(
    ("option", "flag"),
    [
        (Option("max_iter"), "--max-iter"),
        (Option("n_components", "2:8", "Search"), "-k 2:8"),
        (Option("normalise", None), "--normalise none"),
        (Option("header", False), "--no-header"),
        (Option("header", 3), "--header-line 3"),
        (Option("day_first", False), "--month-first"),
        (Option("delimiter", ";"), "--delimiter ';'"),
        (Option("categorical", ["a", "b c"]), "--categorical a --categorical 'b c'"),
        (Option("warm_start", True), "warm_start=True (in Python)"),
    ],
)
def test_an_option_reads_as_its_flag_and_other_text_stays(option, flag):
    error = ValueError(Advice("'raise max_iter' is odd; use ", option))
    assert in_flags(str(error)) == f"'raise max_iter' is odd; use {flag}"
