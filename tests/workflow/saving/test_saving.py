"""Saved fits open whole, and a failed write loses nothing."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from cases import AREAS, MODELS

import composae as ca
from composae.saving import folders

FIXTURES = Path(__file__).parents[2] / "saved_fits"


def contents(folder):
    return {
        path.name: path.read_bytes() for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")
    }


@pytest.fixture
def folder(tmp_path, ward_fit):
    ward_fit.save(tmp_path, report=False, tables={"ranks": ward_fit.ranks()})
    (tmp_path / "my notes.txt").write_text("mine")
    return tmp_path


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_is_restored_whole_without_pickle(tmp_path, monkeypatch, name):
    fit = ca.fit(MODELS[name](), draws=20, thresholds=[1], targets=[ca.Aggregate("overall")])
    fit.save(tmp_path, report=False)
    expected = fit.checks.residuals
    monkeypatch.setattr(pickle, "load", None)
    restored = ca.load(tmp_path)
    pd.testing.assert_frame_equal(restored.estimates, fit.estimates)
    pd.testing.assert_frame_equal(restored.components, fit.components)
    pd.testing.assert_frame_equal(restored.checks.residuals, expected, check_dtype=False)
    assert restored.run == fit.run


@pytest.mark.parametrize("saved", sorted(path.name for path in FIXTURES.glob("v*")))
def test_fits_saved_by_earlier_versions_open(saved, tmp_path):
    """Never write these folders again. A new format version adds folders of its own."""
    fit = ca.load(shutil.copytree(FIXTURES / saved, tmp_path / saved))
    for name, table in (
        ("estimates", fit.estimates),
        ("components", fit.components),
        ("residuals", fit.checks.residuals),
    ):
        expected = pd.read_csv(FIXTURES / saved / f"{name}.csv")
        if name == "estimates":  # then, a forecast was stretched like a measured value
            expected["constrained"] = expected["constrained"].mask(expected["predicted"], expected["mean"])
        corrected = ["log_density"] if fit.model.transform else []  # and this was not a density
        numeric = expected.select_dtypes("float").columns.drop(["pareto_k", *corrected], errors="ignore")
        np.testing.assert_allclose(
            table[numeric].astype(float), expected[numeric], rtol=1e-3 if name == "residuals" else 1e-9
        )


def test_posterior_nc_is_a_standard_datatree(folder, ward_fit):
    from arviz_stats import summary

    with xr.open_datatree(folder / "posterior.nc") as tree:
        assert tree["posterior"]["severity"].dims == ("chain", "draw", "ward")
        found = summary(tree, var_names="severity", round_to="none")["mean"]
    np.testing.assert_allclose(found, ward_fit.estimates["mean"][:40])


def test_the_file_holds_the_same_tree_as_the_fit(tmp_path, welfare_fit):
    fit = welfare_fit.summarize(targets=[ca.Aggregate("nation", by="year")])
    fit.stats = {"diverging": np.eye(4, 1000, dtype=bool)}
    fit.save(tmp_path, report=False)
    with xr.open_datatree(tmp_path / "posterior.nc") as tree:
        for name, group in fit.trace.children.items():
            xr.testing.assert_identical(tree[name].to_dataset(), group.to_dataset())
        assert tree["sample_stats"]["diverging"].dtype == bool


def test_damaged_and_newer_files_are_named(folder):
    path = folder / "posterior.nc"
    whole = path.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:900_000] + bytes(64) + whole[900_064:], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(ca.InputError, match="is damaged"):
            ca.load(folder)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["composae_format_version"] = 99
    with pytest.raises(ca.InputError, match="format version 99, from a newer composae"):
        ca.load(folder)


def test_results_that_are_open_can_be_replaced(folder, ward_fit, welfare_fit):
    earlier = ca.load(folder)
    with xr.open_datatree(folder / "posterior.nc") as tree:
        welfare_fit.save(folder, report=False)
        np.testing.assert_array_equal(tree["posterior"]["severity"], ward_fit.values["severity"])
        assert ca.load(folder).run.model == "welfare"
    pd.testing.assert_frame_equal(earlier.estimates, ward_fit.estimates)
    assert "ranks.csv" not in contents(folder) and contents(folder)["my notes.txt"] == b"mine"


def test_a_new_summary_keeps_other_tables_of_the_same_draws(folder):
    ca.load(folder).summarize(level=0.5).save(folder, report=False)
    assert "ranks.csv" in contents(folder) and ca.load(folder).reporting.level == 0.5


def test_someone_elses_file_is_never_replaced(tmp_path, ward_fit):
    (tmp_path / "estimates.csv").write_text("mine")
    with pytest.raises(ca.InputError, match="'estimates.csv', which composae did not write"):
        ward_fit.save(tmp_path, report=False)
    assert contents(tmp_path) == {"estimates.csv": b"mine"}


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path, ward_fit):
    (tmp_path / "out").mkdir()
    (tmp_path / "precious").write_text("mine")
    (tmp_path / "out" / "composae.json").write_text(json.dumps({"run": "x", "files": ["../precious"], "written": []}))
    ward_fit.save(tmp_path / "out", report=False)
    assert (tmp_path / "precious").read_text() == "mine"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_of_writing_loses_nothing(tmp_path):
    def publish(folder, run, names):
        folders.publish(folder, {name: lambda path: path.write_text(run) for name in names}, run)

    for step in range(1, 100):
        folder = tmp_path / str(step)
        publish(folder, "old", "abc")
        before = contents(folder)
        if (child := os.fork()) == 0:
            calls = iter(range(1, 1000))

            def deadly(function, calls=calls, step=step):
                return lambda *args: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == step else function(*args)

            os.replace, os.fsync = deadly(os.replace), deadly(os.fsync)
            publish(folder, "new", "abd")
            os._exit(0)
        killed = os.waitpid(child, 0)[1] != 0
        assert len({text for name, text in contents(folder).items() if name in "abcd"}) <= 1, "two runs are mixed"
        folders.recover(folder)
        if not killed:
            break
        assert contents(folder) == before
    assert step > 10 and [contents(folder).get(name) for name in "abcd"] == [b"new", b"new", None, b"new"]


@pytest.mark.skipif(sys.platform != "linux", reason="uses resource limits")
@pytest.mark.parametrize("action", ["SIG_IGN", "SIG_DFL"])
def test_a_full_disk_or_a_kill_inside_posterior_nc_loses_nothing(folder, action):
    """Past a file size limit a write fails as on a full disk, or by default kills the process."""
    before, table = contents(folder), folder.parent / f"{folder.name}.csv"
    AREAS.to_csv(table, index=False)
    script = (
        "import resource, signal; from composae.cli.main import run; "
        f"signal.signal(signal.SIGXFSZ, signal.{action}); resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000)); run()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", "fay-herriot", table, "--no-report", "--out", folder],
        capture_output=True,
        text=True,
    )
    assert done.returncode == (1 if action == "SIG_IGN" else -signal.SIGXFSZ), done.stderr
    assert "Traceback" not in done.stderr and contents(folder) == before
    ca.load(folder).save(folder, report=False)
    assert not any(path.is_dir() for path in folder.iterdir())


def test_labels_stay_text_in_every_format(tmp_path):
    typed = ["=1+1", "01001", "<b>", "NA", "@x", "Zürich"]
    fit = ca.fit("fay-herriot", AREAS[:6].assign(area=typed), draws=20)
    fit.save(tmp_path, format="xlsx", report=False)
    cells = openpyxl.load_workbook(tmp_path / "estimates.xlsx").active["B"][1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(label, "s") for label in typed}
    assert "\nvalue,'=1+1," in (tmp_path / "estimates.csv").read_text(encoding="utf-8")
    assert set(ca.read_table(tmp_path / "estimates.csv")["area"]) == set(typed)
    fit.save(tmp_path, format="parquet", report=False)
    assert (
        set(pd.read_parquet(tmp_path / "estimates.parquet")["area"])
        == set(ca.load(tmp_path).estimates["area"])
        == set(typed)
    )


def test_someone_elses_findings_file_does_not_stop_the_save(tmp_path, ward_fit):
    (tmp_path / "findings.csv").write_text("mine")
    with pytest.warns(ca.DataNote, match="findings are not saved"):
        ward_fit.save(tmp_path, report=False)
    assert contents(tmp_path)["findings.csv"] == b"mine" and "estimates.csv" in contents(tmp_path)


def test_the_boundary_avoiding_prior_is_restored(tmp_path):
    ca.fit("fay-herriot", AREAS, prior="boundary-avoiding", draws=10).save(tmp_path, report=False)
    assert ca.load(tmp_path).model.system.groups[0].prior == ca.BoundaryAvoiding()
