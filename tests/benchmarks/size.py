"""Time and weigh one estimate of a database study: python -m tests.benchmarks.size. Linux only."""

import argparse
import re
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from tests.benchmarks import databases
from tests.benchmarks.speed import alone, timed

STUDIES = {
    "claims": (databases.claims_data, 500_000, databases.claims),
    "claims-continuous": (
        partial(databases.cohort, continuous=40, binary=0),
        500_000,
        databases.claims,
    ),
    "wide": (databases.wide_data, 200_000, databases.uncorrected),
    "wide-corrected": (databases.wide_data, 200_000, databases.claims),
}
MOST_TIME, MOST_MEMORY, MOST_GROWTH = 1, 8, 15
DRAWS = 48


def resident(label):
    return 1024 * int(re.search(rf"{label}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name, records, beside_statsmodels=False):
    """Return the seconds and the bytes of the estimate and of some draws, and the frame's bytes."""
    warnings.simplefilter("ignore")
    data, _, estimate = STUDIES[name]
    frame = data(records)
    estimate(frame.head(5000)).simulate(2)  # Imports are no part of either side's cost.
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    before, began = resident("VmRSS"), time.perf_counter()
    result = estimate(frame)
    found = {"seconds": time.perf_counter() - began, "peak": resident("VmHWM") - before}
    began = time.perf_counter()
    result = result.simulate(DRAWS, seed=1)
    found |= {"draws": time.perf_counter() - began, "frame": 8 * frame.size}
    repr(result)  # Printing fits the uncorrected estimate too.
    found["peak of all"] = resident("VmHWM") - before
    if beside_statsmodels:
        del result
        found["plain"] = timed(lambda: databases.plain_fit(frame), seconds=15)[0]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(STUDIES)}; by default all")
    parser.add_argument("--growth", action="store_true", help="also claims at ten times the rows")
    options = parser.parse_args()
    print("| workload | estimate | plain GLM | ratio | frame | memory | with draws and printout |")
    print("| --- | --: | --: | --: | --: | --: | --: |")
    missed, base = False, {}
    for name in options.names or STUDIES:
        base[name] = found = alone(measure, name, STUDIES[name][1], True)
        ratio, frame = found["seconds"] / found["plain"], found["frame"]
        missed |= ratio > MOST_TIME or found["peak of all"] > MOST_MEMORY * frame
        print(
            f"| {name} | {found['seconds']:.2g} s | {found['plain']:.2g} s | {ratio:.2f} "
            f"| {frame / 2**20:,.0f} MiB | {found['peak'] / frame:.1f}x "
            f"| {found['peak of all'] / frame:.1f}x |",
            flush=True,
        )
    if options.growth:
        small = base.get("claims") or alone(measure, "claims", STUDIES["claims"][1])
        tenfold = alone(measure, "claims", 10 * STUDIES["claims"][1])
        growth = {key: tenfold[key] / small[key] for key in ("seconds", "draws", "peak of all")}
        missed |= max(growth.values()) > MOST_GROWTH
        print("\nclaims at ten times the rows:", *(f"{k} {v:.1f}x;" for k, v in growth.items()))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
