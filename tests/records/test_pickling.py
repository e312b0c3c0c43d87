import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import pandas_qba as qba
from tests.records.clean_frame import clean


def misclassified(sensitivity, specificity=1, **options):
    study = clean().qba.study("a", "y", **options)
    return study.misclassification("y", sensitivity=sensitivity, specificity=specificity)


def shared_scipy():
    unknown = scipy.stats.beta(90, 10)
    return misclassified(unknown).selection(probability=qba.By("a", {1: unknown, 0: 1}))


def fitted_logit():
    chance = qba.Logit.fit("sex ~ a + bs(age, df=4)", data=clean())
    return clean().qba.study("a", "y").selection(probability=chance)


STUDIES = {
    "terms": lambda: misclassified(qba.Beta(90, 10), terms="site + bs(age, df=4) + C(sex)"),
    "scipy": shared_scipy,
    "Logit.fit": fitted_logit,
    "correlated": lambda: misclassified(
        qba.By("a", {1: qba.Uniform(0.8, 1), 0: qba.Uniform(0.9, 1)}, correlation=0.5)
    ),
    "Draws": lambda: misclassified(qba.Draws(np.linspace(0.85, 0.95, 20)) - 0.01),
    "counts": lambda: qba.from_counts(**clean().qba.table("a", "y", "site")),
}


def revived(thing):
    return pickle.loads(pickle.dumps(thing))


def draws(estimate):
    return estimate.simulate(20, seed=1).draws


@pytest.mark.parametrize("name", STUDIES)
def test_all_three_objects_survive(name):
    study = STUDIES[name]()
    early = revived(study)
    estimate = study.logistic()
    simulation = estimate.simulate(20, seed=1)
    printed = repr(simulation)
    for again in (early.logistic(), revived(study).logistic(), revived(estimate)):
        pd.testing.assert_frame_equal(draws(again), simulation.draws, check_exact=True)
    assert repr(revived(simulation)) == repr(copy.deepcopy(simulation)) == printed
    assert revived(estimate).model.params.equals(estimate.model.params)


def test_fit_with_a_lambda_survives_twice():
    power = 2
    estimate = misclassified(qba.Beta(90, 10)).fit(
        lambda records, weights: np.average(records["y"], weights=weights) ** power, measure="MD"
    )
    simulation = revived(revived(estimate.simulate(20, seed=1)))
    pd.testing.assert_frame_equal(draws(revived(revived(estimate))), simulation.draws)


def test_a_published_estimate_survives():
    estimate = qba.Estimate(2, 1.5, 2.7, measure="RR").bias_factor(scipy.stats.uniform(1, 0.5))
    pd.testing.assert_frame_equal(draws(revived(estimate)), draws(estimate))
