"""The options that say what to estimate, and their part of the recipe."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from fastew._base.errors import InputError
from fastew._base.typing import Family, Interval, Resampling
from fastew._cli.options import expressions, option, present, require, selections, split_in_two
from fastew._cli.weight_options import WeightingOptions
from fastew._recipes.schema import Section


@dataclass(frozen=True)
class EstimateOptions:
    """The options that say what to estimate."""

    estimate: Annotated[list[str] | None, option("COLUMN", "A mean to estimate. Repeatable.")] = (
        None
    )
    estimate_total: Annotated[list[str] | None, option("COLUMN", "A total to estimate.")] = None
    ratio: Annotated[list[str] | None, option("TOP/BOTTOM", "A ratio to estimate.")] = None
    quantile: Annotated[list[str] | None, option("COLUMN=Q", "A quantile, as in income=0.5.")] = (
        None
    )
    difference: Annotated[
        list[str] | None, option("COLUMN", "Compare the --by domains' means.")
    ] = None
    reference: Annotated[str | None, option("LEVEL", "The domain to compare with.")] = None
    figure: Annotated[
        list[str] | None, option("[NAME=]EXPRESSION", "Such as 'gini(income)'. Repeatable.")
    ] = None
    versus: Annotated[str | None, option("LEVEL", "The domain to compare figures with.")] = None
    glm: Annotated[str | None, option("FORMULA", "A weighted regression.")] = None
    glm_family: Annotated[
        Family | None, option("F", "linear (the default), logistic or poisson.")
    ] = None
    glm_reference: Annotated[
        list[str] | None, option("COLUMN=LEVEL", "A reference level for --glm.")
    ] = None
    chi_square: Annotated[list[str] | None, option("A,B", "Test two columns for independence.")] = (
        None
    )
    subset: Annotated[
        list[str] | None,
        option("COLUMN=VALUE", "Estimate within these rows, as in age=65+. Repeatable."),
    ] = None
    model_estimate: Annotated[
        bool, option(None, "The model's own prediction.", "--model-estimate")
    ] = False
    by: Annotated[list[str] | None, option("COLUMN", "Domains for the estimates. Repeatable.")] = (
        None
    )
    confidence: Annotated[float | None, option("LEVEL", "Of the intervals; 0.95 by default.")] = (
        None
    )
    interval: Annotated[
        Interval | None, option("KIND", "wald, or for shares logit, wilson or beta.")
    ] = None
    deff: Annotated[
        Literal["without", "replace"] | None, option("KIND", "Design effects: without or replace.")
    ] = None
    balance: Annotated[list[str] | None, option("MARGIN", "Show the balance on a margin.")] = None
    balance_used: Annotated[
        bool, option(None, "Show the balance on the steps' own targets.", "--balance-used")
    ] = False
    replicates: Annotated[
        Resampling | None, option("METHOD", "bootstrap or jackknife; -o gets the columns.")
    ] = None
    replicate_count: Annotated[
        int | None, option("NUMBER", "Bootstrap replicates; 200 by default.")
    ] = None
    seed: Annotated[int | None, option("NUMBER", "Makes the bootstrap repeatable.")] = None

    def check(self) -> None:
        means = ("estimate", "estimate_total", "ratio")
        by_domain = (*means, "quantile", "difference", "figure", "model_estimate")
        needs: dict[str, tuple[str, ...]] = {
            **dict.fromkeys(("replicate_count", "seed"), ("replicates",)),
            "reference": ("difference",),
            "difference": ("by",),
            "versus": ("figure",),
            **dict.fromkeys(("glm_family", "glm_reference"), ("glm",)),
            "subset": (*by_domain, "glm", "chi_square"),
            "by": by_domain,
            "confidence": (*by_domain, "glm"),
            "interval": ("estimate", "model_estimate"),
            "deff": means,
        }
        require(self, needs)
        if self.balance and self.balance_used:
            raise InputError("Give --balance or --balance-used, and not both.")

    def steps(self, job: WeightingOptions) -> Iterator[Section]:
        if self.replicates:
            is_random = self.seed is None and self.replicates == "bootstrap"
            seed = int(np.random.default_rng().integers(2**31)) if is_random else self.seed
            yield present(
                step="with_replicates",
                method=self.replicates,
                count=self.replicate_count,
                seed=seed,
            )
        if self.subset:
            yield present(step="subset", where=selections("--subset", self.subset, job.sample_has))

    def estimates(self, job: WeightingOptions) -> Iterator[Section]:
        def names_one(column: str, _: str) -> bool:
            return job.sample_has(column)

        def names_two(*columns: str) -> bool:
            return all(map(job.sample_has, columns))

        common: Section = {"by": self.by, "confidence": self.confidence}
        deff = self.deff and ("replace" if self.deff == "replace" else True)
        if self.estimate:
            yield present(
                statistic="mean", column=self.estimate, interval=self.interval, deff=deff, **common
            )
        if self.estimate_total:
            yield present(statistic="total", column=self.estimate_total, deff=deff, **common)
        for text in self.ratio or ():
            top, bottom = split_in_two("--ratio", text, "/", "income/hours", names_two)
            yield present(statistic="ratio", numerator=top, denominator=bottom, deff=deff, **common)
        for text in self.quantile or ():
            column, shares = split_in_two("--quantile", text, "=", "income=0.25,0.5", names_one)
            yield present(statistic="quantile", column=column, q=shares.split(","), **common)
        for column in self.difference or ():
            yield present(statistic="difference", column=column, reference=self.reference, **common)
        if figures := expressions("--figure", self.figure, need_names=False):
            yield present(statistic="estimate", figures=figures, versus=self.versus, **common)
        if self.glm:
            levels = dict(
                split_in_two("--glm-reference", text, "=", "sex=F", names_one)
                for text in self.glm_reference or ()
            )
            yield present(
                statistic="glm",
                formula=self.glm,
                family=self.glm_family or "linear",
                confidence=self.confidence,
                reference=levels,
            )
        for text in self.chi_square or ():
            a, b = split_in_two("--chi-square", text, ",", "sex,vote", names_two)
            yield present(statistic="chi_square", a=a, b=b)
        if self.model_estimate:
            yield present(statistic="model_estimate", interval=self.interval, **common)
        if self.balance and not (job.margins or job.population or job.reference_survey):
            raise InputError("--balance needs --population or --margins. Add one.")
        if self.balance or self.balance_used:
            yield present(
                statistic="balance",
                on=self.balance,
                margins=self.balance and job.margin_files,
            )
