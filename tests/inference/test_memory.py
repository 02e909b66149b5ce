"""Arrays go when their survey does. A cycle would hold them until Python's next full collection."""

import gc

import pytest
from support.samples import FORMULA, population, sample

from fastew import Survey

JOBS = {
    "mean": lambda survey: survey.mean(["y", "z"], by=["a", "b"]),
    "quantile": lambda survey: survey.quantile("z", 0.5, by="a"),
    "glm": lambda survey: survey.glm("y ~ z + a", family="logistic"),
    "tables": lambda survey: survey.tables(["c", "z"], banner=["a", "b"]),
    "replicates": lambda survey: survey.with_replicates("bootstrap", count=5, seed=1).mean("z"),
}


def left_in_cycles(work):
    """The names of fastew's classes whose objects only the collector could free."""
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        work()
        gc.collect()
        kinds = {type(each) for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    return {kind.__name__ for kind in kinds if kind.__module__.startswith("fastew")}


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_job_leaves_no_cycle(job):
    def work():
        survey = Survey(sample(), weights="d", small_sample=True)
        job(survey.equivalent(FORMULA, population()).positive().rake(population()))

    work()  # the compiler's own cycles hold its callers' frames
    assert left_in_cycles(work) == set()
