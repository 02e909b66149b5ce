"""Measure a call's CPU time and memory."""

import ctypes
import gc
import math
import os
import re
import signal
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numba.core import event

import fastew

ONE_THREAD = {
    f"{library}_THREADS": "1" for library in ("FASTEW", "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM")
}


class OutOfTime(BaseException):
    """Not an `Exception`, so that the call being timed cannot swallow it."""


class _Clock(event.Listener):
    """CPU time, less what Numba spends compiling or loading kernels."""

    def __init__(self) -> None:
        self.depth = 0
        self._origin = time.process_time()
        self._paused = 0.0

    def on_start(self, _: event.Event) -> None:
        self.depth += 1
        if self.depth == 1:
            self._paused = time.process_time()

    def on_end(self, _: event.Event) -> None:
        if self.depth == 1:
            self._origin += time.process_time() - self._paused
        self.depth -= 1

    def read(self) -> float:
        return time.process_time() - self._origin


def restart_on_one_thread() -> None:
    """BLAS reads its number of threads as it loads, so the script has to start again."""
    if not ONE_THREAD.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | ONE_THREAD)


def prepare() -> None:
    """Silence fastew. After one large job, small ones no longer run kernels as plain Python."""
    warnings.simplefilter("ignore", fastew.FastewWarning)
    fastew.Survey(pd.DataFrame({"y": np.linspace(0, 1, 300_000)})).mean("y")


def cpu_seconds(call: Callable[[], object], limit: float = math.inf) -> float:
    """Raises `OutOfTime` past the limit, once the kernel that is then running has returned."""
    clock = _Clock()

    def check(*_: object) -> None:
        if not clock.depth and clock.read() > limit:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise OutOfTime

    # A timer of CPU time would make Linux round the process's clock to its ticks.
    before = signal.signal(signal.SIGALRM, check)
    with event.install_listener("numba:compiler_lock", clock):
        try:
            if limit < math.inf:
                signal.setitimer(signal.ITIMER_REAL, limit, 0.02)
            call()
            return clock.read()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, before)


def allocated_peak(call: Callable[[], object]) -> int:
    """The most bytes that the call held in arrays and objects, which is the same in every run."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_peak(call: Callable[[], object]) -> int:
    """The most bytes that the call added to the process. This needs Linux."""

    def status(field: str) -> int:
        return 1024 * int(
            re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        )

    gc.collect()
    # Freed pages that the allocator still holds would serve the call without being counted.
    getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    call()
    return status("VmHWM") - before
