"""One side of a comparison: a process that runs one job on one tree's fastew, when it is asked."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any, Self

import meters
import numpy as np
import pandas as pd
from jobs import JOBS, Call

import fastew


class SideError(Exception):
    """The process ended without an answer."""


class Side:
    def __init__(self, label: str, tree: Path, job: str, records: int) -> None:
        self._label = label
        self._process = subprocess.Popen(
            [sys.executable, __file__, str(tree), job, str(records)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | meters.ONE_THREAD | {"PYTHONPATH": str(tree)},
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def ask(self, question: str) -> Any:
        """One of `"figures"`, `"seconds"` and `"peak"`, for each of which the job runs once."""
        assert self._process.stdin and self._process.stdout
        try:
            os.write(self._process.stdin.fileno(), f"{question}\n".encode())
            return pickle.load(self._process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise SideError(f"{self._label} ended with status {self._process.wait()}") from None


def figures(call: Call) -> np.ndarray:
    result = call()
    if isinstance(result, pd.DataFrame):
        return result[["estimate", "se"]].to_numpy(float)
    return np.asarray(result, float)


def serve(tree: str, job: str, records: str) -> None:
    if not Path(fastew.__file__).parent.samefile(Path(tree, "fastew")):
        sys.exit(f"fastew was imported from {fastew.__file__}, and not from {tree}.")
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    meters.prepare()
    call = JOBS[job].build(int(records))
    measures = {"figures": figures, "seconds": meters.cpu_seconds, "peak": meters.allocated_peak}
    for question in sys.stdin:
        pickle.dump(measures[question.strip()](call), answers)
        answers.flush()


if __name__ == "__main__":
    serve(*sys.argv[1:])
