"""Codes and other units among further readings are refused, and honest data are not."""

import numpy as np
import pandas as pd
import pytest

from tests.corrections.partly_known import refused

RNG, SIZE = np.random.default_rng(0), 3000
TRUE, CHECKED = RNG.normal(130, 14, SIZE), RNG.random(SIZE) < 0.4
FIRST, AGAIN = TRUE + RNG.normal(0, 10, (2, SIZE))
NOISE = RNG.normal(0, 2, SIZE)


def slope(form, further, first=FIRST, true=TRUE):
    frame = pd.DataFrame({"first": first, "y": 0.3 * true + NOISE, "further": further})
    study = frame.qba.study("first", "y", per=1)
    return study.measurement_error("first", **{form: "further"}).linear().value


@pytest.mark.parametrize("form", ["validated", "replicates"])
@pytest.mark.parametrize("code", [0, -1, -9, 999])
@pytest.mark.parametrize("lacking", [~CHECKED, FIRST < 140, np.arange(SIZE) < 4])
def test_a_code_for_not_measured(form, code, lacking):
    refused(lambda: slope(form, np.where(lacking, code, AGAIN)), "further", str(code), "NaN")


def test_a_zero_in_the_midst_of_centred_values():
    refused(lambda: slope("validated", np.where(CHECKED, TRUE - 130, 0)), "not measured")


@pytest.mark.parametrize("factor", [1 / 7.5, 1.36, 2.2, 1 / 2.54, 18])
@pytest.mark.parametrize("people", [25, 1000])
def test_repeats_in_another_unit(factor, people):
    further = np.where(np.arange(SIZE) < people, AGAIN * factor, np.nan)
    refused(lambda: slope("replicates", further), "further", "unit")


def test_true_values_may_be_on_another_scale():
    further = np.where(CHECKED, TRUE / 7.5, np.nan)
    assert slope("validated", further) == pytest.approx(0.3 * 7.5, rel=0.05)


@pytest.mark.parametrize("form", ["validated", "replicates"])
def test_true_zeros(form):
    rng = np.random.default_rng(1)
    drinks = rng.gamma(2, 8, SIZE) * (rng.random(SIZE) < 0.7)
    first, again = drinks * rng.gamma(6, 1 / 6, (2, SIZE))
    further = np.where(CHECKED, drinks if form == "validated" else again, np.nan)
    assert slope(form, further, first, drinks) == pytest.approx(0.3, rel=0.08)
    refused(lambda: slope(form, np.nan_to_num(further), first, drinks), "not measured")


def test_repeats_of_people_picked_by_their_true_values():
    further = np.where(TRUE > 135, AGAIN, np.nan)
    assert slope("replicates", further) == pytest.approx(0.3, rel=0.05)
