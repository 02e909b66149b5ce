"""Every estimate on survey's own help pages agrees with fastew's, or from-r.md says why not.

The examples are read from the installed package. Each is repeated here from the design as it was
sampled, through fastew's own steps.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import r_bridge
from fastew._base.errors import collected_warnings
from r_bridge._convert import from_r

pytestmark = [pytest.mark.needs("R"), pytest.mark.slow, pytest.mark.xdist_group("help pages")]
PAGES = [
    *("svydesign", "svrepdesign", "as.svrepdesign", "weights.survey.design", "postStratify"),
    *("rake", "calibrate", "trimWeights", "subset.survey.design", "surveysummary", "svyby"),
    *("svyratio", "svyquantile", "svyciprop", "svychisq", "svycontrast", "svyglm"),
]
INTERVALS = {"me": "wald", "xl": "logit", "lo": "logit", "be": "beta"}
FAMILIES = {None: "linear", "quasibinomial()": "logistic"}


def calls_on(page):
    from rpy2 import robjects

    functions = robjects.r["new.env"]()
    robjects.r["sys.source"](str(Path(__file__).with_name("help_pages.R")), envir=functions)
    calls = from_r(functions["run_page"](page)).values()
    return [{"steps": {}, "settings": {}, "columns": {}} | call for call in calls]


def setting(call, name):
    return call["settings"].get(name, [""])[0].strip('"') or None


def has_replicates(call):
    return "svyrep.design" in call["design"].rclass


def why_absent(call):
    """What the call uses that fastew lacks, as the page names it."""
    name = call["name"][0]
    if "design" not in call:
        return name
    for step in call["steps"].values():
        for lacking in sorted(
            {*step["options"]} & {"trimWeights", "variance", "trim", "bounds.const"}
        ):
            return lacking
    for option, usual in {"separate": "FALSE", "qrule": "math"}.items():
        if setting(call, option) not in (None, usual):
            return option
    for option in {"statistic", "interval.type"} & set(call["settings"]):
        return option
    if name == "svyciprop":
        method = setting(call, "method")
        is_refitted = method == "lo" and has_replicates(call)
        return "method" if method not in INTERVALS or is_refitted else None
    return "family" if name == "svyglm" and setting(call, "family") not in FAMILIES else None


def has_approximate_errors(call):
    """R's formula is exact only after linear steps, and its replicates after any."""
    return not has_replicates(call) and any(
        {"rake", "calfun", "bounds"} & {*step["options"]} for step in call["steps"].values()
    )


def weighted(call):
    survey = r_bridge.from_svydesign(call["design"])
    for name, step in call["steps"].items():
        if name == "subset":
            survey = survey.subset({"inside": True})
            continue
        targets, total = {}, None
        for table in step["margins"].values():
            levels = list(table.columns.drop("Freq"))
            if levels == ["number"]:
                targets[f"numeric({table['number'][0]})"] = {"total": table["Freq"][0]}
            elif levels:
                targets[tuple(levels)] = table.set_index(levels)["Freq"].to_dict()
            else:
                total = table["Freq"][0]
        survey = survey.calibrate(
            targets,
            total=total,
            method=step.get("method", ["linear" if name == "calibrate" else "raking"])[0],
            ratio_bounds=step.get("bounds"),
            within=step.get("within", [None])[0],
        )
    return survey


def repeated(call):
    """fastew's numbers, under the names that R's have."""
    survey, name, columns = weighted(call), call["name"][0], call["columns"]
    first = next(iter(columns.values()), None)
    if name == "weights":
        is_replicated = len(call["result"]["estimate"]) > len(survey.weights())
        return {"estimate": survey.replicates().T if is_replicated else survey.weights()}
    if name == "svychisq":
        return {"test": survey.chi_square(*first).iloc[0]}
    if name == "svytable":
        sizes = survey.total(first[0], by=first[:0:-1])["estimate"]
        return {"estimate": sizes.round() if setting(call, "round") else sizes}
    if name == "svyciprop":
        found = survey.mean(first[0], interval=INTERVALS[setting(call, "method")])
        return {"estimate": found["estimate"], "ends": found[["ci_low", "ci_high"]]}
    if name == "svyglm":
        terms = " + ".join(f"`{column}`" for column in first[1:])
        formula = f"`{first[0]}` ~ {terms}{'' if call['has_intercept'][0] else ' - 1'}"
        return survey.glm(formula, family=FAMILIES[setting(call, "family")])
    if name == "difference":
        level, reference = call["pair"]
        found = survey.difference(first[0], by=columns["by"], reference=reference)
        return found[found[columns["by"][0]] == level]
    return by_domain(survey, setting(call, "FUN") or name, call, first)


def by_domain(survey, statistic, call, columns):
    by = call["columns"].get("by", [])[::-1]  # svyby's first variable changes fastest

    def covariance_of(figure):
        is_wanted = "covariance" in call["result"]
        return {"covariance": survey.covariance(figure, by=by)} if is_wanted else {}

    if statistic == "svyratio":
        denominator = call["columns"]["denominator"][0]
        found = dict(survey.ratio(columns[0], denominator, by=by))
        return found | covariance_of(f"total(`{columns[0]}`) / total(`{denominator}`)")
    if statistic == "svyquantile":
        found = pd.concat(survey.quantile(name, call["quantiles"], by=by) for name in columns)
        smallest = survey.quantile(columns[0], 0, by=by)["estimate"]
        return found.assign(starts_at_smallest=found["ci_low"] == smallest if by else False)
    if statistic == "unwtd.count":
        return {"estimate": survey.mean(columns[0], by=by)["n"]}
    deff = {None: False, "TRUE": True, "replace": "replace"}[setting(call, "deff")]
    if statistic == "svytotal":
        found = dict(survey.total(columns, by=by, deff=deff))
        return found | covariance_of(f"total(`{columns[0]}`)")
    found = dict(survey.mean(columns, by=by, deff=deff))
    return found | ({"covariance": survey.covariance(columns[0], by=by)} if by else {})


def outcome(call):
    """Why the call differs, or None once it is seen to agree."""
    if reason := why_absent(call):
        return reason
    with collected_warnings():
        found = repeated(call)
    expected, reason = dict(call["result"]), None
    if "se" in expected and has_approximate_errors(call):
        del expected["se"]
        reason = "calfun"
    if setting(call, "FUN") == "svyquantile" and has_replicates(call):
        del expected["se"]
        reason = "degf"
    elif np.any(found.get("starts_at_smallest", False)):
        expected["se"] = np.where(found["starts_at_smallest"], found["se"], expected["se"])
        reason = "svyquantile"
    inhabited = slice(None)
    if setting(call, "drop.empty.groups"):
        inhabited = ~np.isnan(expected["estimate"])
    for part, values in expected.items():
        np.testing.assert_allclose(
            np.ravel(found[part]).astype(float),
            values[inhabited],
            rtol=1e-6,
            atol=1e-9 * np.nanmax(np.abs(expected.get("estimate", 0))),
            err_msg=f"{part} of {call['text'][0]}",
        )
    return reason


@pytest.mark.parametrize("page", PAGES)
def test_each_estimate_agrees_or_the_manual_says_why_not(page):
    manual = (Path(__file__).parents[2] / "docs" / "from-r.md").read_text(encoding="utf-8")
    differences = manual.split("## The help pages")[1].split("\n## ")[0]
    reasons = [outcome(call) for call in calls_on(page)]
    assert None in reasons
    assert [each for each in filter(None, reasons) if f"`{each}`" not in differences] == []
