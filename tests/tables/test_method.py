"""Each step says what it did, in the method under the tables."""

import pytest
from support.samples import population, sample

from fastew import Survey

SURVEY = Survey(sample(), weights="d")


@pytest.mark.parametrize(
    ("step", "sentence"),
    [
        (lambda s: s.rake(population(), on=["a", "b"]), "raked to targets for a and b."),
        (lambda s: s.calibrate(population(), on=[("a", "b")]), "calibrated to targets for a by b."),
        (lambda s: s.rake(population(), on="a", soft=True), "a. Some targets were soft"),
        (
            lambda s: s.rake(population(), on="a", bounds=(0.7, 1.6)),
            "a. Weights were held within limits.",
        ),
        (
            lambda s: s.equivalent("y ~ a + b", population()),
            "logistic model of the population on a",
        ),
        (lambda s: s.propensity("~ a", population()), "being in the sample, fitted on a."),
        (lambda s: s.nonresponse("responded", by="a"), "adjusted for nonresponse by a."),
        (lambda s: s.nonresponse("responded", model="~ a"), "nonresponse with a model of a."),
        (lambda s: s.trim(lower=0.5, upper=2), "trimmed at 0.5 and 2 times their mean."),
        (lambda s: s.positive(), "raised to the smallest positive one."),
    ],
)
def test_the_statement_of_a_step(step, sentence, tmp_path):
    step(SURVEY).tables("c").write(tmp_path / "t.html")
    assert sentence in (tmp_path / "t.html").read_text(encoding="utf-8")
