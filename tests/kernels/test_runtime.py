"""Threads, processes, memory and a read-only install."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close, chain, sample

import fastew
from fastew import study

LARGE = sample(1_100_000)[["a", "b", "c", "y", "z", "d", "psu"]]


def results(_=None):
    survey = chain(LARGE, weights="d", cluster="psu")
    bootstrap = chain(sample()).with_replicates("bootstrap", count=20, seed=1).mean("z")["se"]
    return np.concatenate(
        [survey.weights(), survey.mean("z", by=["a", "c"])["se"], bootstrap]
    ).tobytes()


def test_results_are_bit_identical_for_any_thread_count():
    found = set()
    for count in (1, 2, 3, 8, None):
        fastew.set_threads(count)
        found.add(results())
    assert len(found) == 1


@pytest.mark.parametrize(
    ("margins", "options"),
    [
        (["a", "c", "county"], {"bounds": (0.2, 4)}),
        (["county", "job"], {}),
        (["a", "numeric(z)"], {"method": "logit", "ratio_bounds": (0.2, 4)}),
        (["a", "c"], {"within": "home"}),
    ],
)
@pytest.mark.slow
def test_a_calibration_of_records_is_bit_identical_too(margins, options):
    rows = np.arange(len(LARGE))
    data = LARGE.assign(county=rows % 3001, job=rows // 7 % 2500, home=rows // 3)
    population = fastew.Population(data.assign(n=data["d"] * (1 + rows % 5 / 10)), count="n")
    found = set()
    for count in (1, 3, None):
        fastew.set_threads(count)
        survey = fastew.Survey(data, weights="d", cluster=options.get("within"))
        survey = survey.calibrate(population, on=margins, **options)
        found.add(np.append(survey.weights(), survey.mean("y")["se"]).tobytes())
    assert len(found) == 1


def test_sums_over_many_parts_are_those_of_pandas():
    found = fastew.Survey(LARGE, weights="d").total("z", by="a")["estimate"]
    assert_close(found, (LARGE["d"] * LARGE["z"]).groupby(LARGE["a"]).sum(), 1e-12)


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(results, range(4))) == {results()}


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_call_from_a_forked_child():
    expected = results()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(results).get(timeout=120) == expected


def test_a_survey_can_be_sent_to_another_process():
    survey = chain(sample(), weights="d", strata="stratum")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(survey)).mean("z"), survey.mean("z"))


def test_the_job_takes_at_most_14_bytes_a_record():
    data = study.simulate_respondents(2_000_000, seed=1)
    targets = fastew.Population(study.population_cells(), count="n")
    chain(data[:9000], targets, study.FORMULA).weights()
    tracemalloc.start()
    survey = chain(data, targets, study.FORMULA)
    weights = survey.weights()
    survey.mean("y")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert weights.nbytes < peak <= 14 * len(data)


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(
        Path(fastew.__file__).parent,
        tmp_path / "fastew",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file where each cache folder would go stops even root.
    for blocked in (copy / "_kernels" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = "import fastew, sys; survey = fastew.Survey(fastew.schools()[0]);"
    code += "print(fastew.__file__, survey.ess, 'rpy2' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | homes,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(copy / "__init__.py"), "200.0", "False"], done.stderr


@pytest.mark.parametrize("has_home", [True, False])
@pytest.mark.slow
def test_a_cache_is_read_where_it_cannot_be_written(tmp_path, has_home):
    code = "import numpy; from fastew._kernels.keys import occurring;"
    code += "occurring(numpy.zeros(10**5, int), 2);"
    code += "print(len(occurring._compiled.stats.cache_hits))"
    # Root may write anywhere, so the refusal comes from the call by which Numba tries a folder.
    refusing = f"""
import tempfile
def refuse(dir, real=tempfile.TemporaryFile):
    if "built" in dir or not {has_home}:
        raise PermissionError(dir)
    return real(dir=dir)
tempfile.TemporaryFile = refuse
"""
    folders = {"NUMBA_CACHE_DIR": tmp_path / "built", "XDG_CACHE_HOME": tmp_path / "home"}
    shutil.copytree(
        Path(fastew.__file__).parent,
        tmp_path / "fastew",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    hits = [
        subprocess.check_output([sys.executable, "-c", job], cwd=tmp_path, env=os.environ | folders)
        for job in (code, refusing + code)
    ]
    assert list(map(int, hits)) == [0, 1]


@pytest.mark.slow
def test_it_runs_where_the_cache_cannot_grow(tmp_path):
    code = "import resource, numpy; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096));"
    code += "from fastew._kernels.keys import occurring;"
    code += "print(occurring(numpy.zeros(10**7, int), 2))"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.stdout == "[ True False]\n", done.stderr


@pytest.mark.parametrize(
    "change",
    [
        "sys.modules['fastew._kernels.numba_cache'] = None",
        "from fastew._kernels import numba_cache; numba_cache.rtsys = None",
    ],
)
@pytest.mark.slow
def test_kernels_are_still_cached_if_numbas_private_parts_change(change, tmp_path):
    code = f"import sys, numpy; {change}; from fastew._kernels.keys import occurring;"
    code += "occurring(numpy.zeros(10**5, int), 2);"
    code += "print(len(occurring._compiled.stats.cache_hits))"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    hits = [subprocess.check_output([sys.executable, "-c", code], env=settings) for _ in range(2)]
    assert list(map(int, hits)) == [0, 1]


@pytest.mark.slow
def test_a_small_job_compiles_nothing_and_gives_the_same_bits(tmp_path):
    code = "from support.samples import *; import hashlib; survey = chain(sample(), weights='d');"
    code += "found = [survey.weights(), survey.trim(upper=2).mean('z', by='a')['se'].to_numpy()];"
    code += "print(hashlib.md5(np.concatenate(found)).hexdigest())"
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[1])}
    plain = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
    assert not list(tmp_path.rglob("*.nbc"))
    code = "from fastew._kernels import jit; jit.always_compile();" + code
    del settings["NUMBA_CACHE_DIR"]
    assert subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings) == plain


@pytest.mark.slow
def test_numbas_switch_turns_compiling_off_even_when_kernels_are_cached(tmp_path):
    code = "import numpy; from fastew._kernels.keys import occurring;"
    code += "print(occurring(numpy.zeros(10**5, int), 2))"
    for switch in "01":
        settings = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": switch}
        found = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
        assert found == b"[ True False]\n"


@pytest.mark.parametrize(
    ("margins", "options", "most"),
    [
        (["a", "b", "c"], {"bounds": (0.2, 5)}, 32),
        (["a", "b", "numeric(y)"], {}, 32),
        (["a", "b", "numeric(z)"], {}, 40),  # for which leverage must decide on a warning
        (["a", "b", "c"], {"within": "home"}, 64),
    ],
)
@pytest.mark.slow
def test_a_calibration_of_records_and_its_error_keep_little_for_each(margins, options, most, force):
    force(chain="records")
    data = LARGE.astype(dict.fromkeys("abc", "category")).assign(home=np.arange(len(LARGE)) // 3)
    sizes = data["d"] * (1 + data["y"] / 10)
    known = {name: sizes.groupby(data[name], observed=True).sum().to_dict() for name in "abc"}
    known |= {f"numeric({x})": {"mean": np.average(data[x], weights=sizes)} for x in "yz"}
    targets = {name: known[name] for name in margins}

    def job():
        survey = fastew.Survey(data, weights="d", cluster=options.get("within", "psu"))
        return survey.rake(targets, **options).mean("z")

    fastew.set_threads(1)
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= most * len(data)
