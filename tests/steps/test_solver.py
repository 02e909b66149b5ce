"""Problems that were built from their own solution, at any scale, and an outside convex solver."""

import numpy as np
import pandas as pd
import pytest
from support.samples import assert_close

from fastew import Survey
from fastew._base.errors import collected_warnings


class Problem:
    """Positive weights are drawn. Their margins are the targets, and their range the bounds."""

    def __init__(self, seed, most_levels):
        self.rng = rng = np.random.default_rng(seed)
        largest = int(np.exp(rng.uniform(np.log(2), np.log(most_levels))))
        size = int(largest * rng.uniform(1.5, 8)) + int(rng.integers(30, 300))
        self.has_homes = rng.random() < 0.3
        self.home = np.unique(rng.integers(0, size // 2, size), return_inverse=True)[1]
        self.home = self.home if self.has_homes else np.arange(size)
        columns = [self._levels(largest)]
        for _ in range(rng.integers(0, 5)):
            columns.append(self._beside(columns[rng.integers(len(columns))], largest))
        self.data = pd.DataFrame({f"v{at}": each for at, each in enumerate(columns)})
        self.margins = list(self.data)
        self.numbers = [f"z{at}" for at in range(rng.choice([0, 0, 1, 3]))]
        for name in self.numbers:
            self.data[name] = rng.choice([1, 1e6]) * rng.lognormal(0, rng.uniform(0.1, 2), size)
        base = rng.lognormal(0, rng.choice([0, 0.3, 1.0]), size)[self.home]
        self.data["d"], self.data["home"] = base * rng.choice([1, 500]), self.home
        effects = sum(rng.normal(0, rng.uniform(0, 0.8), c.max() + 1)[c] for c in columns)
        effects += rng.normal(0, rng.choice([0.01, 0.3, 1.0]), size)
        first_member = np.unique(self.home, return_index=True)[1][self.home]
        self.truth = 100 * base * np.exp(effects[first_member])

    def _levels(self, count):
        """Uneven enough, at times, for many levels to have one record."""
        shares = self.rng.dirichlet(np.full(count, self.rng.choice([0.2, 1, 30])))
        return self.rng.choice(count, len(self.home), p=shares)

    def _beside(self, other, largest):
        rng = self.rng
        kind = rng.choice(["small", "unrelated", "nested", "crossed", "near copy"])
        if kind in ("small", "unrelated"):
            return self._levels(int(rng.integers(2, 8 if kind == "small" else largest + 2)))
        if kind == "nested":
            return other // rng.integers(2, 20)
        if kind == "crossed":
            return 3 * (other // 2) + rng.integers(0, 3, len(other))
        return np.where(np.arange(len(other)) < rng.integers(1, 6), other[::-1], other)

    @property
    def targets(self):
        weights = pd.Series(self.truth)
        levels = {name: weights.groupby(self.data[name]).sum().to_dict() for name in self.margins}
        totals = {f"numeric({z})": {"total": self.truth @ self.data[z]} for z in self.numbers}
        return levels | totals

    def options(self):
        method = self.rng.choice(["raking", "raking", "linear", "logit"])
        kind = (
            "ratio" if method == "logit" else self.rng.choice(["none", "weight", "ratio", "both"])
        )
        weights, ratios = self.truth / self.truth.mean(), self.truth / self.data["d"]
        return {
            "method": method,
            "within": "home" if self.has_homes else None,
            "bounds": (weights.min(), weights.max()) if kind in ("weight", "both") else None,
            "ratio_bounds": (ratios.min() * (1 - 1e-12), ratios.max() * (1 + 1e-12))
            if kind in ("ratio", "both")
            else None,
        }

    def solved(self, options):
        with collected_warnings() as warnings:
            weights = Survey(self.data, weights="d").calibrate(self.targets, **options).weights()
        assert not [each for each in warnings if "reconciled" in each]
        return weights


def assert_meets(problem, options, weights):
    data = problem.data
    for name in problem.margins:
        found, wanted = (pd.Series(w).groupby(data[name]).sum() for w in (weights, problem.truth))
        np.testing.assert_allclose(found, wanted, rtol=1.01e-10)
    for name in problem.numbers:
        gap = (weights - problem.truth) @ data[name] / weights.sum()
        assert abs(gap) < 2e-10 * (data[name].std() + data[name].mean())
    for found, kind in (
        (weights / weights.mean(), "bounds"),
        (weights / data["d"], "ratio_bounds"),
    ):
        if options[kind]:
            low, high = options[kind]
            assert low * (1 - 1e-9) <= found.min() <= found.max() <= high * (1 + 1e-9)
    assert_close(pd.Series(weights).groupby(problem.home).transform("first"), weights, 1e-12)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 100))]
)
def test_a_problem_that_has_a_solution_gets_it(seed):
    problem = Problem(seed, most_levels=2500)
    options = problem.options()
    assert_meets(problem, options, problem.solved(options))


def by_clarabel(problem, options):
    """The same problem, stated as the least distance subject to the targets and the bounds."""
    import cvxpy

    data, mean = problem.data, problem.truth.mean()
    base, weights = data["d"].to_numpy() / mean, cvxpy.Variable(len(problem.truth))
    levels = [pd.get_dummies(data[name]) for name in problem.margins]
    x = pd.concat([*levels, data[problem.numbers] / data[problem.numbers].std()], axis=1)
    x = x.to_numpy(float)
    rules = [weights @ x == problem.truth / mean @ x]
    rules.append(weights == weights[np.unique(problem.home, return_index=True)[1][problem.home]])
    for kind, unit in (("bounds", 1.0), ("ratio_bounds", base)):
        if options[kind]:
            rules += [options[kind][0] * unit <= weights, weights <= options[kind][1] * unit]
    # With the total fixed, scaling the base weights leaves the solution as it is.
    start = base / base.mean()
    if options["method"] == "logit":
        low, high = (limit * base for limit in options["ratio_bounds"])
        distance = cvxpy.kl_div(weights - low, high - low) + cvxpy.kl_div(
            high - weights, high - low
        )
    elif options["method"] == "raking":
        distance = cvxpy.kl_div(weights, start)
    else:
        distance = cvxpy.square(weights - start) / start
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(distance)), rules).solve(
        "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return mean * weights.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(200, 230))
def test_small_problems_agree_with_clarabel(seed):
    problem = Problem(seed, most_levels=12)
    options = problem.options()
    assert_close(problem.solved(options), by_clarabel(problem, options), 1e-4)
