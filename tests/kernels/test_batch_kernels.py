"""The kernels of batches of replicates, against plain NumPy and against themselves uncompiled."""

import numpy as np
import pytest
from support.samples import assert_close

from fastew._kernels import exponential, families, scores
from fastew._kernels.families import FAMILIES
from fastew._kernels.model_matrix import ModelMatrix
from fastew._kernels.scores import BatchScores


def problem(rows, count):
    """Indicators, a number, and a number by level, each of which some rows lack."""
    rng, width = np.random.default_rng(rows), 9
    columns = np.array(
        [rng.choice([*own, width], rows) for own in ([0, 1], [2, 3, 4], [5], [6, 7])]
    )
    values = np.vstack([np.ones((2, rows)), rng.normal(size=(2, rows))])
    x = np.zeros((rows, width + 1))
    np.put_along_axis(x, columns.T, values.T, axis=1)
    matrix = ModelMatrix(columns.astype(np.uint32), width, values)
    return matrix, x[:, :width], rng.normal(size=(count, width)), *rng.random((2, count + 1, rows))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("rows", "count"), [(1, 1), (301, 70), (16_500, 1)])
def test_scores_of_a_batch(name, rows, count):
    matrix, x, betas, sizes, totals = problem(rows, count)
    eta, which = betas @ x.T, np.arange(count, 0, -1)
    means = {"linear": eta, "logistic": 1 / (1 + np.exp(-eta)), "poisson": np.exp(eta)}[name]
    family = FAMILIES[name]
    found = BatchScores(matrix).at(betas, family, sizes, totals, which)
    assert_close(found, (totals[which] - sizes[which] * means) @ x, 1e-12)
    found = BatchScores(matrix).under(means[0], sizes, totals)
    assert_close(found, (totals - sizes * means[0]) @ x, 1e-12)


def test_scores_have_the_same_bits_as_plain_python(monkeypatch):
    matrix, _, betas, sizes, totals = problem(151, 3)
    kernels = [
        (scores, "_predict"),
        (scores, "_add_scores"),
        (families, "_to_chances"),
        (exponential, "_exp"),
    ]
    found = set()
    for form in ("_plain", "_compiled"):
        with monkeypatch.context() as patch:
            for module, name in kernels:
                patch.setattr(module, name, getattr(getattr(module, name), form))
            each = BatchScores(matrix).at(betas, FAMILIES["logistic"], sizes, totals, np.arange(3))
        found.add(each.tobytes())
    assert len(found) == 1
