"""The paper's simulation: every method on each sample, and the tables that sum them up."""

import numpy as np
import pandas as pd

from fastew import Population, Survey
from fastew._base.errors import collected_warnings
from fastew._base.typing import Floats
from fastew.study import _births
from fastew.study._births import FORMULA, VARIABLES
from fastew.study._scoring import scores

_COEFFICIENTS = np.array(
    [_births.INTERCEPT, _births.X1_EFFECT, _births.X2_EFFECT]
    + [effect for effects in _births.EFFECTS.values() for effect in effects[1:]]
)


class Study:
    """Gathers the results of every method over the samples of one population."""

    def __init__(self, births: pd.DataFrame) -> None:
        by_cell = births.groupby(VARIABLES, observed=True)["probability"]
        self.cells = by_cell.agg(n="size", probability="mean").reset_index()
        self.population = Population(self.cells, count="n")
        self.truth = float(births["probability"].mean())
        self.city_truth = births.groupby("city", observed=True)["probability"].mean()
        self.weights: dict[str, list[Floats]] = {}
        self._results: list[pd.DataFrame] = []
        self._cities: list[pd.DataFrame] = []
        self._ess_ratios: list[dict[str, float]] = []

        # The limit of the raw logistic weights, and of the mean under them, from the cell means.
        cells, x = self.cells, _dummies(self.cells, VARIABLES)
        p, shares = cells["probability"].to_numpy(), (cells["n"] / len(births)).to_numpy()
        chances = shares * _births.product_of(_births.SELECTION, cells)
        self._gradient = x.T @ (shares * p * (1 - p))
        self._limit = np.linalg.solve((x.T * chances * p * (1 - p)) @ x, self._gradient)
        self.limit = float(np.average(p, weights=chances * (x @ self._limit)))

    @property
    def results(self) -> pd.DataFrame:
        return pd.concat(self._results, ignore_index=True).assign(truth=self.truth)

    @property
    def cities(self) -> pd.DataFrame:
        return pd.concat(self._cities, ignore_index=True)

    def add(self, sample: pd.DataFrame) -> None:
        """Weight one more sample by every method."""
        respondents = sample[sample["responded"]]
        x = _dummies(respondents, ["x1", "x2", *_births.EFFECTS])
        with collected_warnings():  # the bias and the separation that they report are the subject
            methods = self._methods(sample, respondents)
            for name, survey in methods.items():
                weights = survey.weights("sample")
                weights = weights[sample["responded"]] if len(weights) > len(x) else weights
                fitted = np.linalg.solve(
                    (x.T * weights) @ x, (x.T * weights) @ respondents["y_continuous"]
                )
                mse = np.mean((fitted - _COEFFICIENTS) ** 2)
                self._results.append(survey.mean("y").assign(method=name, coefficient_mse=mse))
                self._cities.append(survey.mean("y", by="city").assign(method=name))
                self.weights.setdefault(name, []).append(weights)
            self._results.append(
                methods["logistic"].model.estimate().assign(method="model estimate")
            )
        self._ess_ratios.append(self._ess_ratio(respondents, self.weights["logistic"][-1]))

    def _methods(self, sample: pd.DataFrame, respondents: pd.DataFrame) -> dict[str, Survey]:
        plain, population = Survey(respondents), self.population
        raw = {
            "design": Survey(sample, weights="published_weight").nonresponse(
                "responded", by="city"
            ),
            "linear": plain.equivalent(FORMULA, population, family="linear"),
            "logistic": plain.equivalent(FORMULA, population),
        }
        raked = {f"{k}, raked": v.positive().rake(population, on=VARIABLES) for k, v in raw.items()}
        inverse = Survey(sample, weights="true_weight").nonresponse("responded", by="city")
        return {"unweighted": plain, **raw, **raked, "inverse probability": inverse}

    def _ess_ratio(self, respondents: pd.DataFrame, fitted: Floats) -> dict[str, float]:
        x = _dummies(respondents, VARIABLES)
        cell_means = respondents[VARIABLES].merge(self.cells, how="left")["probability"]

        def equivalent(p: Floats) -> Floats:
            return x @ np.linalg.solve((x.T * p * (1 - p)) @ x, self._gradient)

        weights = {
            "fitted weights": fitted,
            "true probabilities": equivalent(respondents["probability"].to_numpy()),
            "true cell means": equivalent(cell_means.to_numpy()),
            "true cell means and cell shares": x @ self._limit,
        }
        return {name: w.mean() ** 2 / (w**2).mean() for name, w in weights.items()}

    def tables(self) -> dict[str, pd.DataFrame]:
        results = self.results
        results["v_hat"] = results["se"] ** 2 * (results["n"] - 1)
        groups = results.groupby("method", sort=False)
        means = groups[["estimate", "v_hat", "ess", "n"]].mean()
        scored, sd = scores(results, ["method"]).set_index("method"), groups["estimate"].std()
        nonpositive = {name: (np.concatenate(w) <= 0).mean() for name, w in self.weights.items()}
        cities = self.cities
        cities["truth"] = self.city_truth.reindex(cities["city"]).to_numpy()
        tables = {
            "bias": {
                "mean": means["estimate"],
                "bias": scored["bias"],
                "mse": scored["rmse"] ** 2,
                "sd": sd,
            },
            "variance": {
                "empirical_v": means["n"] * sd**2,
                "mean_v_hat": means["v_hat"],
                **scored[["mean_se", "coverage"]],
            },
            "ess": {"mean_ess": means["ess"], "nonpositive": pd.Series(nonpositive)},
        }
        found = {
            name: pd.DataFrame(columns, means.index).reset_index()
            for name, columns in tables.items()
        }
        errors = results.dropna(subset="coefficient_mse").groupby("method", sort=False)
        return {
            **found,
            "ess-limit": _quartiles(pd.DataFrame(self._ess_ratios).describe().T, "ess_ratio_of"),
            "coefficient-mse": _quartiles(errors["coefficient_mse"].describe(), "method"),
            "city-prevalence": scores(cities, ["method"]),
        }


def _quartiles(described: pd.DataFrame, name: str) -> pd.DataFrame:
    table = described[["mean", "25%", "75%"]].set_axis(["mean", "q1", "q3"], axis=1)
    return table.rename_axis(name).reset_index()


def _dummies(frame: pd.DataFrame, names: list[str]) -> Floats:
    columns = pd.get_dummies(frame[names], drop_first=True).to_numpy(float)
    return np.column_stack([np.ones(len(frame)), columns])
