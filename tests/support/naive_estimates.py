"""What every estimator should give on the hard sample, from dense NumPy and no code of fastew's.

A statistic is a function of the weights. Its variance comes from counting each PSU a little more
and a little less, and weighting the sample anew each time.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import expit
from support.hard_sample import AREAS, DATA, SIZE, TOTAL

STEP = 1e-4
EVERYONE = np.ones((1, SIZE), bool)


def levels(name, table=DATA):
    """Which rows have each level, as levels × rows."""
    values = table[name].to_numpy(str)
    return values == np.unique(values)[:, np.newaxis]


def matrix(names, table=DATA):
    """A model matrix, with an intercept and R's treatment coding."""
    columns = [[table[name]] if name in ("x", "z") else levels(name, table)[1:] for name in names]
    return np.vstack([np.ones(len(table)), *columns]).T


def regress(x, y, w, is_logistic):
    """The coefficients and the information, or NaN if some level has no weight."""
    beta = np.zeros(x.shape[1])
    if not (np.abs(w) @ np.abs(x) > 0).all():
        return beta * np.nan, np.eye(len(beta))
    for _ in range(8 if is_logistic else 1):
        mean, slope = response(x @ beta, is_logistic)
        information = (x.T * w * slope) @ x
        beta = beta + np.linalg.solve(information, (w * (y - mean)) @ x)
    return beta, information


def response(eta, is_logistic):
    """The mean, and its slope."""
    return (expit(eta), expit(eta) * expit(-eta)) if is_logistic else (eta, np.ones(len(eta)))


def rake(x, totals, incoming, counts, bounds):
    """Newton's method. The bounds hold for each of the `counts` copies of a record."""
    multipliers = np.zeros(x.shape[1])
    for _ in range(50):
        free = incoming * np.exp(x @ multipliers)
        w = np.clip(free, counts * bounds[0], counts * bounds[1]) if bounds else free
        gap = totals - w @ x
        if not np.abs(gap).max() > 1e-14 * TOTAL:
            return w
        multipliers += np.linalg.solve((x.T * w * (w == free)) @ x, gap)
    raise AssertionError("The naive rake did not settle.")


class Weights(NamedTuple):
    """One weighting of the sample.

    Attributes:
        final: Each record's weight.
        areas: Its weight in each area.
        coefficients: Those of the weighting model.
        predictions: The model's mean in each place of the population.
    """

    final: np.ndarray
    areas: list[np.ndarray]
    coefficients: np.ndarray
    predictions: np.ndarray


class Naive:
    """The equivalent weights of `y ~ place + faith`, raked to faith and sex if it is logistic.

    Args:
        cells: The population.
        is_logistic: Whether the model is, or is linear.
        is_clustered: Whether the PSUs were sampled, or the records.
        is_jackknifed: Whether variances come from the jackknife, to which a lonely PSU adds none.
        bounds: Limits on the raked weights.
    """

    def __init__(
        self, cells, *, is_logistic=True, is_clustered=True, is_jackknifed=False, bounds=None
    ):
        self.is_logistic = is_logistic
        self.is_jackknifed = is_jackknifed
        self.bounds = bounds
        self.psu = DATA["psu"].to_numpy() if is_clustered else np.arange(SIZE)
        self.stratum = DATA["stratum"].groupby(self.psu).first().to_numpy()
        self.x = matrix(["place", "faith"])
        self.y = DATA["y"].to_numpy()
        self.d = DATA["d"].to_numpy()
        self.sizes = cells["n"].to_numpy()
        self.x_pop = matrix(["place", "faith"], cells)
        self.places = levels("place", cells)
        self.margins = matrix(["faith", "sex"])
        self.totals = [
            each["n"].to_numpy() @ matrix(["faith", "sex"], each)
            for each in (cells, *AREAS.values())
        ]
        self.weights = self.weigh(np.ones(SIZE))

    def weigh(self, counts):
        """If each record had been drawn so many times."""
        base = counts * self.d
        beta, information = regress(self.x, self.y, base, self.is_logistic)
        mean, slope = response(self.x_pop @ beta, self.is_logistic)
        w = base * (self.x @ np.linalg.solve(information, (self.sizes * slope) @ self.x_pop))
        w *= TOTAL / w.sum()
        areas = []
        if self.is_logistic:
            w = rake(self.margins, self.totals[0], w, counts, self.bounds)
            areas = [rake(self.margins, own, w, counts, self.bounds) for own in self.totals[1:]]
        return Weights(w, areas, beta, ratios(self.sizes, self.places * mean, self.places))

    def _nudged(self, unit):
        """The weightings with each unit counted a little more, and a little less."""
        inside = unit == np.unique(unit)[:, np.newaxis]
        return [(self.weigh(1 + STEP * own), self.weigh(1 - STEP * own)) for own in inside]

    @cached_property
    def _by_psu(self):
        return self._nudged(self.psu)

    @cached_property
    def _by_record(self):
        return self._nudged(np.arange(SIZE))

    @cached_property
    def _jackknife(self):
        """The stratum and the weighting of each replicate."""
        found = []
        for psu, stratum in enumerate(self.stratum):
            if (size := (self.stratum == stratum).sum()) > 1:
                counts = np.where(self.stratum[self.psu] == stratum, size / (size - 1), 1.0)
                found.append((stratum, self.weigh(counts * (self.psu != psu))))
        return found

    def influence(self, statistic):
        """The paper's ψ, for a statistic with one estimate."""
        return SIZE * _slopes(statistic, self._by_record)[:, 0]

    def covariance(self, statistic):
        if self.is_jackknifed:
            return self._jackknifed(statistic)
        u = _slopes(statistic, self._by_psu)
        found = 0.0
        for stratum in np.unique(self.stratum):
            own = u[self.stratum == stratum]
            is_lonely = len(own) == 1  # and then it is measured from the mean of all PSUs
            gaps = own - (u if is_lonely else own).mean(axis=0)
            found += gaps.T @ gaps * (1 if is_lonely else len(own) / (len(own) - 1))
        return found

    def _jackknifed(self, statistic):
        found = 0.0
        for stratum in {stratum for stratum, _ in self._jackknife}:
            own = [each for at, each in self._jackknife if at == stratum]
            # The others stand in for a replicate that leaves the model without a level.
            usable = [statistic(each) for each in own if np.isfinite(each.final).all()]
            gaps = np.array(usable) - statistic(self.weights)
            found += gaps.T @ gaps * (len(own) - 1) / len(usable)
        return found

    def model_covariance(self):
        """The model's own, with base weights that average 1."""
        d = self.d / self.d.mean()
        beta, information = regress(self.x, self.y, d, self.is_logistic)
        dispersion = d @ (self.y - self.x @ beta) ** 2 / (SIZE - len(beta))
        return np.linalg.inv(information) * (1 if self.is_logistic else dispersion)

    def has_psus(self, *supports):
        """Whether each estimate has two PSUs or more in each of the domains that it rests on."""
        counts = [[len(set(self.psu[inside])) for inside in each] for each in supports]
        return np.min(counts, axis=0) > 1

    def freedom(self, inside):
        """A domain's PSUs less its strata."""
        psus = np.unique(self.psu[inside])
        return len(psus) - len(set(self.stratum[psus]))

    def frame(self, statistic, *supports, freedom=np.inf):
        """Wald's intervals. Each of the `supports` has a domain for each estimate."""
        estimate = statistic(self.weights)
        se = np.sqrt(np.diag(self.covariance(statistic)))
        usable = np.where(self.has_psus(*supports), se, np.nan)
        reach = stats.t.ppf(0.975, freedom) * usable
        with np.errstate(all="ignore"):
            p_value = 2 * stats.t.sf(np.abs(estimate) / usable, freedom)
        columns = {"ci_low": estimate - reach, "ci_high": estimate + reach, "p_value": p_value}
        return pd.DataFrame({"estimate": estimate, "se": se, **columns})


def _slopes(statistic, nudged):
    return np.array([(statistic(more) - statistic(less)) / (2 * STEP) for more, less in nudged])


def ratios(w, tops, bottoms):
    sizes = bottoms @ w
    return tops @ w / np.where(sizes == 0, np.nan, sizes)


def parts(column, by=None):
    """What each estimate of a column adds up, and its domain, both as estimates × records."""
    domains = (levels(by) if by else EVERYONE) & DATA[column].notna().to_numpy()
    is_number = pd.api.types.is_numeric_dtype(DATA[column])
    values = [DATA[column].fillna(0).to_numpy()] if is_number else levels(column)
    tops = np.array([inside * value for inside in domains for value in values], float)
    return tops, domains.repeat(len(values), axis=0)


def mean(column, by=None):
    """The statistic, and its domains."""
    tops, domains = parts(column, by)
    return lambda w: ratios(w.final, tops, domains), domains


def total(column, by=None):
    tops, domains = parts(column, by)
    return lambda w: tops @ w.final, domains


def ratio(top, bottom, by):
    """Only the `top` may have missing values."""
    tops, domains = parts(top, by)
    bottoms = domains * DATA[bottom].to_numpy()
    return lambda w: ratios(w.final, tops, bottoms), domains


def difference(column, by):
    """Each domain's mean of a number, less the first one's."""
    means, domains = mean(column, by)
    return lambda w: means(w)[1:] - means(w)[0], domains[1:], domains[[0] * len(domains[1:])]


def relative_spread(by):
    """Each domain's mean distance of x from everyone's mean, among those who have z."""
    x = DATA["x"].to_numpy()
    domains = levels(by) & DATA["z"].notna().to_numpy()

    def statistic(w):
        return ratios(w.final, domains * np.abs(x - np.average(x, weights=w.final)), domains)

    return statistic, domains


def in_areas(statistic, domains):
    def of_areas(w):
        return np.concatenate([statistic(w._replace(final=own)) for own in w.areas])

    return of_areas, np.tile(domains, (len(AREAS), 1))


def glm(naive, column, names, is_logistic):
    x = matrix(names)
    y = DATA[column].fillna(0).to_numpy()
    known = DATA[column].notna().to_numpy()
    return naive.frame(
        lambda w: regress(x, y, w.final * known, is_logistic)[0],
        (x.T != 0) & known,
        freedom=naive.freedom(known) + 1 - x.shape[1],
    )


def woodruff(naive, column, share, by):
    """The interval of the share at or below each quantile, mapped back to the column's scale."""
    values = DATA[column].to_numpy()
    domains = parts(column, by)[1]

    def inverse(inside, p):
        if not (inside.any() and 0 <= p <= 1):
            return np.nan
        order = np.flatnonzero(inside)[np.argsort(values[inside])]
        running = naive.weights.final[order].cumsum()
        return values[order[np.searchsorted(running / running[-1], p)]]

    estimate = np.array([inverse(inside, share) for inside in domains])
    below = domains & (values <= estimate[:, np.newaxis])
    freedom = [naive.freedom(inside) for inside in domains]
    shares = naive.frame(lambda w: ratios(w.final, below, domains), domains, freedom=freedom)
    ends = {end: list(map(inverse, domains, shares[end])) for end in ("ci_low", "ci_high")}
    se = np.subtract(ends["ci_high"], ends["ci_low"]) / (2 * stats.t.ppf(0.975, freedom))
    return pd.DataFrame({"estimate": estimate, "se": se, **ends})


def rao_scott(naive, first, second):
    """Pearson's statistic over the trace of the design effects, with Satterthwaite's freedom."""
    down = levels(first)
    across = levels(second)
    joint = (down[:, np.newaxis] & across).reshape(-1, SIZE)

    def shares(w):
        return ratios(w.final, joint, EVERYONE)

    p = shares(naive.weights)
    table = p.reshape(len(down), len(across))
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)).ravel()
    interactions = np.kron(*(linalg.helmert(size).T for size in table.shape))
    scaled = interactions / p[:, np.newaxis]
    effects = np.linalg.solve(interactions.T @ scaled, scaled.T @ naive.covariance(shares) @ scaled)
    statistic = ((p - expected) ** 2 / expected).sum() / np.trace(effects)
    df1 = np.trace(effects) ** 2 / np.trace(effects @ effects)
    df2 = df1 * naive.freedom(EVERYONE[0])
    p_value = stats.f.sf(statistic, df1, df2) if naive.has_psus([*down, *across]).all() else np.nan
    return pd.DataFrame([{"statistic": statistic, "df1": df1, "df2": df2, "p_value": p_value}])


def poisson(x, y, w):
    """The coefficients, or NaN if some level has no weight."""
    beta = np.zeros(x.shape[1])
    if not (np.abs(w) @ np.abs(x) > 0).all():
        return beta * np.nan
    for _ in range(8):
        fitted = np.exp(x @ beta)
        beta = beta + np.linalg.solve((x.T * w * fitted) @ x, (w * (y - fitted)) @ x)
    return beta


def poisson_glm(naive, column, names):
    x = matrix(names)
    y = DATA[column].to_numpy()
    freedom = naive.freedom(EVERYONE[0]) + 1 - x.shape[1]
    return naive.frame(lambda w: poisson(x, y, w.final), x.T != 0, freedom=freedom)


def term_tests(naive, column, names):
    """Wald's F for each term of a logistic model."""
    x = matrix(names)
    y = DATA[column].to_numpy()

    def coefficients(w):
        return regress(x, y, w.final, True)[0]

    beta = coefficients(naive.weights)
    covariance = naive.covariance(coefficients)
    has_psus = naive.has_psus(x.T != 0)
    ends = np.cumsum([1, *(matrix([name]).shape[1] - 1 for name in names)])
    rows = []
    for at in map(slice, ends, ends[1:]):
        statistic = np.mean(beta[at] * np.linalg.solve(covariance[at, at], beta[at]))
        df2 = (naive.freedom(EVERYONE[0]) + 1 - len(beta)) * has_psus[at].all()
        rows.append([statistic, len(beta[at]), df2, stats.f.sf(statistic, len(beta[at]), df2)])
    return pd.DataFrame(rows, columns=["statistic", "df1", "df2", "p_value"])


def adjusted_means(column, of, number):
    """Those of the logistic model `column ~ of + number`, and their domains."""
    x = matrix([of, number])
    y = DATA[column].to_numpy()
    domains = levels(of)

    def means(w):
        beta = regress(x, y, w.final, True)[0]
        eta = beta[0] + np.append(0, beta[1:-1])[:, np.newaxis] + beta[-1] * x[:, -1]
        return expit(eta) @ w.final / w.final.sum()

    return means, domains
