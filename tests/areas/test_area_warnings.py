"""On hard samples, either way of summing gives the figures and warnings of each area's survey."""

import numpy as np
import pandas as pd
import pytest

from fastew import Survey
from fastew._base.errors import collected_warnings

RNG = np.random.default_rng(3)
ROW = np.arange(240)
DATA = pd.DataFrame(
    {
        "sex": RNG.choice(["f", "m"], 240),
        "age": RNG.choice(["old", "young"], 240),
        "town": np.where(ROW < 7, np.array(list("abbcccd"))[ROW % 7], "e"),
        "psu": ROW // 6,
        "stratum": np.minimum(ROW // 78, 3),  # the last has one PSU
        "corner": ROW < 6,
        "half": ROW % 2,
        "y": RNG.normal(size=240),
        "spent": RNG.lognormal(0, 1.5, 240) * (ROW % 2) * (RNG.random(240) < 0.3),
        "rare": (ROW % 80 == 9) * 1,
    }
)
DATA["young_woman"] = (DATA["sex"] == "f") & (DATA["age"] == "young")
DATA["camp_only"] = DATA["young_woman"].map({True: "yes", False: "no"})
DATA["tilted"] = 10 * (DATA["sex"] == "m") + RNG.lognormal(0, 0.5, 240)  # lopsided in one area
EVEN = {"sex": {"f": 500, "m": 500}, "age": {"old": 450, "young": 550}}
CAMP = {"sex": {"f": 20, "m": 980}, "age": {"old": 980, "young": 20}}
WOMEN = {"sex": {"f": 900, "m": 100}, "age": {"old": 500, "young": 500}}
TOWNS = {"town": {"a": 60, "b": 50, "c": 40, "d": 50, "e": 800}}
CLUSTERED = {"cluster": "psu"}
LONELY = {"cluster": "psu", "strata": "stratum", "lonely_psu": "average"}
CASES = {
    "one PSU": (CLUSTERED, [EVEN, WOMEN], "raking", ("mean", "y", "corner")),
    "negative domain": ({}, [EVEN, CAMP], "linear", ("mean", "y", "young_woman")),
    "share outside": ({}, [EVEN, CAMP], "linear", ("mean", "camp_only", None)),
    "thin levels": (
        {},
        [EVEN | TOWNS, EVEN | TOWNS | {"sex": {"f": 700, "m": 300}}],
        "raking",
        ("mean", "y", None),
    ),
    "thin alone": (CLUSTERED, [TOWNS, TOWNS], "raking", ("mean", "y", "half")),
    "skew and no width": ({}, [EVEN, WOMEN], "raking", ("mean", "spent", "half")),
    "skew in one area": ({}, [EVEN, WOMEN], "raking", ("mean", "tilted", "sex")),
    "rare count": ({}, [EVEN, WOMEN], "raking", ("total", "rare", None)),
    "lonely PSU": (LONELY, [EVEN, WOMEN], "raking", ("mean", "y", "half")),
}


def areas_of(raised):
    """Each warning without its last sentence, and that sentence."""
    return dict(each.split(" This holds for the area") for each in raised)


@pytest.mark.parametrize("way", ["together", "apart"])
@pytest.mark.parametrize("small_sample", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_figures_and_warnings_are_each_area_s_own(force, case, small_sample, way):
    force(areas=way)
    design, targets, method, (kind, column, by) = CASES[case]
    targets = dict(zip("pq", targets, strict=True))
    with collected_warnings():
        survey = Survey(DATA, small_sample=small_sample, **design)
        areas = survey.areas(targets, "zone", method=method)
        alone = {zone: survey.calibrate(own, method=method) for zone, own in targets.items()}
    with collected_warnings() as raised:
        found = getattr(areas, kind)(column, by=by)
    wanted = {}
    for zone, own in alone.items():
        with collected_warnings() as said:
            frame = getattr(own, kind)(column, by=by)
        rows = found[found["zone"] == zone].drop(columns="zone").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, frame, rtol=1e-6, atol=1e-9)
        for message in said:
            wanted.setdefault(message, []).append(repr(zone))
    narrow = {each: wanted.pop(each) for each in list(wanted) if "too narrow" in each}
    if narrow:
        ((message, area),) = areas_of([raised.pop()]).items()
        assert area.split(",")[0].strip() in narrow[message]
    if len(wanted) > 3:
        assert raised.pop().startswith("There are more such warnings")
    named = areas_of(raised)
    assert len(named) == min(len(wanted), 3)
    assert named == {each: f"s {', '.join(wanted[each])}." for each in named}
