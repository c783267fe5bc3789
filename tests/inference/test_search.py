import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from synthetic import blobs

from mixmod import Constraints, ConvergenceWarning, MixmodWarning, Mixture, load
from mixmod._core.engine.points import Points
from mixmod.inference import EM, Search
from mixmod.models import Categorical, FactorAnalyser, Gaussian, Logit, PointMass, Regression, Sum, Uniform
from mixmod.models._covariance.eigen import DENSE, DIAGONAL

QUICK = Mixture(Gaussian(), n_init=2, random_state=0)
X, TRUTH = blobs(150, 3, 3, gap=30)


@pytest.mark.filterwarnings("ignore:the search discarded")
def test_a_screened_search_finds_the_winner_of_mclust_on_iris():
    iris, mixture = load_iris().data, Mixture(Gaussian(), random_state=0)
    grid = {"component__covariance": ["EII", "VVI", "EEE", "EEV", "VEV", "VVV"], "n_components": range(1, 5)}
    search = Search(mixture, grid).fit(iris)
    assert search.best_params_ == {"component__covariance": "VEV", "n_components": 2}
    assert search.results_["bic"].iloc[0] == pytest.approx(561.73, abs=0.005)
    assert search.results_["screened"].any() and not search.results_["screened"].head(6).any()
    direct = clone(mixture).set_params(**search.best_params_).fit(iris)
    np.testing.assert_array_equal(search.best_.means_, direct.means_)


@pytest.mark.parametrize("criterion", ["bic", "icl", "aic", "sabic"])
def test_the_table_holds_what_separate_fits_give(criterion):
    weights, X = np.arange(150) % 4, blobs(150, 3, 3, gap=3)[0]  # They overlap, so ICL is not BIC.
    search = Search(QUICK, {"n_components": [1, 3, 2]}, criterion=criterion).fit(X, sample_weight=weights)
    fits = [clone(QUICK).set_params(n_components=k).fit(X, sample_weight=weights) for k in (3, 2, 1)]
    scores = sorted((getattr(fit, criterion)(X, weights), fit.n_components) for fit in fits)
    np.testing.assert_allclose(search.results_[[criterion, "n_components"]], scores)


@pytest.mark.parametrize("weights", [None, np.arange(150) % 3], ids=["plain", "weighted"])
def test_small_runs_are_judged_as_fitted_mixtures_are(weights):
    class Fitted(Mixture):
        """A subclass is always fitted in the ordinary way."""

    grid = {"component__covariance": ["VII", "EVI", "EEE", "VVE", "EEV", "VVV"], "n_components": [1, 2, 3, 9]}
    with warnings.catch_warnings(action="ignore"):
        small, fitted = (
            Search(kind(Gaussian(), random_state=1), grid).fit(load_iris().data, sample_weight=weights)
            for kind in (Mixture, Fitted)
        )
    assert {*small.results_["status"]} == {"ok", "degenerate"} and small.warnings_ == fitted.warnings_
    pd.testing.assert_frame_equal(small.results_, fitted.results_, rtol=1e-7)
    np.testing.assert_array_equal(small.means_, fitted.means_)


def test_held_out_likelihood_equals_scipy_on_the_folds():
    halves = np.arange(75), np.arange(75, 150)
    folds = [halves, halves[::-1]]
    search = Search(QUICK, {"n_components": [1, 3]}, criterion="held_out", cv=folds).fit(X)
    expected = sum(
        stats.multivariate_normal(X[train].mean(0), np.cov(X[train].T, bias=True)).logpdf(X[test]).sum()
        for train, test in folds
    )
    assert search.results_.loc[0, "held_out"] == pytest.approx(-2 * expected)
    assert search.best_.n_components_ == 3 and search.best_.total_weight_ == 150


def test_held_out_likelihood_punishes_what_overfits():
    noise = np.random.default_rng(0).normal(size=(40, 10))
    search = Search(QUICK, {"component__covariance": ["VVV", "EII"]}, criterion="held_out").fit(noise)
    assert search.best_.component.covariance == "EII"
    assert search.results_["log_likelihood"].idxmax() == 0


def test_a_degenerate_candidate_never_wins_and_the_search_says_so():
    tied = np.vstack([np.random.default_rng(0).normal(size=(60, 2)), np.full((10, 2), 8.0)])
    said = "discarded 1 degenerate.*n_components=2.*collapsed.*priors=.*PointMass.*floor="
    with pytest.warns(MixmodWarning, match=said) as caught:
        search = Search(QUICK, {"n_components": [2, 1]}).fit(tied)
    results = search.results_
    assert search.warnings_ == [str(warning.message) for warning in caught]
    assert results["status"].tolist() == ["ok", "degenerate"]
    assert results["bic"].iloc[1] < results["bic"].iloc[0] and "collapsed" in results["message"].iloc[1]
    with pytest.raises(ValueError, match="no candidate has a healthy fit.*collapsed.*PointMass"):
        Search(QUICK, {"n_components": [2]}).fit(tied)


def test_a_degenerate_candidate_that_would_have_lost_anyway_is_not_mentioned():
    tied = np.vstack([X, np.full((3, 3), X.max())])
    spike = {"n_components": [2], "init": [(np.arange(153) >= 150).astype(int)]}
    truth = {"n_components": [3], "init": [np.r_[TRUTH, 0, 0, 0]]}
    with warnings.catch_warnings(action="error"):
        results = Search(QUICK, [spike, truth]).fit(tied).results_
    assert results["status"].tolist() == ["ok", "degenerate"] and results["bic"].is_monotonic_increasing


def test_a_better_degenerate_start_of_a_healthy_candidate_is_mentioned():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0, 1, 100), rng.normal(8, 1, 100), np.full(25, 14.0)][:, None]
    with pytest.warns(MixmodWarning, match="discarded 1 degenerate.*weight 25 rows"):
        search = Search(Mixture(init="random", n_init=40, random_state=0), {"n_components": [2]}).fit(x)
    assert search.results_["status"].tolist() == ["ok"]


@pytest.mark.filterwarnings("ignore:the search discarded")
def test_a_few_nearly_collinear_rows_do_not_win():
    noise = np.random.default_rng(0).normal(size=(40, 2))
    noise[:5] = np.linspace(-1, 1, 5)[:, None] + 1e-3 * noise[:5]
    planted = {"n_components": [2], "init": [(np.arange(40) < 5).astype(int)]}
    results = Search(QUICK, [planted, {"n_components": [1]}]).fit(noise).results_
    assert results["status"].tolist() == ["ok", "degenerate"]
    assert results.loc[0, "bic"] < results.loc[1, "bic"] and "almost in a plane" in results.loc[0, "message"]


@pytest.mark.filterwarnings("ignore::mixmod.MixmodWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_search_on_a_small_random_table_has_a_spurious_winner(seed):
    rng = np.random.default_rng(seed)
    n, d = rng.integers(8, 16 if seed % 2 else 40), rng.integers(2, 6)
    rows = [rng.normal, rng.uniform, rng.exponential][seed % 3](size=(n, d)).round(1 + seed % 4)
    grid = {"component__covariance": [*DIAGONAL, *DENSE], "n_components": range(1, 5)}
    search = Search(Mixture(Gaussian(), random_state=seed), grid).fit(rows)
    name, counts = search.best_params_["component__covariance"], search.predict_proba(rows).sum(0)
    is_dense, count = name in DENSE, len(counts)
    if is_dense and "V" in name[1:]:  # d + 1 rows lie exactly on their own ellipse.
        assert counts.min() > d + 1
    elif "V" in name:  # Two rows lie exactly one deviation from their mean.
        assert counts.min() > 2
    assert count == 1 or search.n_parameters_ <= rows.size / 2
    flattest = min(linalg.eigvalsh(own, np.cov(rows.T))[0] for own in search.covariances_)
    assert flattest > 1e-4 and not search.degenerate_


def test_a_table_too_small_to_divide_is_not_divided_without_priors():
    rows, grid = np.random.default_rng(27).normal(size=(8, 4)), {"n_components": [1, 5]}
    mixture = Mixture(Gaussian("EEI"), random_state=0)
    with warnings.catch_warnings(action="ignore"):
        plain = Search(mixture, grid).fit(rows).results_
        steadied = Search(mixture.set_params(priors="conjugate"), grid).fit(rows).results_
    assert "28 parameters are too many for 32" in plain.loc[1, "message"]
    assert plain.loc[1, "status"] == "degenerate" and "too many" not in steadied.loc[1, "message"]


def test_priors_keep_the_cluster_that_a_search_would_discard():
    tied = np.vstack([np.random.default_rng(0).normal(size=(60, 2)), np.full((10, 2), 8.0)])
    with warnings.catch_warnings(action="error"):
        search = Search(clone(QUICK).set_params(priors="conjugate"), {"n_components": [1, 2]}).fit(tied)
    assert sorted(np.bincount(search.labels_)) == [10, 60]
    assert search.results_.loc[1, "bic"] == pytest.approx(
        -2 * search.score_samples(tied).sum() + 11 * np.log(70)
    )


def test_a_fitted_mixture_in_the_grid_is_a_start():
    known = Mixture(None, 3, init=2 - TRUTH).fit(X)
    search = Search(Mixture(n_components=3), {"init": [known]}).fit(X)
    np.testing.assert_array_equal(search.labels_, 2 - TRUTH)


def test_advice_about_coded_columns_comes_through():
    items = (np.random.default_rng(0).random((200, 4)) < 0.5).astype(int)
    with pytest.warns(MixmodWarning, match="whole numbers.*Categorical"):
        search = Search(QUICK, {"component__covariance": ["EII", "EEE"]}).fit(items)
    assert "Categorical" in search.warnings_[0]


def test_a_spike_is_kept_by_the_point_mass_that_the_warning_names():
    rng = np.random.default_rng(0)
    x = np.r_[np.zeros(90), rng.normal(5, 0.7, 100), rng.normal(10, 0.7, 100)][:, None]
    spiked = clone(QUICK).set_params(component=Sum([Gaussian(), PointMass(0)]))
    search = Search(spiked, {"n_components": range(2, 5)}).fit(x)
    np.testing.assert_allclose(np.sort(search.means_[:, 0]), [0, x[90:190].mean(), x[190:].mean()], atol=0.02)


def test_it_chooses_the_clusters_beside_background_noise():
    noisy = np.vstack([X, np.random.default_rng(0).uniform(X.min() - 50, X.max() + 50, (30, 3))])
    mixture = Mixture(Sum([Gaussian("EEE"), Uniform()]), n_init=3, random_state=0)
    with pytest.warns(MixmodWarning, match="1 of 4 candidates failed"):
        search = Search(mixture, {"n_components": [1, 3, 4, 5]}).fit(noisy)
    assert search.n_components_ == 4 and (search.labels_[150:] == 3).all()


def test_it_chooses_among_regressions_on_groups():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=120), "idle": rng.normal(size=120), "who": np.arange(120) // 4}
    )
    line = np.where(frame["who"] % 2, 2.0, -1.0) * frame["x"]
    frame["y"] = line + rng.normal(0, 0.3, 120)
    grid = {"n_components": [1, 2], "component__covariates": [["idle"], ["x"]]}
    mixture = Mixture(Regression("y", ["x"]), n_init=2, random_state=0)
    search = Search(mixture, grid, criterion="held_out", cv=2).fit(frame, groups="who")
    assert search.best_params_ == {"n_components": 2, "component__covariates": ["x"]}
    own = search.predict_response(frame, by_cluster=True)[np.arange(120), search.labels_]
    np.testing.assert_allclose(own, line, atol=0.2)


def test_candidates_with_and_without_a_mixing_model_the_same_columns():
    rng = np.random.default_rng(0)
    age = rng.normal(size=300)
    chances = np.where(age + 0.3 * rng.normal(size=300) > 0, 0.9, 0.1)[:, None]
    items = pd.DataFrame(rng.random((300, 4)) < chances, columns=list("abcd"))
    mixture = Mixture(Categorical(), 2, n_init=1, random_state=0)
    with warnings.catch_warnings(action="error"):
        search = Search(mixture, {"mixing": [None, Logit(["age"])]}).fit(items.assign(age=age))
    assert search.results_.loc[0, "bic"] == pytest.approx(mixture.fit(items).bic(items))
    assert isinstance(search.best_params_["mixing"], Logit)


def test_candidates_that_model_different_columns_are_warned_of():
    frame = pd.DataFrame(X, columns=list("xyz"))
    with pytest.warns(MixmodWarning, match="only some candidates model the column.s. 'y', 'z'"):
        Search(QUICK, {"component": [Regression("y", ["x"]), Regression("z", ["x"])]}).fit(frame)


def test_candidates_share_their_starts_and_leave_the_seed_as_it_was(monkeypatch):
    calls = []
    monkeypatch.setattr(
        Points, "_centres", lambda *a, own=Points._centres, **k: calls.append(1) or own(*a, **k)
    )
    search = Search(Mixture(Gaussian(), 3, n_init=1), {"component__covariance": ["EII", "EEE", "VVV"]}).fit(X)
    assert len(calls) == 1 and search.best_.random_state is None


def test_failures_are_reported_beside_nested_keys():
    grid = [{"component": [FactorAnalyser(1)], "component__n_factors": [1, 3]}, {"n_components": [3]}]
    with pytest.warns(MixmodWarning, match="1 of 3 candidates failed.*n_factors=3"):
        search = Search(QUICK, grid).fit(X)
    assert search.results_["status"].tolist() == ["ok", "ok", "failed"]
    assert "1 of 3 candidates failed" in search.warnings_[-1]
    assert grid[0]["component"][0].n_factors == 1


def test_the_winners_warnings_reach_the_user():
    hasty = Mixture(inference=EM(max_iter=1), init="random", n_init=1, random_state=0)
    with pytest.warns(ConvergenceWarning) as caught:
        Search(hasty, {"n_components": [2, 3]}).fit(blobs(200, 2, 3, gap=2)[0])
    assert len(caught) == 1


def test_labels_and_constraints_pass_through():
    labels = np.where(np.arange(150) < 3, 2 - TRUTH, -1)
    search = Search(QUICK, {"n_components": [3]}).fit(X, labels=labels, constraints=Constraints([[3, 4]]))
    assert search.labels_[3] == search.labels_[4]
    np.testing.assert_array_equal(search.labels_[5:], 2 - TRUTH[5:])


def test_weights_that_are_shares_are_warned_of_once_or_given_a_count():
    counts, edges = np.histogram(np.random.default_rng(0).normal(np.arange(4000) % 2 * 5), 50)
    centres, search = edges[1:, None], Search(QUICK, {"n_components": [1, 2]})
    with pytest.warns(MixmodWarning, match="BIC takes their total") as caught:
        search.fit(centres, sample_weight=counts / 4000)
    assert len(caught) == 1 and "n_observations" in search.warnings_[0]
    with warnings.catch_warnings(action="error"):
        scaled = search.fit(centres, sample_weight=counts / 4000, n_observations=4000).results_
        np.testing.assert_allclose(scaled["bic"], search.fit(centres, sample_weight=counts).results_["bic"])


GROUPS = np.arange(150) % 30


@pytest.mark.parametrize("cv", [30, GroupKFold(30)], ids=["number", "splitter"])
def test_held_out_folds_keep_groups_whole(cv):
    frame = pd.DataFrame({"x": X[:, 0], "who": GROUPS})
    search = Search(QUICK, {"n_components": [1]}, criterion="held_out", cv=cv).fit(frame, groups="who")
    parts = [(X[group != GROUPS, 0], X[group == GROUPS, 0]) for group in range(30)]
    expected = sum(stats.norm(rest.mean(), rest.std()).logpdf(own).sum() for rest, own in parts)
    assert search.results_.loc[0, "held_out"] == pytest.approx(-2 * expected)


@pytest.mark.parametrize(("cv", "message"), [(KFold(3), "other rows of its group"), (31, "the 30 groups")])
def test_folds_that_would_divide_a_group_are_refused(cv, message):
    with pytest.raises(ValueError, match=message):
        Search(QUICK, {}, criterion="held_out", cv=cv).fit(X, groups=GROUPS)


def test_a_search_has_every_method_for_using_a_fit():
    fitting = {"partial_fit", "prepare", "from_parameters"}
    methods = {name for name in dir(Mixture) if callable(getattr(Mixture, name, None)) and name[0] != "_"}
    assert {name for name in methods - set(dir(Search)) if not name.endswith("_request")} <= fitting
    search = Search(QUICK, {"n_components": [3]}).fit(X)
    means, labels = search.means_, search.labels_
    assert search.reorder([2, 0, 1]) is search
    np.testing.assert_array_equal(search.means_[search.predict(X)], means[labels])
    np.testing.assert_array_equal(search.means_, means[[2, 0, 1]])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks_pass_with_no_exemption():
    results = check_estimator(
        Search(Mixture(Gaussian("EII"), n_init=1, random_state=0), {"n_components": [1, 2]}), on_fail=None
    )
    assert len(results) > 35
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


def test_an_interrupted_search_keeps_its_leader():
    class Interrupted(EM):
        def solve(self, problem):
            raise KeyboardInterrupt

    search = Search(QUICK, {"inference": [EM(), Interrupted()]})
    with pytest.raises(KeyboardInterrupt):
        search.fit(X)
    assert len(search.results_) == 1 and "stopped" in search.best_.warnings_[-1]


def test_a_search_interrupted_while_screening_has_labels():
    class Interrupted(EM):
        def solve(self, problem):
            raise KeyboardInterrupt

    search = Search(Mixture(n_components=3, random_state=0), {"inference": [EM(), *[Interrupted()] * 20]})
    with pytest.raises(KeyboardInterrupt):
        search.fit(X)
    assert search.results_["screened"].all() and len(set(zip(search.labels_, TRUTH, strict=True))) == 3


def test_saves_loads_and_is_an_estimator(tmp_path):
    search = Search(QUICK, {"n_components": range(2, 4), "component": [Gaussian("EEE"), Gaussian()]})
    with pytest.raises(NotFittedError):
        search.predict(X)
    labels = make_pipeline(StandardScaler(), clone(search)).fit_predict(X)
    assert len(set(zip(labels, TRUTH, strict=True))) == 3
    search.fit(X).save(tmp_path / "search.mixmod")
    loaded = load(tmp_path / "search.mixmod")
    pd.testing.assert_frame_equal(loaded.results_, search.results_)
    np.testing.assert_array_equal(loaded.predict_proba(X), search.predict_proba(X))
    assert "best of 4 candidates" in loaded.summary()
    assert "best of 4 candidates" in loaded._repr_mimebundle_()["text/html"]


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (Search(QUICK, {"k": [1]}), "names no setting 'k'; Mixture has"),
        (Search(Mixture(), {"component__covariance": ["EEE"]}), "explicit component"),
        (Search(QUICK, {"n_components": 3}), "needs to be a list"),
        (Search(QUICK, range(1, 4)), "grid must be a dict"),
        (Search(Gaussian(), {}), "must be a Mixture"),
        (Search(QUICK, {}, criterion="BIC"), "criterion must be one of"),
        (Search(QUICK, {}, criterion="held_out", cv=1), "cv must be"),
        (Search(QUICK, {"checkpoint": ["a"]}), "checkpoint"),
    ],
)
def test_refusals(search, message):
    with pytest.raises((ValueError, TypeError), match=message):
        search.fit(X)
