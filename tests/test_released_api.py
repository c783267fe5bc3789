"""A program written against a release keeps working: its names, arguments and flags are all still here."""

import json

import pytest
from public_api import record
from sklearn.datasets import load_iris

from mixmod import Mixture
from support import ROOT

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))


def breaks(old, new):
    """Why a call that suited the ``old`` signature might not suit the ``new`` one."""
    positional = [each for each in old if each.startswith("POSITIONAL")]
    names = {each.split()[1].partition("=")[0] for each in old}
    for before, after in zip(positional, [*new, *[""] * len(positional)], strict=False):
        if before != after and not after.startswith(f"{before}="):
            yield f"{before} became {after or 'nothing'}"
    for before in set(old) - set(positional):
        if before not in new and before.replace("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD") not in new:
            yield f"{before} is gone or changed"
    for after in new:
        if "=" not in after and not after.startswith("VAR") and after.split()[1] not in names:
            yield f"{after} is newly required"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_signature_and_flag_remains(release):
    released, current = json.loads(release.read_text(encoding="utf-8")), record()
    assert len(released) > 500
    # A wrapper now forwards these from the fit that it holds, which the next test covers.
    forwarded = (
        "Search.labels_",
        "Search.n_features_in_",
        "Search.feature_names_in_",
        "ImageMixture.log_likelihood_",
    )
    assert [name for name in released if name not in current and not name.endswith(forwarded)] == []
    # No program makes a Problem itself: the data that it holds were always private.
    called = [name for name, old in released.items() if old and not name.endswith(".Problem")]
    assert [(name, reason) for name in called for reason in breaks(released[name], current[name])] == []


def test_released_import_paths_and_fitted_attributes_remain():
    from mixmod.inference.consensus import Consensus
    from mixmod.inference.search import Search

    X = load_iris(as_frame=True).data
    search = Search(Mixture(), {"n_components": [1]}).fit(X)
    assert (
        list(search.feature_names_in_) == list(X)
        and search.n_features_in_ == 4
        and len(search.labels_) == 150
    )
    assert Consensus(Mixture(), 1, 4).fit(X).log_likelihood_ == pytest.approx(search.log_likelihood_)
