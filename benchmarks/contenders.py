"""fastew and its peers. Each prepares its input, untimed, and returns the function to time."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from fastew import Population, Survey
from r_bridge._convert import from_r, to_r

POOLED = "y ~ male + (1 | state) + (1 | eth) + (1 | age) + (1 | educ)"


def fastew_job(work, **design):
    def run():
        population = Population(work.cells, count="n")
        survey = Survey(work.records, **design).equivalent(work.formula, population)
        survey = survey.positive().rake(population)
        weights = survey.weights()
        survey.mean("y")
        return weights

    return run


def fastew_clustered(work):
    return fastew_job(work, strata="stratum", cluster="cluster")


def fastew_recoded(work):
    """Two of the weighting variables go through a recode that keeps their levels."""
    return fastew_job(
        work, recode={name: {"levels": list(work.margins[name])} for name in ("edu", "age")}
    )


def fastew_predictions(work):
    def run():
        survey = Survey(work.records).rake(Population(work.cells, count="n"), model=work.formula)
        survey.mean("y")
        return survey.weights()

    return run


def fastew_rake(work):
    return lambda: Survey(work.records).rake(work.margins).weights()


def fastew_bootstrap(work):
    return lambda: (
        Survey(work.records).rake(work.margins).replicates("bootstrap", count=200, seed=1)[:, 0]
    )


def fastew_pooled(work):
    def run():
        survey = Survey(work.records).equivalent(POOLED, Population(work.cells, count="n"))
        return survey.model.estimate()["estimate"].to_numpy()

    return run


def floor(work):
    """Read each input column once, and fill one new array."""
    columns = [work.records[name].array.codes for name in work.names] + [
        work.records["y"].to_numpy()
    ]

    def run():
        for column in columns:
            column.max()
        return np.full(len(work.records), 1.0)

    return run


def pandas_pipeline(work):
    """The job as a careful user would write it, on cells, but without the standard error."""
    import statsmodels.api as sm

    def dummies(frame):
        levels = {name: pd.CategoricalDtype(list(work.margins[name])) for name in work.names}
        return sm.add_constant(
            pd.get_dummies(frame[work.names].astype(levels), drop_first=True).to_numpy(float)
        )

    def run():
        # pandas groups codes several times faster than it does the categoricals that hold them.
        coded = {n: work.records[n].cat for n in work.names if work.records[n].dtype == "category"}
        groups = work.records.assign(**{n: c.codes for n, c in coded.items()}).groupby(work.names)
        cells = groups["y"].agg(["size", "sum"]).reset_index()
        cells = cells.assign(**{n: c.categories[cells[n]] for n, c in coded.items()})
        x, x_pop, size = dummies(cells), dummies(work.cells), cells["size"].to_numpy()
        fit = sm.GLM(
            np.column_stack([cells["sum"], size - cells["sum"]]), x, sm.families.Binomial()
        ).fit()
        p, p_pop = fit.predict(x), fit.predict(x_pop)
        gradient = x_pop.T @ (work.cells["n"].to_numpy() * p_pop * (1 - p_pop))
        factors = x @ np.linalg.solve((x.T * size * p * (1 - p)) @ x, gradient)
        factors[factors <= 0] = factors[factors > 0].min()
        margins = [
            (pd.Categorical(cells[name], list(levels)).codes, np.array(list(levels.values())))
            for name, levels in work.margins.items()
        ]
        gap = 1.0
        while gap > 1e-10:
            gap = 0.0
            for codes, targets in margins:
                ratios = targets / np.bincount(codes, factors * size)
                factors *= ratios[codes]
                gap = max(gap, np.abs(ratios - 1).max())
        np.average(cells["sum"] / size, weights=factors * size)
        return factors[groups.ngroup().to_numpy()]

    return run


def _plain(work):
    """The weighting columns, with integers for categories: the rakers' fastest input."""
    columns = work.records[work.names]
    return columns.astype({name: "int64" for name in columns if columns[name].dtype == "category"})


def _percentages(work):
    return {
        name: {level: 100 * size / sum(levels.values()) for level, size in levels.items()}
        for name, levels in work.margins.items()
    }


def rimpy_rake(work):
    import rimpy

    frame, targets = pl.from_pandas(_plain(work)), _percentages(work)
    return lambda: rimpy.rake(frame, targets)["weight"].to_numpy()


def svy_rake(work):
    import svy

    sample = svy.Sample(pl.from_pandas(_plain(work)).with_columns(w=1.0), svy.Design(wgt="w"))
    return lambda: sample.weighting.rake(controls=work.margins, tol=1e-6).data["rk_wgt"].to_numpy()


def weightipy_rake(work):
    import weightipy

    frame, targets = _plain(work), _percentages(work)
    return lambda: weightipy.weight(frame, weightipy.scheme_from_dict(targets)).to_numpy()


def glum_fit(work):
    import glum

    x, y = work.records[work.names], work.records["y"].to_numpy(float)
    options = {"family": "binomial", "alpha": 0, "drop_first": True}

    def run():
        fit = glum.GeneralizedLinearRegressor(**options).fit(x, y)
        return np.append(fit.intercept_, fit.coef_)

    return run


@cache
def _r_functions():
    import rpy2.robjects as robjects

    robjects.r["source"](str(Path(__file__).with_name("peers.R")))
    return robjects.globalenv


def _in_r(name, *options):
    def prepare(work):
        run = _r_functions()[name](*map(to_r, (work.records, work.cells, *options)))
        return lambda: from_r(run())

    return prepare


def r_replicate_mean(records):
    run = _r_functions()["replicate_mean"](to_r(records))
    return lambda: from_r(run())


def r_inequality(records):
    run = _r_functions()["inequality"](to_r(records))
    return lambda: from_r(run())


def r_numeric_calibration(records, totals):
    run = _r_functions()["numeric_calibration"](to_r(records), to_r(totals))
    return lambda: from_r(run())


def r_household_calibration(records, totals):
    run = _r_functions()["household_calibration"](to_r(records), to_r(totals))
    return lambda: from_r(run())


r_job, r_bootstrap = _in_r("job"), _in_r("bootstrap")
glmer, glmer_on_counts = _in_r("multilevel", False), _in_r("multilevel", True)
