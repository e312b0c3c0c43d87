import pytest

import pandas_qba as qba


@pytest.fixture(scope="session")
def drawn():
    """Return the draws of a parameter of any range."""

    def draw(parameter, size=20_000):
        estimate = qba.Estimate(0, measure="MD").negative_control(parameter)
        return -estimate.simulate(size, seed=1, random_error=False).draws["total"].to_numpy()

    return draw


@pytest.fixture(scope="session")
def evaluated():
    """Return the central value of a probability for each record."""

    def evaluate(study, probability):
        return 1 / study.selection(probability=probability).records()["qba_weight"].to_numpy()

    return evaluate
