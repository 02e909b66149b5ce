"""`fastew study`."""

from pathlib import Path

import pandas as pd

from fastew import study
from fastew._base.formatting import as_text
from fastew._cli.terminal import notice, progress
from fastew.study import (
    _clusters,
    _coverage,
    _large_samples,
    _levels,
    _paper,
    _perturbation,
    _small_areas,
)


def run_study(folder: Path, replications: int, seed: int, extended: int) -> None:
    from fastew.study import _figures

    folder.mkdir(parents=True, exist_ok=True)
    population = study.simulate_population(seed=seed)
    paper = _paper.Study(population)
    with progress("Replications", replications) as advance:
        for number in range(replications):
            paper.add(study.draw_sample(population, seed=seed * 1_000_003 + number))
            advance(1)
    respondents = study.draw_sample(population, seed=seed).query("responded")
    with progress("Perturbations", int(respondents["y"].sum())) as advance:
        perturbed = _perturbation.perturb(respondents, paper.population, advance)
    tables = {**paper.tables(), "perturbation": _perturbation.table(perturbed)}
    for name, simulation in (
        ("large-samples", _large_samples),
        ("clusters", _clusters),
        ("small-areas", _small_areas),
        ("coverage", _coverage),
        ("levels", _levels),
    ):
        if extended:
            with progress(name.replace("-", " ").capitalize(), extended) as advance:
                tables[name] = simulation.run(extended, seed, advance)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
        show(name, table)
    for name, figure in _figures.figures(paper, perturbed).items():
        figure.savefig(folder / f"{name}.png", dpi=130)
    notice(f"Wrote the tables and figures to {folder}.")


def show(name: str, table: pd.DataFrame) -> None:
    def text(value: object) -> str:
        return (
            ("" if value != value else f"{value:.4g}") if isinstance(value, float) else str(value)
        )

    print(f"{name}\n{as_text(table.map(text))}\n")
