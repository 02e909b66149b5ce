"""Time a function and note its peak memory. A run rewrites its cases' figures in the docs."""

import ctypes
import gc
import re
from pathlib import Path

import publishing
import pytest

RESULTS = {}


def _memory(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def _with_peak(function):
    """The result, and the most memory that the call added to the process."""
    Path("/proc/self/clear_refs").write_text("5")
    before, result = _memory("VmRSS"), function()
    return result, _memory("VmHWM") - before


@pytest.fixture
def measure(benchmark):
    """Returns the function's result, and the record of its figures for the caller to add to.

    Several rounds follow one call that warms up. A single round is for what takes many seconds.
    """

    def run(case, contender, function, rounds):
        benchmark.group = case
        if rounds > 1:
            function()
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        if rounds > 1:
            result, peak = _with_peak(function)
            benchmark.pedantic(function, rounds=rounds)
        else:
            result, peak = benchmark.pedantic(_with_peak, (function,))
        benchmark.extra_info.update(seconds=benchmark.stats["median"], peak=peak)
        RESULTS[case, contender] = benchmark.extra_info
        return result, benchmark.extra_info

    return run


def pytest_terminal_summary(terminalreporter, config, exitstatus):
    terminalreporter.write_line(publishing.ratio_table(RESULTS, goals=True))
    if exitstatus == 0 and RESULTS:
        publishing.publish(RESULTS)
