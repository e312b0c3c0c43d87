import os

import joblib
import pandas as pd
import pytest

import pandas_qba as qba
from tests.records.clean_frame import clean, corrected, numbers, same, spelt, with_value

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, processes=True, worker_dashboard_address="127.0.0.1:0", **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_the_workers_are_other_processes_on_loopback(client):
    workers = client.run(os.getpid)
    assert len({os.getpid(), *workers.values()}) == 3
    assert all(address.startswith("tcp://127.0.0.1:") for address in workers)


def test_a_code_for_missing_is_pointed_out_once():
    frame = clean().assign(
        age=lambda f: f["age"].mask(f.index < 2, -9), sex=0, a=lambda f: f.index // 2 % 2
    )
    with pytest.warns(qba.QBAWarning, match="'age' holds -9"):
        study = qba.Study(dd.from_pandas(frame, npartitions=3), "a", "y", "age")
    assert "holds -9" in repr(study.selection(probability=qba.By("sex", {0: 0.5})))


def messy():
    frame = clean().assign(home=lambda f: f.index % 40, chance=lambda f: 1 - f["days"] / 50)
    frame["a"] = with_value(spelt(frame["a"], ["no", "No "], ["YES", "yes"]), ".", every=50)
    frame["y"] = with_value(frame["y"], None, every=35).astype("Int8")
    return frame.sort_values("site", ignore_index=True)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["site", "sex"], "design": "cohort"},
        {"terms": "bs(days, df=5)"},
        {"covariates": "age", "count": "days", "weight": "chance", "cluster": "home"},
    ],
)
def test_the_same_numbers_as_pandas(options):
    frame = messy()
    found, wanted = (
        corrected(qba.Study(data, "a", "y", missing="drop", **options)).logistic()
        for data in (dd.from_pandas(frame, npartitions=10), frame)
    )
    assert numbers(found) == same(wanted)


def test_steps_fetch_further_columns_from_the_frame_as_it_was():
    def analyse(study):
        study = study.loss_to_follow_up(risk_ratio=qba.By("sex", {0: 1, 1: qba.Uniform(1, 1.3)}))
        return study.selection(probability="chance").standardize("RD", terms="site + age")

    remote = dd.from_pandas(messy(), npartitions=3)
    study = qba.Study(remote, "a", "y", "site", missing="drop")
    remote["chance"] = 1.0
    wanted = analyse(messy().qba.study("a", "y", "site", missing="drop"))
    assert numbers(analyse(study)) == same(wanted)
    with pytest.raises(qba.DataError, match="Did you mean 'chance'"):
        study.selection(probability="chanse").logistic()


def test_only_patterns_come_home():
    remote = dd.from_pandas(clean(), npartitions=4)
    records = qba.Study(remote[remote["age"] > 0], "a", "y").records()
    found = records.set_index(["a", "y"])["qba_weight"].to_dict()
    assert len(records) == 4
    assert found == clean().value_counts(["a", "y"]).to_dict()


def test_partitions_that_are_empty_or_know_other_categories():
    frame = clean().sort_values("days", ignore_index=True)
    remote = dd.from_pandas(frame, npartitions=6).query("days > 4").astype({"days": "category"})
    wanted = frame.query("days > 4").astype({"days": "category"}).qba.study("a", "y", "days")
    assert numbers(qba.Study(remote, "a", "y", "days").logistic()) == same(wanted.logistic())
    with pytest.raises(qba.DataError, match="no rows"):
        qba.Study(remote[remote["age"] < 0], "a", "y")


def test_merged_records_are_still_counted_one_by_one():
    remote = dd.from_pandas(messy(), npartitions=3)
    with pytest.warns(qba.QBAWarning, match="12 of 600 records"):
        qba.Study(remote, "a", "y")
    halves = pd.DataFrame({"a": [1, 1, 0, 0] * 2, "y": [1, 0, 1, 0] * 2, "n": 10.5})
    remote = dd.from_pandas(halves, npartitions=2)
    assert pd.isna(qba.Study(remote, "a", "y", count="n").logistic().lower)
    with pytest.raises(qba.DataError, match="8 records are negative"):
        qba.Study(remote.assign(n=-1), "a", "y", count="n")


def test_a_file_that_changed_between_readings_is_noticed(tmp_path):
    path = tmp_path / "cohort.csv"
    clean().to_csv(path)
    study = qba.Study(dd.read_csv(path, blocksize=None), "a", "y")
    clean(500).to_csv(path)
    with pytest.raises(qba.DataError, match=r"other records.*'sex'"):
        study.selection(probability=qba.By("sex", {0: 1, 1: 0.5}))


@pytest.mark.parametrize("own", [False, True])
def test_draws_on_the_cluster_are_the_same_draws(client, own):
    remote = dd.from_pandas(clean(), npartitions=3).persist()
    study = qba.Study(remote, "a", "y", () if own else "age").selection(
        probability=qba.By("y", {1: qba.Beta(80, 20), 0: 1})
    )
    estimate = study.fit(lambda r, w: w @ r["y"], measure="MD") if own else study.logistic()
    draws = 50 if own else 3000
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(client) as stream:
        found = estimate.simulate(draws, seed=1, n_jobs=2, progress=False).draws
    wanted = estimate.simulate(draws, seed=1, progress=False).draws
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    assert stream.data
