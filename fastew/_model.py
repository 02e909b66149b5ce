"""The fit behind `Survey.equivalent`."""

import pandas as pd

from fastew._base.arguments import as_names
from fastew._base.typing import Columns, Interval, VarianceKind
from fastew._inference.copies import not_pooled
from fastew._inference.weighted_design import WeightedDesign
from fastew._statistics import model_coefficients, model_estimates
from fastew._steps.equivalent.model import AppliedModel, EquivalentFit, latest_model


class Model:
    """A fitted weighting model. Get one from `Survey.model`.

    Examples:
        >>> weighted.model
        <fastew.Model: logistic, awards ~ stype + meals>
    """

    def __init__(self, weighted: WeightedDesign, applied: AppliedModel) -> None:
        self._weighted = weighted
        self._fit = applied.fit

    @property
    def _only_fit(self) -> EquivalentFit:
        if self._weighted.varies:
            raise not_pooled("The model's fit")
        return self._fit

    @property
    def coef(self) -> pd.Series:
        """The unpooled coefficients, in R's treatment coding. An aliased one is NaN.

        Examples:
            >>> weighted.model.coef.index[:3].tolist()
            ['Intercept', 'stype[H]', 'stype[M]']
        """
        return pd.Series(*model_coefficients.coefficients(self._only_fit), name="coef")

    @property
    def cov(self) -> pd.DataFrame:
        """The model-based covariance of `coef`, with incoming weights scaled to average 1.

        Examples:
            >>> weighted.model.cov.shape
            (6, 6)
        """
        matrix, names = model_coefficients.coefficient_covariance(self._only_fit)
        return pd.DataFrame(matrix, names, names)

    @property
    def converged(self) -> bool:
        """Whether the fit settled. Under separation the weights settle, though `coef` cannot.

        Examples:
            >>> weighted.model.converged
            True
        """
        copies = (self._weighted, *self._weighted.others)
        fits = filter(None, (latest_model(copy.chain.applied) for copy in copies))
        return all(each.fit.converged for each in fits)

    @property
    def sd(self) -> pd.Series:
        """The standard deviation of each pooled term, and for the linear family the `residual`.

        Examples:
            >>> survey.equivalent("awards ~ (1 | stype)", population, sd=0.5).model.sd.to_dict()
            {'stype': 0.5}
        """
        return pd.Series(self._only_fit.sd, dtype=float, name="sd")

    @property
    def effects(self) -> pd.Series:
        """The effect of each pooled level. That of a level with no respondents is 0.

        Examples:
            >>> survey.equivalent("awards ~ (1 | stype)", population).model.effects.index.tolist()
            ['stype[E]', 'stype[H]', 'stype[M]']
        """
        return pd.Series(*model_coefficients.effects(self._only_fit), name="effect")

    def estimate(
        self,
        by: Columns | None = None,
        *,
        confidence: float = 0.95,
        variance: VarianceKind | None = None,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """The model's prediction, averaged over the population or over each of its domains.

        Args:
            by: Columns of the population. They need not be in the formula.
            confidence: The level of the interval.
            variance: `"design"` or `"model"`. The default is `"model"` for the domains of a
                model with pooled terms, where it covers the error of shrinkage, else `"design"`.
            interval: `"wald"`, or `"logit"` to stay inside [0, 1]. The default is `"logit"` for
                a logistic model's model-based variance.

        Examples:
            >>> weighted.model.estimate(by="stype")[["stype", "estimate", "se"]].round(3)
              stype  estimate     se
            0     E     0.729  0.045
            1     H     0.320  0.067
            2     M     0.478  0.071
        """
        names = as_names(by, "by")
        found = model_estimates.estimate(self._weighted, names, variance, interval)
        return found.frame(confidence)

    def __repr__(self) -> str:
        pooled = "".join(f", sd({name}) = {sd:.4g}" for name, sd in self._fit.sd.items())
        return f"<fastew.Model: {self._fit.family}, {self._fit.formula.text}{pooled}>"
