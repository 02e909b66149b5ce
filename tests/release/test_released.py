"""Programs written against a release keep working, and the files that it wrote still open."""

import json
import re
from functools import cache
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from release import snapshot

from fastew import Survey
from fastew._base.errors import collected_warnings

every_release = pytest.mark.parametrize(
    "release",
    sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json")),
    ids=lambda path: path.name,
)

# Results that were wrong as released, by the start of their place. `small_sample` counted leverage
# twice in its degrees of freedom, and its chi-square test rejected too often. tests/statistics and
# tests/inference check the right values.
CORRECTED = re.compile(
    r"/(quantile trim|small sample|subset), mean/rows/0/[45] "
    r"|/tables/rows/\d/[67] |/chi square/rows"
)
BEFORE_THE_CORRECTIONS = ("8d481ca", "709cfc5")


def breaks(promised, found, place=""):
    """Where `found` lacks or differs from the promise. Keys and last columns may be added."""
    if isinstance(promised, dict) and isinstance(found, dict) and "rows" in promised:
        width = len(promised["columns"])
        found = {
            "columns": found["columns"][:width],
            "rows": [row[:width] for row in found["rows"]],
        }
    if isinstance(promised, dict) and isinstance(found, dict):
        for key, value in promised.items():
            yield from breaks(value, found.get(key, "absent"), f"{place}/{key}")
        for key in found.keys() - promised.keys() if place.endswith("/arguments") else ():
            if found[key]["default"] == "required":
                yield f"{place}/{key} is new and has no default"
    elif isinstance(promised, list) and isinstance(found, list) and len(promised) == len(found):
        for at, pair in enumerate(zip(promised, found, strict=True)):
            yield from breaks(*pair, f"{place}/{at}")
    elif place.endswith("/default") and promised == "required":
        pass  # an argument may gain a default
    elif found != (pytest.approx(promised, 1e-8, 1e-9) if type(promised) is float else promised):
        yield f"{place} was {promised!r}, and is {found!r}"


@cache
def current(part):
    with collected_warnings():
        return getattr(snapshot, part)()


@every_release
@pytest.mark.parametrize("part", ["interface", "results"])
def test_what_was_released_still_holds(release, part):
    promised = json.loads((release / f"{part}.json").read_text(encoding="utf-8"))
    found = list(breaks(promised, current(part)))
    if release.name in BEFORE_THE_CORRECTIONS:
        found = [each for each in found if not CORRECTED.match(each)]
    assert found == []


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"q": {"default": "0.9"}},
        {"q": {"default": "0.5"}, "by": {"default": "required"}},
    ],
)
def test_a_lost_changed_or_newly_required_argument_is_a_break(arguments):
    promised = {"arguments": {"q": {"default": "0.5"}}}
    assert len(list(breaks(promised, {"arguments": arguments}))) == 1


@every_release
def test_a_weighted_parquet_file_opens_whole(release, tmp_path):
    stored = release / "weighted.parquet"
    survey = Survey(stored, weights="weight")
    assert survey.weights().tolist() == pytest.approx([30, 10, 10, 10])
    assert survey.total("town")["level"].tolist() == list("abcé")
    survey.write(tmp_path / "again.parquet", name="second")
    before, after = pq.read_table(stored), pq.read_table(tmp_path / "again.parquet")
    assert after.drop_columns("second").equals(before)
    assert json.loads(after.schema.metadata[b"codebook"]) == {
        "value_labels": {"sex": [[1, "Man"], [2, "Woman"]], "age": [[999, "Refused"]]},
        "column_labels": {"age": "How old are you?"},
        "missing_ranges": {"age": [{"lo": 999, "hi": 999}]},
    }


@pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("*/areas.parquet")), ids=lambda p: p.parent.name
)
def test_the_long_file_of_areas_opens_and_is_still_written_alike(stored, tmp_path):
    totals = Survey(stored, weights="weight").total("zone")
    assert totals["level"].tolist() == ["north", "süd"]
    assert totals["estimate"].tolist() == pytest.approx([60, 14])
    snapshot.write_stored_areas(tmp_path)
    before, after = pq.read_table(stored), pq.read_table(tmp_path / "areas.parquet")
    assert after.drop_columns("weight").equals(before.drop_columns("weight"))
    assert after["weight"].to_pylist() == pytest.approx([30, 10, 10, 10, 2, 4, 4, 4])
