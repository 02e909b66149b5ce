"""The areas' targets decide how labels are read, as those of a rake do."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from fastew import Survey
from fastew._base.errors import collected_warnings

SPELLINGS = ["None", "NA", "null", "School", "school ", "Degree"]
LEVELS = ["None", "NA", "null", "School", "Degree"]
PEOPLE = pd.DataFrame(
    {"exam": SPELLINGS * 40, "sex": np.repeat(["f", "m"], 120), "age": np.arange(240) % 37}
)
SIZES = {"north": [400, 100, 100, 250, 150], "south": [100, 150, 50, 300, 400]}
TARGETS = {
    area: {"exam": dict(zip(LEVELS, sizes, strict=True)), "sex": {"f": 450, "m": 550}}
    for area, sizes in SIZES.items()
}


@pytest.fixture(params=["frame", "file", "lazy"])
def survey(request, tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    if request.param == "lazy":
        return Survey(duckdb.connect().from_df(PEOPLE))
    return Survey(PEOPLE if request.param == "frame" else tmp_path / "people.csv")


@pytest.mark.parametrize("way", ["together", "apart"])
@pytest.mark.parametrize("batches", ["one area", "one", "several"])
def test_labels_are_those_of_a_rake(survey, force, batches, way):
    force(areas=way)
    targets = {"north": TARGETS["north"]} if batches == "one area" else dict(TARGETS)
    if batches == "several":  # these leave out the margin that names the levels
        blank = {"exam": dict.fromkeys(LEVELS, 0), "sex": {"f": 10, "m": 20}}
        targets |= {"east": blank, "west": blank}
    with collected_warnings() as raised:
        areas = survey.areas(targets, "area", soft={"exam": 1e9})
        shares = areas.mean("exam")
        ages = areas.mean("age", by="exam")
        wanted = survey.rake(TARGETS["north"]).mean("age", by="exam")
    assert not [each for each in raised if "missing" in each]
    assert len(shares) == len(ages) == 5 * len(targets)
    north = shares.query("area == 'north'").set_index("level")["estimate"]
    np.testing.assert_allclose(north[LEVELS], np.divide(SIZES["north"], 1000), 1e-6)
    ages = ages.query("area == 'north'").drop(columns="area")
    pd.testing.assert_frame_equal(ages, wanted, rtol=1e-6)
