import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.datasets import load_iris
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mixmod import Discriminant, MixmodWarning, Mixture, Search, load
from mixmod.models import Gaussian

IRIS = load_iris()
X, SPECIES = IRIS.data[20:], IRIS.target_names[IRIS.target][20:]


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks_pass():
    results = check_estimator(Discriminant(Mixture(Gaussian("diag"))), on_fail=None)
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


def test_one_gaussian_a_class_is_quadratic_discriminant_analysis(tmp_path):
    fit = Discriminant().fit(X, SPECIES)
    own = [X[name == SPECIES] for name in fit.classes_]
    joint = [
        stats.multivariate_normal(x.mean(0), np.cov(x.T, bias=True)).logpdf(X) + np.log(len(x) / 130)
        for x in own
    ]
    assert_allclose(fit.predict_proba(X), special.softmax(joint, 0).T, atol=1e-9)
    assert_allclose(fit.predict_log_proba(X), special.log_softmax(joint, 0).T, atol=1e-6)
    assert_allclose(fit.score_samples(X), special.logsumexp(joint, 0))
    assert (fit.n_parameters_, fit.n_components_) == (42, 3) and "versicolor" in fit.summary()
    fit.save(tmp_path / "model.mixmod")
    assert_array_equal(load(tmp_path / "model.mixmod").predict(X), fit.predict(X))


def test_several_clusters_a_class_solve_exclusive_or():
    rng = np.random.default_rng(0)
    corners = rng.integers(2, size=(300, 2))
    rows, classes = 6 * corners + rng.normal(size=(300, 2)), np.where(corners.sum(1) == 1, "odd", "even")
    search = Search(Mixture(Gaussian("EII"), n_init=2, random_state=0), {"n_components": [1, 2, 3]})
    pipeline = make_pipeline(
        StandardScaler(), Discriminant({"odd": search, "even": Mixture(Gaussian("EII"), 2)})
    )
    assert pipeline.fit(rows, classes).score(rows, classes) > 0.98
    assert pipeline[-1].estimators_["odd"].n_components_ == 2


def test_a_level_that_a_class_never_showed_counts_against_it():
    frame = pd.DataFrame({"colour": ["red", "blue"] * 10 + ["green", "blue"] * 5})
    fit = Discriminant().fit(frame, ["a"] * 20 + ["b"] * 10)
    odds = np.array([20 / 41, 10 / 2])
    assert_allclose(fit.predict_proba(pd.DataFrame({"colour": ["green"]})), [odds / odds.sum()], rtol=1e-6)
    with pytest.warns(MixmodWarning, match="'pink', not seen"):
        assert_allclose(fit.predict_proba(pd.DataFrame({"colour": ["pink"]})), [[2 / 3, 1 / 3]])


def test_trouble_names_the_class_or_the_rows():
    with pytest.raises(ValueError, match="in class 'setosa'.*n_components=40"):
        Discriminant(Mixture(n_components=40)).fit(X, SPECIES)
    with pytest.raises(ValueError, match="no entry for the class.*'virginica'"):
        Discriminant({"setosa": Mixture(), "versicolor": Mixture()}).fit(X, SPECIES)
    with pytest.raises(ValueError, match=r"missing \(NaN\) in row\(s\) 3"):
        Discriminant().fit(X, pd.Series(SPECIES).mask(np.arange(130) == 3))
    with pytest.warns(MixmodWarning, match="in class 'setosa'"):
        assert Discriminant().fit(X[27:], SPECIES[27:]).warnings_
