"""Limits from few clusters, few exposed ones, or very unequal ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pandas_qba as qba
from pandas_qba.simulating.summary import random_share


def clinics(seed, sizes, exposed, spread=1.0):
    rng, number = np.random.default_rng(seed), len(sizes)
    own = {"a": 1 * (np.arange(number) < exposed), "z": rng.normal(size=number)}
    frame = pd.DataFrame({"clinic": range(number), "shared": rng.normal(size=number), **own})
    frame = frame.loc[frame.index.repeat(sizes)].reset_index(drop=True)
    return frame.assign(y=spread * frame.shared + rng.normal(size=len(frame)))


def by_matrices(frame, columns):
    """The limits of Bell and McCaffrey, with the freedom of Imbens and Kolesár."""
    x, y = np.column_stack([np.ones(len(frame)), frame[columns]]), frame.y.to_numpy()
    weights = np.linalg.pinv(x)[-1]
    residual_maker = np.eye(len(y)) - x @ np.linalg.pinv(x)
    residuals, same = residual_maker @ y, np.equal.outer(*[frame.clinic.to_numpy()] * 2)
    pairs = same & ~np.eye(len(y), dtype=bool)
    correlation = np.outer(residuals, residuals)[pairs].mean() / np.mean(residuals**2)
    errors = np.eye(len(y)) + correlation * pairs
    shrunk = residual_maker @ errors @ residual_maker
    own = pd.get_dummies(frame.clinic).to_numpy().T * weights
    own *= np.sqrt(np.diag(own @ errors @ own.T) / np.diag(own @ shrunk @ own.T))[:, None]
    eigenvalues = linalg.eigvalsh(own @ shrunk @ own.T)
    freedom = eigenvalues.sum() ** 2 / (eigenvalues**2).sum()
    margin = stats.t.ppf(0.975, freedom) * np.linalg.norm(own @ residuals)
    return [weights @ y - margin, weights @ y + margin]


@pytest.mark.parametrize("covariates", [[], ["z"], ["z", "own"]])
@pytest.mark.parametrize("within", [False, True])
@pytest.mark.filterwarnings("ignore:The design gives")
def test_limits_are_those_of_the_full_matrices(covariates, within):
    frame = clinics(1, np.arange(3, 23), 8)
    frame["own"] = frame.shared + np.random.default_rng(3).normal(size=len(frame))
    if within:
        frame["a"] = np.random.default_rng(2).binomial(1, 0.1 + 0.5 * frame.a)
    estimate = frame.qba.study("a", "y", covariates, cluster="clinic").linear()
    expected = by_matrices(frame, [*covariates, "a"])
    assert [estimate.lower, estimate.upper] == pytest.approx(expected, rel=1e-6)
    assert estimate.model.conf_int().loc["a"].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("exposed", [5, 20])
def test_equal_clusters_have_welchs_variance_of_their_means(exposed):
    frame = clinics(1, [4] * 40, exposed)
    estimate = frame.qba.study("a", "y", cluster="clinic").linear()
    means = frame.groupby(["a", "clinic"]).y.mean().groupby("a")
    sizes = means.size()
    freedom = (1 / sizes).sum() ** 2 / (1 / (sizes**2 * (sizes - 1))).sum()
    margin = stats.t.ppf(0.975, freedom) * np.sqrt((means.var() / sizes).sum())
    assert estimate.upper - estimate.value == pytest.approx(margin)
    result = estimate.simulate(10_000, seed=1)
    assert not result.discarded
    if exposed == 20:
        assert result.upper - result.lower == pytest.approx(2 * margin, rel=0.03)
        for text in (repr(result), result.report()):
            assert "38 degrees of freedom" in " ".join(text.split())


def test_a_mean_has_the_t_interval_of_its_own_clusters():
    frame = clinics(1, [200] * 30, 6, spread=0.3).eval("y = y > 0")
    estimate = frame.qba.study("a", "y", cluster="clinic").prevalence(of="exposed")
    shares = frame[frame.a == 1].groupby("clinic").y.mean()
    margin = stats.t.ppf(0.975, 5) * shares.sem()
    assert estimate.upper - estimate.lower == pytest.approx(2 * margin, rel=0.05)


@pytest.mark.parametrize("design", [{}, {"sampling_strata": "region"}])
@pytest.mark.parametrize("elsewhere", [0, 1])
def test_five_exposed_clusters_of_forty_cover_the_truth(design, elsewhere):
    covered = []
    for seed in range(200):
        frame = clinics(seed, [3] * 40, 5).eval("region = clinic % 2")
        frame.loc[len(frame) - 1, "a"] = elsewhere
        estimate = frame.qba.study("a", "y", cluster="clinic", **design).standardize("MD")
        covered.append(estimate.lower < 0 < estimate.upper)
    assert 0.93 <= np.mean(covered) <= 0.985


@pytest.mark.parametrize("estimator", ["linear", "standardize"])
def test_one_exposed_cluster_is_refused(estimator):
    study = clinics(1, [5] * 40, 1).qba.study("a", "y", cluster="clinic")
    with pytest.raises(qba.EstimationError, match=r"single cluster.*'a'.*cluster="):
        study.linear() if estimator == "linear" else study.standardize("MD")


def test_only_a_design_with_next_to_no_freedom_is_warned_of():
    clinics(1, [5] * 8, 4).qba.study("a", "y", cluster="clinic").linear()
    with pytest.warns(qba.QBAWarning, match="1.1 degrees of freedom"):
        clinics(1, [5] * 40, 2).qba.study("a", "y", cluster="clinic").linear()


@pytest.mark.parametrize("random_error", [True, False])
def test_few_clusters_do_not_widen_systematic_error(random_error):
    estimate = clinics(1, [4] * 30, 15).qba.study("a", "y", cluster="clinic").linear()
    estimate = estimate.confounding(mean_difference=qba.Normal(0, 50), confounder_difference=1)
    result = estimate.simulate(2000, seed=1, random_error=random_error)
    plain = result.draws["total"].quantile([0.025, 0.975]).tolist()
    assert [result.lower, result.upper] == pytest.approx(plain, rel=0.005)


def test_the_random_share_is_that_of_the_variance():
    spread = np.linspace(-1, 1, 101)
    assert random_share(np.exp(spread), np.exp(2 * spread), ratio=True) == pytest.approx(0.75)
    assert random_share(np.ones(4), np.array([0, 0, np.inf, np.inf]), ratio=True) == 1
