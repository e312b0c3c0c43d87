import numpy as np
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, numbers, same, spelt, with_value, without_those

HOME = pd.Series(np.arange(600) // 10)
NAMED = "h" + HOME.astype(str).str.zfill(2)


def clustered(home, frame=None):
    frame = clean() if frame is None else frame
    return frame.assign(home=home).qba.study("a", "y", cluster="home", missing="drop").logistic()


@pytest.mark.parametrize("role", ["cluster", "covariates"])
@pytest.mark.parametrize("code", ["NA", " n/a", "nan", "?", "#REF!", ".a"])
def test_a_doubtful_word_among_names_is_refused_in_either_role(role, code):
    frame = clean().assign(site=lambda f: with_value(f["site"], code))
    with pytest.raises(qba.DataError, match=r"'site' holds.*replace it by NaN.*category"):
        frame.qba.study("a", "y", **{role: "site"})


@pytest.mark.parametrize("home", [HOME, NAMED])
@pytest.mark.parametrize("code", ["Unknown", "None", "-"])
def test_strangers_are_not_made_one_cluster(home, code):
    with pytest.raises(qba.DataError, match=f"cluster='home' holds '{code}'"):
        clustered(with_value(home, code))


def test_a_categorical_may_name_a_cluster_na():
    assert numbers(clustered(NAMED.replace("h59", "NA").astype("category"))) == same(
        clustered(HOME)
    )


@pytest.mark.parametrize("dtype", ["float64", "Float32", "Int16", "double[pyarrow]", "string"])
def test_missing_identifiers_leave_records_out(dtype):
    home = with_value(HOME, None).astype(dtype)
    assert numbers(clustered(home)) == same(clustered(HOME, without_those(clean())))


@pytest.mark.parametrize("twins", [("h7", "H7"), ("7", "007"), (7, "7.0"), ("1.1", "1.10")])
def test_names_that_may_be_one_cluster_are_refused_and_the_cure_works(twins):
    home = spelt(HOME, *([name] for name in [*twins, *range(100, 158)]))
    with pytest.raises(qba.DataError, match=r"holds both.*ngroup"):
        clustered(home)
    cured = home.to_frame("home").groupby("home").ngroup()
    assert clustered(cured).lower == pytest.approx(clustered(HOME).lower)


def test_hexadecimal_names_are_not_read_as_equal_numbers():
    assert clustered(HOME.astype(str) + "e999").lower == pytest.approx(clustered(HOME).lower)


@pytest.mark.parametrize(("start", "dtype"), [(10**17, "float64"), (10**8, "float32")])
def test_identifiers_that_a_float_has_rounded_together(start, dtype):
    assert numbers(clustered(HOME + start)) == same(clustered(HOME))
    with pytest.raises(qba.DataError, match=f"{dtype}.*too few digits"):
        clustered((HOME + start).astype(dtype))
