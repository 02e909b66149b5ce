"""A recipe's results, in the forms in which they are printed and written."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fastew._base.errors import InputError
from fastew._base.formatting import plain
from fastew._columns.frame_table import FrameTable
from fastew._files.new_columns import NewColumns
from fastew._files.write import write_table
from fastew._recipes.schema import Section
from fastew._recipes.values import as_toml
from fastew._sources.new_replicates import ReplicateNote


def covariance_rows(matrix: pd.DataFrame) -> pd.DataFrame:
    """A row for each entry."""
    labels = [str(plain(label)) for label in matrix.index]
    pairs = pd.MultiIndex.from_product([labels, labels], names=["row", "column"])
    return pd.DataFrame({"covariance": matrix.to_numpy().ravel()}, pairs).reset_index()


def is_test(frame: pd.DataFrame) -> bool:
    return "df1" in frame and "estimate" not in frame


def statistic_name(call: Section) -> str:
    """What a reader would call the statistic of one of the estimates."""
    if call["statistic"] == "glm":
        return f"{call['family']} regression"
    return str(call["statistic"]).replace("_", " ")


def heading(call: Section) -> str:
    """The statistic, with the model of a regression, which its rows do not show."""
    name = statistic_name(call).capitalize()
    if "formula" not in call:
        return name
    if call["statistic"] != "glm":
        name += f" from a {call['family']} regression"
    return f"{name}: {' '.join(call['formula'].split())}"


def write_estimates(
    answers: Sequence[tuple[str, pd.DataFrame]], path: Path, inputs: Sequence[Path]
) -> None:
    """One table of them all. Each row is blank in the columns that only others have."""
    frames = [
        frame.rename(columns={"statistic": "by_statistic"}).astype(object).assign(statistic=kind)
        for kind, frame in answers
        if "estimate" in frame
    ]
    if not frames:
        raise InputError(
            f"There are no estimates for {path.name}, as tests, balance and covariances do not go "
            "there. Add one, or leave estimates out of [output]."
        )
    table = pd.concat(frames, ignore_index=True).dropna(axis=1, how="all")
    # As objects, codes stay whole beside blanks.
    table = pd.DataFrame({name: pd.Series(map(plain, table[name]), dtype=object) for name in table})
    figures = list(table.columns.intersection(["estimate", "se", "ci_low", "ci_high", "p_value"]))
    last = [*figures, *table.columns.intersection(["n", "ess", "deff"])]
    order = dict.fromkeys(["statistic", *table.columns.difference(last, sort=False), *last])
    nothing = NewColumns([], lambda rows: {}, lambda rows: None)
    write_table(FrameTable(table[list(order)]), nothing, path, inputs)


def replicate_instructions(note: ReplicateNote, name: str, file: str) -> str:
    """A sentence, and then the lines of a recipe that read the replicates in that file."""
    sentence = (
        f"{file} has {len(note.scales):,} replicate weights ({note.method}). The variance is the "
        "sum over them of scale times the squared difference from the main weight's estimate. In "
        "R's svrepdesign, use type = 'other', scale = 1, rscales = these scales and mse = TRUE, "
        "and then set the design's $degf to df. In a recipe's [sample], use:"
    )
    lines = [textwrap.fill(sentence, 100), f"weights = {as_toml(name)}"]
    for key, value in note.arguments(name).items():
        line = f"replicates.{key} = {as_toml(value)}"
        is_list = isinstance(value, list)
        lines.append(textwrap.fill(line, 100, subsequent_indent="  ") if is_list else line)
    return "\n".join(lines)
