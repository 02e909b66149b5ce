"""Shares before and after weighting, beside their targets."""

from support.samples import assert_close, cells, population, sample

from fastew import Survey


def test_balance_covers_what_the_weighting_left_out():
    data = sample()
    survey = Survey(data, weights="d").rake(population(), on="a")
    found = survey.balance(population(), on=[("b", "c")]).set_index("level")
    shares = (
        data.assign(before=data["d"], after=survey.weights())
        .groupby(["b", "c"])[["before", "after"]]
        .sum()
    )
    assert found.index.tolist() == shares.index.tolist()
    assert_close(found[["before", "after"]], shares / shares.sum(), 1e-12)
    assert_close(
        found["target"], cells().groupby(["b", "c"])["n"].sum() / cells()["n"].sum(), 1e-12
    )
    lopsided = survey.balance({"a": {"x": 50, "y": 25, "w": 25}}).set_index("level")
    assert lopsided.loc["w", "n"] == 0
    assert lopsided.loc["z", "target"] == 0
