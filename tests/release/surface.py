"""What a user's program can rely on: names, parameters, commands, flags, files and columns.

`released.json` is this module's output at commit d93ec20. After a release, `python surface.py FILE`
records that release beside it. No record is ever written again.
"""

import contextlib
import dataclasses
import inspect
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
import typer

import composae as ca
from composae.cli.main import app

QUICK = "--draws 25 --cores 1"
COMMANDS = {
    "new": "new new/mine --from census-poststrata",
    "fit": f"fit welfare welfare.csv {QUICK} --set rho=0.7 --set forecast=2025 --threshold 8 --format xlsx --out fit",
    "summarize": (
        "summarize fit --no-report --estimator all --empirical-bayes ml --benchmark 8 --top 3 --against S01 "
        "--penalty-rates 0,5% --exposure benefits --explain --audit-budget 50 --audit-sizes audited "
        "--aggregate year --change year=2023,2024 --format parquet --out summarize"
    ),
    "by": f"fit fay-herriot areas.csv {QUICK} --by region --no-report --out by",
    "study": f"study fay-herriot areas.csv {QUICK} --replicates 2 --threshold 18 --out study",
    "calibrate": f"calibrate fay-herriot areas.csv {QUICK} --replicates 2 --prior half-normal(3) --out calibrate",
}


def parameters(function):
    """Each named parameter's position, or None if it has none, and its default."""
    found = {}
    for position, (name, own) in enumerate(inspect.signature(function).parameters.items()):
        if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL):
            default = "required" if own.default is own.empty else repr(own.default)
            found[name] = {"position": None if own.kind == own.KEYWORD_ONLY else position, "default": default}
    return found


def callables():
    named = {name: getattr(ca, name) for name in ca.__all__}
    named |= {f"plots.{name}": getattr(ca.plots, name) for name in ca.plots.__all__}
    for owner in (ca.Fit, ca.Draws):
        named |= {f"{owner.__name__}.{name}": own for name, own in inspect.getmembers(owner, inspect.isfunction)}
    for name in ("from_matrices", "to_pymc"):
        named[f"HierarchicalNormal.{name}"] = getattr(ca.HierarchicalNormal, name)
    named |= {"Neighbours.unmeasured": ca.Neighbours.unmeasured, "AR1.matrix": ca.AR1.matrix}
    named["GibbsStep"] = ca.GibbsStep.__init__
    plain = {"plots", "InputError", "DataNote"}
    return {name: {} if name in plain else parameters(own) for name, own in named.items() if "._" not in name}


def flags():
    commands = typer.main.get_command(app)
    return {
        name: {flag: repr(own.default) for own in command.params for flag in own.opts if flag.startswith("--")}
        for name, command in {"": commands, **commands.commands}.items()
    }


def files(folder):
    """The files that each command writes, with each table's columns."""
    found = {}
    with contextlib.chdir(folder):
        for name in ("welfare", "areas"):
            ca.example(name).to_csv(f"{name}.csv", index=False)
        for name, line in COMMANDS.items():
            app(line.split(), standalone_mode=False)
            paths = [path for path in sorted(Path(name).iterdir()) if not path.name.startswith(".")]
            found[name] = {p.name: list(pd.read_csv(p).columns) if p.suffix == ".csv" else [] for p in paths}
    return found


def attributes(value):
    """An object's public attributes, with the columns of those that are tables."""
    names = [name for name in dir(value) if not name.startswith("_")]
    return {name: list(own.columns) if isinstance(own := getattr(value, name), pd.DataFrame) else [] for name in names}


def results():
    areas, pairs, quick = ca.example("areas"), ca.example("area_neighbours"), {"draws": 25, "cores": 1}
    fit = ca.fit("fay-herriot", areas, options={"neighbours": pairs}, **quick)
    wards = ca.fit("ward-severity", ca.example("wards").assign(reported=lambda t: t["reported"] ** 5), **quick)
    objects = {
        "fit": fit,
        "run": fit.run,
        "checks": fit.checks,
        "finding": wards.checks.findings[0],
        "draws": fit.draws(),
        "empirical_bayes": fit.empirical_bayes(),
        "plan_audit": wards.plan_audit(10, "audited"),
        "study": ca.study("fay-herriot", areas, replicates=2, **quick),
        "calibrate": ca.calibrate("fay-herriot", areas, prior="half-normal(3)", replicates=2, **quick),
        "fit_by": ca.fit_by("fay-herriot", areas, by="region", **quick),
    }
    found = {name: attributes(value) for name, value in objects.items()}
    found["model"] = {field.name: [] for field in dataclasses.fields(fit.model)}
    found["trace"] = {name: list(group.variables) for name, group in fit.trace.children.items()}
    found["tables"] = {
        "compare": list(ca.compare("fay-herriot", areas, samplers=["collapsed", "gibbs"], tune=50, **quick).columns),
        "rank_models": list(ca.rank_models({"a": fit, "b": fit}).columns),
        "summary": list(fit.draws().summary(thresholds=[18]).columns),
    }
    return found


def options():
    """The options of each built-in model."""
    names = ("fay_herriot", "ward_severity", "welfare", "census_eps", "census_poststrata")
    return {name: parameters(__import__(f"composae.models.{name}", fromlist=["build"]).build) for name in names}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record = {section.__name__: section() for section in (callables, options, flags, results)}
        record["files"] = files(scratch)
    lines = [
        f"{json.dumps(section)}: {{\n" + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in own.items()) + "}"
        for section, own in record.items()
    ]
    Path(sys.argv[1]).write_text("{" + ",\n".join(lines) + "}\n")
