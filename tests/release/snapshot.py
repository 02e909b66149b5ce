"""What a release promises: its interface, what a set of calls returns, and a file that it wrote.

At a release, run `python tests/release/snapshot.py <commit>` and commit the new folder. Add calls
for what is new, and leave the earlier calls and folders as they are.
"""

import contextlib
import dataclasses
import inspect
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import typer.main
from typer.testing import CliRunner

import fastew
import fastew.study
import r_bridge
from fastew.__main__ import app
from r_bridge.__main__ import app as bridge_app

MODEL = "poll.csv --population census.csv --units --model awards~stype+meals"
DESIGN = "poll.csv --weights pw --strata stype --fpc fpc"
LEVELS = {"no": "0-699", "yes": "700+"}
COMMANDS = [
    f"{MODEL} --estimate api00 --by stype --model-estimate --balance sch.wide --confidence 0.9",
    f"{MODEL} --family linear --raw --estimate-total api00",
    f"{MODEL}+(1|sch.wide) --sd 0.4 --no-rake --estimate awards --interval logit",
    f"{DESIGN} --ratio api00/api99 --quantile api00=0.5 --glm api00~api99 --deff without",
    f"{DESIGN} --difference api00 --by stype --reference E --glm awards~api99"
    " --glm-family logistic",
    f"{DESIGN} --estimate api00 --replicates bootstrap --replicate-count 5 --seed 1",
    "poll.csv --margins margins.csv --rake-by awards --total 50 --bounds 0.25,2.4 --estimate api00",
    "poll.csv --margins margins.csv --calibrate raking --ratio-bounds 0.3,3 --trim ,1.3 --tol 1e-11"
    " --max-iter 50 --estimate api00",
    "poll.csv --population census.csv --units --poststratify stype --nonresponse sch.wide"
    " --nonresponse-by awards --missing drop --cluster api99 --estimate api00",
]


def interface():
    """Each public name with its arguments, and each command with its flags."""
    found = {}
    for module in (fastew, fastew.study, r_bridge):
        for name in module.__all__:
            owner, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _described(owner)
            for member, value in vars(owner).items() if inspect.isclass(owner) else ():
                if not member.startswith("_"):
                    found[f"{path}.{member}"] = _described(value)
    for program, application in {"fastew": app, "r_bridge": bridge_app}.items():
        group = typer.main.get_command(application)
        for name, command in {"": group, **group.commands}.items():
            for option in command.params:
                for flag in option.opts:
                    found[f"{program} {name} {flag}"] = {
                        "default": repr(option.default),
                        "takes a value": not getattr(option, "is_flag", False),
                        **({"repeatable": True} if option.multiple else {}),
                    }
    return found


def _described(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": dict.fromkeys((base.__name__ for base in value.__mro__), True)}
    made_by_users = dataclasses.is_dataclass(value) or value in (fastew.Survey, fastew.Population)
    if not made_by_users and not inspect.isfunction(value):
        return {"callable": callable(value)}
    arguments = {}
    for position, each in enumerate(inspect.signature(value).parameters.values()):
        arguments[each.name] = {
            "default": "required" if each.default is each.empty else repr(each.default),
            **({} if each.kind is each.KEYWORD_ONLY else {"position": position}),
        }
    return {"arguments": arguments}


def results():
    """The numbers, columns and JSON keys that give the names their meaning."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        calls = _calls() | _calls_since_recipes() | _calls_since_areas()
        return _plain(calls | _commands())


def _calls():
    sample, census = fastew.schools()
    population = fastew.Population(census, count=None)
    design = fastew.Survey(sample, weights="pw", strata="stype", fpc="fpc")
    modelled = fastew.Survey(sample).equivalent("awards ~ stype + meals", population)
    pooled = design.equivalent("api00 ~ stype + (1 | meals)", population, family="linear", sd=0.5)
    raked, on = modelled.positive().rake(population), ["meals", "sch.wide"]
    surveys = {
        "design": design,
        "clusters": fastew.Survey(sample, cluster="meals"),
        "equivalent": modelled,
        "pooled": pooled,
        "raked": raked,
        "shares": design.rake({"awards": {"No": 40, "Yes": 60}}, by="stype", bounds=(0.5, 3)),
        "calibrated": design.calibrate(population, on=on),
        "logit": design.calibrate(population, on=on, method="logit", ratio_bounds=(0.5, 2)),
        "poststratified": design.poststratify(population, on=on),
        "nonresponse": fastew.Survey(sample).nonresponse("sch.wide", by="stype"),
        "trimmed": raked.trim(lower=0.5, upper=1.5),
        "jackknife": raked.with_replicates("jackknife"),
    }
    summary, births = raked.summary(), fastew.study.simulate_population(4, seed=1)
    return {
        **{f"{name}, weights": each.weights()[:6] for name, each in surveys.items()},
        **{f"{name}, mean": each.mean("api00") for name, each in surveys.items()},
        "scales": [modelled.weights(scale)[:3] for scale in ("sample", "raw")],
        "shares by domain": raked.mean("awards", by="stype", interval="logit", deff=True),
        "total": design.total("api00", confidence=0.9, deff="replace"),
        "ratio": raked.ratio("api00", "api99"),
        "quantile": raked.quantile("api00", [0.25, 0.5]),
        "glm": raked.glm("awards ~ api99 + stype", family="logistic"),
        "difference": raked.difference("api00", by="stype"),
        "covariance": raked.covariance("api00", by="stype"),
        "influence": [raked.influence("api00")[:3], raked.plugin_variance("api00")],
        "balance": raked.balance(population, on="sch.wide"),
        "attach": raked.attach().head(2),
        "replicates": design.replicates("bootstrap", count=3, seed=1)[:2],
        "replicate scales": design.replicate_scales("jackknife")[:2],
        "summary": [summary.steps, summary.warnings, summary.matches, raked.ess, population.size],
        "figures": dict.fromkeys(raked.figures(), True),
        "model": [raked.model.coef, raked.model.cov, raked.model.estimate("stype")],
        "pooled model": [pooled.model.sd, pooled.model.effects, pooled.model.converged],
        "study": [births, fastew.study.draw_sample(births, 2, seed=1), fastew.study.FORMULA],
        "study cells": fastew.study.population_cells().head(2),
        "study respondents": fastew.study.simulate_respondents(2, seed=1),
    }


def _calls_since_recipes():
    sample, census = fastew.schools()
    sample["home"], sample["half"] = sample.index // 2, sample.index % 2
    census["api99"] = census["api00"] - 30
    sample["some"] = sample["meals"].where(sample.index % 7 > 0)
    sample["r1"], sample["r2"] = (2 * sample["pw"] * (sample["half"] == at) for at in (0, 1))
    population, on = fastew.Population(census, count=None), ["stype", "meals"]
    skipped = fastew.Population(census.assign(some=census["meals"]), count=None)
    design = fastew.Survey(sample, weights="pw", cluster="home")
    small = fastew.Survey(sample, weights="pw", small_sample=True).rake(population, on=on)
    halves = fastew.Replicates(["r1", "r2"], "brr")
    prepared = {"where": {"api99": "500+"}, "recode": {"high": {"from": "api00", "levels": LEVELS}}}
    surveys = {
        "numbers": design.rake(population, on=["stype", "numeric(api99)"], bounds=(0.4, 1.7)),
        "households": design.calibrate(population, on=on, within="home"),
        "predictions": design.rake(population, model="awards ~ stype + meals"),
        "kept": fastew.Survey(sample, missing="keep").rake(skipped, on=["stype", "some"]),
        "propensity": fastew.Survey(sample).propensity("~ stype + numeric(api99)", population),
        "response model": design.nonresponse("sch.wide", model="~ stype + numeric(api99)"),
        "reference": fastew.Survey(sample[::2]).rake(design, on=on),
        "quantile trim": small.trim(quantiles=(0.1, 0.9)),
        "small sample": small,
        "subset": small.subset({"stype": ["M", "H"]}),
        "given replicates": fastew.Survey(sample, weights="pw", replicates=halves).rake(
            population, on=on
        ),
        "prepared": fastew.Survey(sample, **prepared).rake({"high": {"no": 0.6, "yes": 0.4}}),
    }
    return {
        **{f"{name}, weights": each.weights()[:6] for name, each in surveys.items()},
        **{f"{name}, mean": each.mean("api00") for name, each in surveys.items()},
        "chi square": small.chi_square("stype", "awards"),
        "tables": small.tables("awards", banner="stype").frame,
        "own balance": small.balance(),
        "precision": [small.deff, small.margin_of_error],
    }


def _calls_since_areas():
    sample, census = fastew.schools()
    sample["home"] = sample.index // 2
    sample["large"] = sample["home"] % 3 == 0
    sample["some"] = sample["meals"].where(sample.index % 7 > 0)
    population = fastew.Population(census.assign(some=census["meals"]), count=None)
    on = ["stype", "meals"]
    design = fastew.Survey(sample, weights="pw", cluster="home")
    imputing = fastew.Survey(sample, weights="pw", missing="impute")
    homes = {"stype": {"E": 4421, "H": 755, "M": 1018}}
    homes["households(large)"] = {True: 1000, False: 2097}
    surveys = {
        "soft": design.rake(population, on=on, soft={"meals": 5}),
        "weight bounds": design.rake(population, on=on, weight_bounds=(15, 48)),
        "imputed": imputing.rake(population, on=["stype", "some"]),
        "households counted": design.rake(homes, within="home"),
        "totals by domain": design.calibrate(population, on=["meals", ("stype", "numeric(api00)")]),
    }
    areas = {
        "areas": design.areas(population, "sch.wide", on=on),
        "bounded areas": design.areas(population, "sch.wide", on=on, bounds=(0.1, 2.5)),
        "soft areas": design.areas(population, "sch.wide", on=on, soft=True, within="home"),
    }
    shown = design.tables(["meals", "api00"], banner="stype", show=["counts", "sd"])
    return {
        **{f"{name}, weights": each.weights()[:6] for name, each in (surveys | areas).items()},
        **{f"{name}, mean": each.mean("api99") for name, each in (surveys | areas).items()},
        **{f"{name}, total": each.total("awards", by="stype") for name, each in areas.items()},
        "areas, summary": areas["soft areas"].summary(),
        "areas, balance": areas["soft areas"].balance(),
        "tables with extras": shown.frame,
    }


def _commands():
    for name, table in zip(("poll.csv", "census.csv"), fastew.schools(), strict=True):
        table.to_csv(name, index=False)
    Path("margins.csv").write_text("variable,level,target\nstype,E,60\nstype,H,15\nstype,M,25\n")
    found = {}
    for options in COMMANDS:
        done = CliRunner().invoke(app, ["weight", *options.split(), "--json"])
        assert done.exit_code == 0, done.output
        document = json.loads(done.stdout)
        document["warnings"] = isinstance(document["warnings"], list)  # their wording may change
        found[options] = document
    return found


def _plain(value):
    if isinstance(value, pd.DataFrame):
        return {"columns": list(map(str, value)), "rows": _plain(value.to_numpy(object))}
    if isinstance(value, dict | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return None if pd.isna(value) else value.item() if isinstance(value, np.generic) else value


def write_stored_file(folder):
    """A weighted Parquet file with a codebook, made from an SPSS file."""
    poll = pd.DataFrame({"sex": [1.0, 2, 2, 2], "age": [20.0, 40, 999, 60], "town": list("abcé")})
    with tempfile.TemporaryDirectory() as scratch:
        pyreadstat.write_sav(
            poll,
            f"{scratch}/poll.sav",
            column_labels={"age": "How old are you?"},
            variable_value_labels={"sex": {1: "Man", 2: "Woman"}, "age": {999: "Refused"}},
            missing_ranges={"age": [999]},
        )
        survey = fastew.Survey(f"{scratch}/poll.sav").rake({"sex": {"Man": 30, "Woman": 30}})
        survey.write(folder / "weighted.parquet")


def write_stored_areas(folder):
    """The long file of two areas' weights."""
    survey = fastew.Survey(pd.DataFrame({"sex": list("mfff")}))
    targets = {"north": {"sex": {"m": 30, "f": 30}}, "süd": {"sex": {"m": 2, "f": 12}}}
    survey.areas(targets, "zone").write(folder / "areas.parquet")


if __name__ == "__main__":
    release = Path(__file__).with_name(sys.argv[1])
    release.mkdir()
    for part in (interface, results):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part().items()]
        (release / f"{part.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_stored_file(release)
    write_stored_areas(release)
