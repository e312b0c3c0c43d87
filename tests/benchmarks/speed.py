"""Time each workload beside a loop of statsmodels fits: python -m tests.benchmarks.speed."""

import argparse
import multiprocessing
import resource
import statistics
import subprocess
import sys
import time
import warnings

import numpy as np

from tests.benchmarks import workloads

BY_NAME = {workload.name: workload for workload in workloads.WORKLOADS}
GROWTH = [("binary", 100, 1), ("binary", 1, 1000), ("continuous", 10, 1), ("continuous", 1, 10)]


def timed(work, seconds=10.0, fewest=1):
    """Return the median time of as many calls as fit in a few seconds, and the last result."""
    times = []
    while len(times) < fewest or (sum(times) < seconds and len(times) < 100):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def measure(name, records=1, draws=1, loop=False):
    warnings.simplefilter("ignore")
    workload = BY_NAME[name]
    frame = workload.data(workload.records * records)
    workload.ours(frame.head(50_000), 2)  # Imports are no part of either side's time.
    ours, result = timed(lambda: workload.ours(frame, workload.draws * draws))
    scale = 2**20 if sys.platform == "darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / scale
    if not loop:
        return ours, peak
    rng = np.random.default_rng(1)
    each, value = timed(lambda: workload.one_draw(frame, rng), fewest=3)
    kept = result.draws["total"].dropna()
    assert kept.min() * 0.95 < value < kept.max() * 1.05, "the loop does some other analysis"
    return ours, peak, each * workload.draws


def alone(function, *arguments):
    """Measure in a new process, so that peak memory is this workload's own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def import_time():
    code = "import time, pandas; t = time.perf_counter(); import pandas_qba; print(time.perf_counter() - t)"  # noqa: E501
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(BY_NAME)}; by default all")
    parser.add_argument("--growth", action="store_true", help="also at more records and draws")
    options = parser.parse_args()
    print("| workload | pandas-qba | loop | speed-up | at least | aim | peak memory |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    base, missed = {}, False
    for name in options.names or BY_NAME:
        workload = BY_NAME[name]
        base[name], peak, loop = alone(measure, name, 1, 1, True)
        ratio = loop / base[name]
        missed |= ratio < workload.at_least or (name == "births" and peak > 1024)
        print(
            f"| {name} | {base[name]:.3g} s | {loop:,.0f} s | {ratio:,.0f}x "
            f"| {workload.at_least:,}x | {workload.aim:,}x | {peak:,.0f} MiB |",
            flush=True,
        )
    if options.growth:
        print("\n| workload | records | draws | time | against the above | peak memory |")
        print("| --- | --: | --: | --: | --: | --: |")
        for name, records, draws in (row for row in GROWTH if row[0] in base):
            workload, (seconds, peak) = BY_NAME[name], alone(measure, name, records, draws)
            print(
                f"| {name} | {workload.records * records:,} | {workload.draws * draws:,} "
                f"| {seconds:.3g} s | {seconds / base[name]:.1f}x | {peak:,.0f} MiB |",
                flush=True,
            )
    print(f"\nimport pandas_qba, after pandas: {import_time():.2f} s")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
