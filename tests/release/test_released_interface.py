"""A program written against a release keeps working."""

import json
from pathlib import Path

import pandas as pd
import pytest
import surface

import composae as ca

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "released.json").read_text())


def lost(then, now, place=""):
    """What `then` has that `now` lacks or has changed. Lists may gain items, and must keep their order."""
    if isinstance(then, dict):
        gone = [f"{place} {name}" for name in then if name not in now]
        return gone + [item for name in then if name in now for item in lost(then[name], now[name], f"{place} {name}")]
    kept = [item for item in now if item in then] if isinstance(then, list) else now
    return [] if kept == then else [f"{place}: {then} became {now}"]


def test_a_loss_is_noticed():
    then = {"fit": {"seed": {"default": "1"}}, "table": ["a", "b"]}
    assert lost(then, {"fit": {"seed": {"default": "1"}, "new": {}}, "table": ["a", "c", "b"]}) == []
    assert len(lost(then, {"fit": {"seed": {"default": "2"}}, "table": ["b", "a"]})) == 2
    assert lost(then, {"fit": {}}) == [" table", " fit seed"]


@pytest.mark.parametrize("section", ["callables", "options"])
def test_parameters_stay_and_new_ones_are_optional(section):
    now = getattr(surface, section)()
    assert lost(RELEASED[section], now) == []
    for name, then in RELEASED[section].items():
        assert [new for new, own in now[name].items() if new not in then and own["default"] == "required"] == []


@pytest.mark.parametrize("section", ["flags", "results"])
def test_flags_and_results_stay(section):
    assert lost(RELEASED[section], getattr(surface, section)()) == []


def test_files_and_columns_stay(tmp_path):
    assert lost(RELEASED["files"], surface.files(tmp_path)) == []


@pytest.mark.parametrize(
    ("model", "tables", "options"),
    [
        ("fay-herriot", ["areas"], {"neighbours": ca.example("area_neighbours"), "transform": "log"}),
        ("ward-severity", ["wards"], {"covariates": "patients"}),
        ("welfare", ["welfare"], {"rho": "0.7", "forecast": "2025"}),
        ("census-eps", ["eps"], {"covariates": "C(tenure)"}),
        ("census-poststrata", ["poststrata", "eps_bias"], {"structures": "independent,similarity"}),
    ],
)
@pytest.mark.parametrize("prior", [None, "half-normal(2)"])
def test_model_files_that_the_release_wrote_fit_as_the_built_in_models_do(model, tables, options, prior):
    file, tables = HERE / "model_files" / f"{model.replace('-', '_')}.py", [ca.example(name) for name in tables]
    theirs, ours = (ca.fit(own, *tables, options=options, prior=prior, draws=25) for own in (file, model))
    pd.testing.assert_frame_equal(theirs.estimates, ours.estimates)
