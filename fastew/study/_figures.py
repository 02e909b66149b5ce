"""The paper's figures."""

from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure

from fastew.study._paper import Study
from fastew.study._perturbation import Perturbed

_GRID = [["design", "linear", "logistic"], ["design, raked", "linear, raked", "logistic, raked"]]


def figures(study: Study, perturbed: Perturbed) -> dict[str, Figure]:
    return {
        "bias": _boxes(study, "estimate", "estimate of the mean", study.truth),
        "coefficient-mse": _boxes(
            study, "coefficient_mse", "MSE of the 17 regression coefficients"
        ),
        "ess": _boxes(study, "ess", "effective sample size"),
        "city-prevalence": _cities(study),
        "weight-distributions": _weights(study),
        "qq": _qq(study),
        "perturbation": _perturbation(perturbed),
    }


def _boxes(study: Study, column: str, label: str, truth: float | None = None) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    values = dict(iter(study.results.dropna(subset=column).groupby("method", sort=False)[column]))
    axes.boxplot(list(values.values()), tick_labels=list(values), orientation="horizontal")
    axes.invert_yaxis()
    axes.set_xlabel(label)
    if truth is not None:
        axes.axvline(truth, color="firebrick", label="population mean")
        axes.legend()
    return figure


def _cities(study: Study) -> Figure:
    figure = Figure(figsize=(13, 7), layout="constrained")
    cities = study.cities
    for axes, method in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, np.ravel(_GRID), strict=True
    ):
        by_city = cities[cities["method"] == method].groupby("city")["estimate"]
        axes.boxplot(
            [values for _, values in by_city], flierprops={"markersize": 2}, manage_ticks=False
        )
        axes.plot(
            study.city_truth.index.astype(int),
            study.city_truth,
            "o",
            color="firebrick",
            markersize=4,
        )
        axes.set(title=method, ylim=(-0.25, 1), xticks=study.city_truth.index.astype(int))
    figure.supxlabel("city (red: population prevalence; estimates beyond the axis are not drawn)")
    figure.supylabel("estimated prevalence")
    return figure


def _weights(study: Study) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    pooled = {method: np.concatenate(study.weights[method]) for method in np.ravel(_GRID)}
    everything = np.concatenate(list(pooled.values()))
    bins = np.arange(np.floor(everything.min()), np.quantile(everything, 0.999), 0.125)
    for axes, method in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, pooled, strict=True
    ):
        axes.hist(pooled[method], bins, density=True, log=True)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_title(f"{method} ({np.mean(pooled[method] <= 0):.0%} nonpositive)")
    figure.supxlabel("weight, in multiples of the mean")
    figure.supylabel("density")
    return figure


def _qq(study: Study) -> Figure:
    logistic = study.results.query("method == 'logistic'")
    z = np.sort((logistic["estimate"] - study.limit) / logistic["se"])
    normal = [NormalDist().inv_cdf((at + 0.5) / len(z)) for at in range(len(z))]
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color="firebrick")
    axes.plot(normal, z, ".")
    axes.set(xlabel="normal quantile", ylabel="(raw logistic estimate − its limit) / se")
    return figure


def _perturbation(perturbed: Perturbed) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, (name, values) in zip(figure.subplots(2, 2).flat, perturbed.items(), strict=True):
        axes.hist(values, 50, log=True)
        axes.set(xlabel=name, ylabel="count")
        axes.locator_params(axis="x", nbins=5)
    return figure
