"""Designs converted in both directions, and the check of a recipe."""

import numpy as np
import pytest
from support.samples import assert_close, sample
from typer.testing import CliRunner

import r_bridge
from fastew import InputError, Replicates, Survey, schools
from fastew._cli.example import write_example
from r_bridge.__main__ import app
from r_bridge._comparison import Comparison
from r_bridge._convert import from_r

pytestmark = [pytest.mark.needs("R"), pytest.mark.xdist_group("both ways")]
STRATA = "svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat, fpc = ~fpc)"
CLUSTERS = "svydesign(~dnum, weights = ~pw, data = apiclus1, fpc = ~fpc)"
SCD = "svydesign(data = scd, prob = ~1, id = ~ambulance, strata = ~ESA, nest = TRUE)"
DESIGNS = {
    STRATA: "api00",
    CLUSTERS: "api00",
    "svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2)": "api00",
    "svydesign(~dnum + snum, weights = ~pw, data = apiclus2)": "api00",
    "svydesign(~dnum, strata = ~stype, weights = ~pw, data = apistrat, nest = TRUE)": "api00",
    "svydesign(~id1 + id2, fpc = ~n1 + n2, data = mu284)": "y1",
    "svydesign(~psuid, strata = ~stratid, weights = ~weight, fpc = ~Nh, data = fpc, nest = T)": "x",
    f"as.svrepdesign({CLUSTERS}, mse = TRUE)": "api00",
    f"as.svrepdesign({STRATA}, mse = TRUE)": "api00",
    f"as.svrepdesign({CLUSTERS}, type = 'bootstrap', mse = TRUE)": "api00",
    f"as.svrepdesign({SCD}, type = 'BRR', mse = TRUE)": "alive",
    f"as.svrepdesign({SCD}, type = 'Fay', fay.rho = 0.3, mse = TRUE)": "alive",
    f"calibrate(as.svrepdesign({CLUSTERS}, mse = TRUE), ~stype, c(6194, 755, 1018))": "api00",
}


def in_r(code, **values):
    import rpy2.rinterface as ri

    r_bridge._session.require("survey")
    for name, value in values.items():
        ri.globalenv[name] = value
    return ri.evalr(f"suppressMessages(library(survey)); data(api, mu284, fpc, scd); {code}")


@pytest.mark.parametrize("code", DESIGNS)
def test_a_design_goes_there_and_back(code):
    design, column = in_r(code), DESIGNS[code]
    survey = r_bridge.from_svydesign(design)
    for each in (design, r_bridge.to_svydesign(survey)):
        expected = in_r(f"m <- svytotal(~{column}, d); as.numeric(c(coef(m), SE(m)))", d=each)
        assert_close(survey.total(column)[["estimate", "se"]] / from_r(expected), [1, 1], 1e-8)


TYPES = {"stype": {"E": 4421, "H": 755, "M": 1018}}
WITH_SCORE = {**TYPES, "numeric(api99)": {"total": 3914069}}
CALLS = {
    "svymean(~stype, d)": lambda s: s.mean("stype"),
    "svyby(~api99, ~stype, d, svymean)": lambda s: s.mean("api99", by="stype"),
    "svyratio(~api.stu, ~enroll, d)": lambda s: s.ratio("api.stu", "enroll"),
    "svyquantile(~api00, d, c(0.25, 0.5, 0.75))": lambda s: s.quantile("api00", [0.25, 0.5, 0.75]),
    "svyglm(api00 ~ ell + meals + mobility, d)": lambda s: s.glm(
        "api00 ~ ell + meals + mobility", family="linear"
    ),
    "svyglm(api.stu ~ enroll - 1, d)": lambda s: s.glm("api.stu ~ enroll - 1", family="linear"),
    "svymean(~api00, subset(d, ell > 20))": lambda s: s.subset({"ell": "> 20"}).mean("api00"),
    "svymean(~api00, calibrate(d, ~stype, c(6194, 755, 1018)))": lambda s: s.calibrate(TYPES).mean(
        "api00"
    ),
    "svytotal(~enroll, calibrate(d, ~stype + api99, c(6194, 755, 1018, 3914069)))": lambda s: (
        s.calibrate(WITH_SCORE).total("enroll")
    ),
}


@pytest.mark.parametrize("design", [STRATA, CLUSTERS])
@pytest.mark.parametrize("code", CALLS)
def test_a_call_agrees_under_each_design(code, design):
    expected = from_r(in_r(f"d <- {design}; m <- {code}; as.numeric(c(coef(m), unlist(SE(m))))"))
    found = CALLS[code](r_bridge.from_svydesign(in_r(design)))
    np.testing.assert_allclose([*found["estimate"], *found["se"]], expected, 1e-7, 1e-14)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (f"as.svrepdesign({CLUSTERS})", "mse = TRUE"),
        (f"subset({STRATA}, ell > 20)", "a subset"),
        (f"calibrate({CLUSTERS}, ~stype, c(6194, 755, 1018))", "calibrated"),
        ("svydesign(~1, fpc = ~I(1 / pw), data = apistrat, pps = 'brewer')", "PPS"),
        ("twophase(list(~1, ~1), subset = ~I(ell > 20), data = apistrat)", "twophase"),
    ],
)
def test_what_cannot_be_represented_is_refused(code, reason):
    with pytest.raises(InputError, match=reason):
        r_bridge.from_svydesign(in_r(code))


@pytest.mark.parametrize(
    "model",
    [
        "svyolr(cut(meals, c(-1, 25, 50, 100)) ~ mobility, d)",
        "svycoxph(survival::Surv(api00, awards == 'Yes') ~ mobility, d)",
    ],
)
def test_a_model_in_r_is_the_same_on_weights_from_here(model):
    ours = (
        r_bridge.from_svydesign(in_r(CLUSTERS)).calibrate(WITH_SCORE).with_replicates("jackknife")
    )
    totals = "c(6194, 755, 1018, 3914069)"
    theirs = in_r(f"calibrate(as.svrepdesign({CLUSTERS}, mse = TRUE), ~stype + api99, {totals})")
    found, expected = (
        from_r(in_r(f"m <- {model}; as.numeric(c(coef(m), diag(vcov(m))))", d=design))
        for design in (r_bridge.to_svydesign(ours), theirs)
    )
    np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize(
    "design",
    [
        {"strata": "layer", "cluster": "zone"},
        {"replicates": Replicates("f?", "brr", factors=True)},
        {"replicates": Replicates.from_zones("zone", "half")},
    ],
    ids=["derived strata", "factors", "zones"],
)
def test_expressions_and_published_replicates_go_to_r(design):
    at = np.arange(240)
    factors = {f"f{k}": 0.5 + (at >> k) % 2 for k in range(4)}
    rows = sample(240).assign(zone=at // 20, half=at % 2, **factors)
    derive = {"layer": "zone % 2", "z": "2 * z", "kind": "'one' if b == 1 else 'two'"}
    whole = Survey(rows, weights="d", derive=derive, where="a != 'x'", **design)
    survey = whole.subset("zone + half > 0")
    for column, by in (("z", "kind"), ("kind", None)):
        found = r_bridge.svymean(r_bridge.to_svydesign(survey), column, by=by)
        expected = survey.mean(column, by=by)
        assert_close(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-9)


def test_a_recipe_is_checked_step_by_step(tmp_path):
    recipe = write_example(tmp_path, 400)
    more = (
        '[[steps]]\nstep = "trim"\nupper = 1.5\n[[steps]]\nstep = "propensity"\nformula = "~ Sex"\n'
    )
    recipe.write_text(recipe.read_text(encoding="utf-8") + more, encoding="utf-8")
    done = CliRunner().invoke(app, ["check", str(recipe)])
    checked, unchecked = done.stdout.split("R cannot check:")
    assert done.exit_code == 0 and "MISMATCH" not in checked
    assert (
        "weights after rake" in checked and "weights after trim" in checked and "by Sex" in checked
    )
    assert "The step 'propensity ~ Sex'" in unchecked


@pytest.mark.parametrize(("se", "verdict"), [(4e-18, "ok"), (1e-9, "MISMATCH")])
def test_an_error_that_is_zero_but_for_rounding_is_no_mismatch(se, verdict):
    comparison = Comparison("se", lambda: 0.0, lambda: se, 1e-6, beside=lambda: 0.5)
    assert comparison.run()["verdict"] == verdict


RAKED = '[[steps]]\nstep = "rake"\non = "a"\n'
POPULATION = '[population]\nfile = "units.csv"\ncount = "d"\n'
BOOTSTRAP = '[[steps]]\nstep = "with_replicates"\nmethod = "bootstrap"\ncount = 9\nseed = 1\n'
SUBSET = '[[steps]]\nstep = "subset"\nwhere.wave = "spring"\n'
EXPRESSIONS = 'derive.z = "2 * z"\nwhere = "x > 1"\n'
ZONES = (
    'weights = "d"\nderive.half = "b == 1"\nderive.zone = "1 + (x > 4)"\n'
    'replicates = { zone = "zone", half = "half" }\n'
)
TEXT_SUBSET = '[[steps]]\nstep = "subset"\nwhere = "wave == \'spring\'"\n'
LOGIT = (
    '[[steps]]\nstep = "calibrate"\non = ["a", "c"]\nmethod = "logit"\nratio_bounds = [20, 90]\n'
)


@pytest.mark.parametrize(
    ("sections", "shown"),
    [
        (POPULATION + RAKED + BOOTSTRAP + SUBSET, "mean of z, se by replicates  "),
        (
            '[reference]\nfile = "units.csv"\nweights = "d"\n' + RAKED + BOOTSTRAP,
            "reference survey",
        ),
        (POPULATION + LOGIT, "weights after calibrate on a, c  "),
        (EXPRESSIONS + POPULATION + RAKED + TEXT_SUBSET, "mean of z, se for fixed weights  "),
        (EXPRESSIONS + ZONES + TEXT_SUBSET, "mean of z, se by replicates  "),
    ],
    ids=[
        "a subset with replicates",
        "a reference with replicates",
        "bounds far from 1",
        "expressions",
        "expressions with zones",
    ],
)
def test_a_sound_recipe_has_no_mismatch(sections, shown, tmp_path):
    sample().to_csv(tmp_path / "poll.csv", index=False)
    sample(900, seed=2).to_csv(tmp_path / "units.csv", index=False)
    estimate = '[[estimates]]\nstatistic = "mean"\ncolumn = "z"\n'
    recipe = tmp_path / "job.toml"
    recipe.write_text(f'version = 1\n[sample]\nfile = "poll.csv"\n{sections}{estimate}')
    done = CliRunner().invoke(app, ["check", str(recipe)])
    assert done.exit_code == 0 and shown in done.stdout and "R stopped" not in done.stdout


@pytest.mark.needs("R")
def test_imputed_copies_are_not_handed_to_r_as_one():
    sample, _ = schools()
    survey = Survey(sample, imputations={"score": ["api99", "api00"]})
    with pytest.raises(InputError, match="differ between the imputed copies"):
        r_bridge.to_svydesign(survey)
