"""A record-level reference, written from the paper's formulas with dense NumPy and no Numba."""

import numpy as np
import pandas as pd
from scipy.special import expit


def dummies(sample, cells, terms):
    """The design matrices of both tables. A term is a name, or a tuple for an interaction."""
    both = pd.concat([sample, cells], ignore_index=True)
    columns = [np.ones((len(both), 1))]
    for term in terms:
        block = np.ones((len(both), 1))
        for name in (term,) if isinstance(term, str) else term:
            own = pd.get_dummies(both[name], drop_first=True).to_numpy(float)
            block = np.einsum("ij,ik->ijk", own, block).reshape(len(both), -1)
        columns.append(block)
    return np.split(np.hstack(columns), [len(sample)])


class Paper:
    def __init__(self, sample, cells, terms, response="y", *, logistic=True, d=None):
        self.x, self.x_pop = dummies(sample, cells, terms)
        self.y, self.q = sample[response].to_numpy(float), cells["n"].to_numpy() / cells["n"].sum()
        self.logistic = logistic
        self.d = np.ones(len(sample)) if d is None else np.asarray(d) / np.mean(d)
        self.beta = np.zeros(self.x.shape[1])
        for _ in range(30):
            score = self.x.T @ (self.d * (self.y - self.mean(self.x, self.beta))) / len(self.y)
            self.beta += np.linalg.solve(self.information(self.beta, self.d), score)

    def mean(self, x, beta):
        return expit(x @ beta) if self.logistic else x @ beta

    def variance(self, x, beta):
        return expit(x @ beta) * expit(-x @ beta) if self.logistic else np.ones(len(x))

    def information(self, beta, d):
        return (self.x.T * d * self.variance(self.x, beta)) @ self.x / len(self.x)

    def raw(self, beta=None, d=None):
        """Q⁻¹C at each record, where Q may have other record shares than the sample's."""
        beta = self.beta if beta is None else beta
        gradient = self.x_pop.T @ (self.q * self.variance(self.x_pop, beta))
        information = self.information(beta, self.d if d is None else d)
        return self.d * (self.x @ np.linalg.solve(information, gradient))

    @property
    def model_estimate(self):
        return self.q @ self.mean(self.x_pop, self.beta)

    def influence(self, z):
        """The paper's ψ̂, with B_β and B_π by central differences."""
        n, step = len(z), 1e-5

        def functional(**changes):
            weights = self.raw(**changes)
            return weights @ z / weights.sum()

        def slope(name, centre, direction):
            ahead, behind = (functional(**{name: centre + s * direction}) for s in (step, -step))
            return (ahead - behind) / (2 * step)

        b_beta = np.array([slope("beta", self.beta, e) for e in np.eye(len(self.beta))])
        b_pi = np.array([slope("d", self.d, n * e) for e in np.eye(n)])
        residual = self.y - self.mean(self.x, self.beta)
        lever = self.x @ np.linalg.solve(self.information(self.beta, self.d), b_beta)
        direct = self.raw() / self.raw().mean() * (z - functional())
        return direct + self.d * (lever * residual + b_pi - np.mean(self.d * b_pi))


def floor(weights, base=1.0):
    factors = weights / base
    return base * np.where(factors > 0, factors, factors[factors > 0].min())


def rake(sample, weights, margins, sweeps=300):
    weights = np.array(weights, float)
    rows = [
        (sample[n].to_numpy() == level, size) for n in margins for level, size in margins[n].items()
    ]
    for _ in range(sweeps):
        for inside, size in rows:
            weights[inside] *= size / weights[inside].sum()
    return weights


def design_covariance(u, strata=None, psu=None, fraction=0.0):
    """Of the column totals of u."""
    u = pd.DataFrame(np.reshape(u, (len(u), -1)))
    strata = np.zeros(len(u)) if strata is None else np.asarray(strata)
    totals = u.groupby([strata, np.arange(len(u)) if psu is None else np.asarray(psu)]).sum()
    return (1 - fraction) * sum(
        len(own) * own.cov().to_numpy() for _, own in totals.groupby(level=0)
    )


def corrected(u, x, fitted, leverage, weights):
    """The influences u under `small_sample`, after a fit on indicators x with these weights."""
    allowed = 1 - 1 / len(u)
    is_exact = leverage > 1 - 1e-9
    after_fit = 1 - np.minimum(leverage, 0.9)
    inflation = np.where(is_exact, 1.0, allowed / after_fit)
    thin = x[:, x.sum(axis=0) <= 30]
    shares = thin * fitted[:, np.newaxis] / (fitted @ thin)
    for at in np.flatnonzero(thin.any(axis=1) & ~is_exact):
        share = shares[at].max()
        after_thin = 1 - min(shares[at].sum(), leverage[at], 0.9)
        kept = max(1 - 2 * share + (shares[:, shares[at].argmax()] ** 2).sum(), 0.01)
        kept *= after_thin / (1 - min(share, 0.9))
        inflation[at] = np.sqrt(allowed / kept) * after_thin / after_fit[at]
    shown = np.average(~(is_exact & thin.any(axis=1)), weights=weights**2)
    return u * np.maximum(inflation, 1) / np.sqrt(shown)
