"""Time and memory on very many records, and the gain from a second thread."""

import argparse
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import meters
import numba
import pandas as pd
import synthetic

import fastew

BOUNDS = (0.2, 5)
TURNS = 5


def rake(
    frame: pd.DataFrame, targets: synthetic.Targets, bounds: tuple[float, float] | None = None
) -> object:
    return fastew.Survey(frame, weights="base").rake(targets, bounds=bounds).weights()


def bounded_mean(frame: pd.DataFrame, targets: synthetic.Targets) -> pd.DataFrame:
    survey = fastew.Survey(frame, weights="base", cluster="psu")
    return survey.rake(targets, bounds=BOUNDS).mean("y")


@numba.njit(nogil=True)
def _spin(steps: int) -> float:
    total = 0.0
    for step in range(steps):
        total += math.exp(-step / steps)
    return total


def _spin_on(threads: int, steps: int) -> object:
    """Work that reads no memory, and so gains all that the machine has to give."""
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(_spin, [steps // threads] * threads))


def _on(threads: int, call: Callable[[], object]) -> object:
    fastew.set_threads(threads)
    return call()


def wall_seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def report_size(records: int) -> None:
    threads = len(os.sched_getaffinity(0))
    fastew.set_threads(threads)
    print(f"A bounded rake and a clustered mean of {records:,} records on {threads} threads")
    bounded_mean(*synthetic.census(min(records, 2_000_000)))  # to load the kernels
    frame, targets = synthetic.census(records)

    def run() -> None:
        start = time.perf_counter()
        mean = bounded_mean(frame, targets).iloc[0]
        print(f"  time              {time.perf_counter() - start:.2f} s")
        print(f"  mean              {mean['estimate']:.6f}, with standard error {mean['se']:.3g}")

    peak = meters.resident_peak(run)
    print(f"  input             {frame.memory_usage().sum() / 1e9:.2f} GB")
    print(f"  peak beyond that  {peak / 1e9:.2f} GB, or {peak / records:.1f} bytes a record")


def report_threads(records: int) -> None:
    frame, targets = synthetic.census(records)
    jobs: dict[str, Callable[[int], object]] = {
        "plain rake": partial(_on, call=partial(rake, frame, targets)),
        "bounded rake": partial(_on, call=partial(rake, frame, targets, BOUNDS)),
        "bounded rake and mean": partial(_on, call=partial(bounded_mean, frame, targets)),
        "loop that only computes": partial(_spin_on, steps=10 * records),
    }
    print(f"{f'{records:,} records':26}{'1 thread':>10}{'2 threads':>11}{'gain':>8}")
    for name, job in jobs.items():
        job(2)
        turns = [[wall_seconds(partial(job, threads)) for threads in (1, 2)] for _ in range(TURNS)]
        one, two = map(min, zip(*turns, strict=True))
        print(f"  {name:24}{one:9.3f}s{two:10.3f}s{one / two:7.2f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="A size of 0 skips its part.")
    parser.add_argument("--records", type=int, default=100_000_000)
    parser.add_argument("--thread-records", type=int, default=10_000_000)
    arguments = parser.parse_args()
    if any(size and size < 1_000 for size in (arguments.records, arguments.thread_records)):
        parser.error("A size must be at least 1000, or 0 to skip its part.")
    meters.restart_on_one_thread()
    meters.prepare()
    if arguments.records:
        report_size(arguments.records)
    if arguments.thread_records:
        report_threads(arguments.thread_records)


if __name__ == "__main__":
    main()
