"""`inspect`, refusals that list every role, settings files and a model's own help."""

import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import composae as ca
from composae.fitting.model_files import BUILT_IN

QUICK = ("--draws", 20, "--no-report")


def follow(composae, *tables):
    """Run the command that `inspect` prints."""
    words = shlex.split(composae("inspect", *tables).splitlines()[-1])
    return words, composae("", *words[1:], *QUICK)


def test_inspect_suggests_a_command_for_a_long_file_with_a_total_and_a_code(composae):
    areas = ca.example("areas")[["area", "estimate", "se"]]
    areas.loc[3, "estimate"], areas.loc[60] = -999, ["Total", 18, 0.3]
    table = pd.concat([areas.assign(Sex=sex) for sex in ("Female", "Male")]).eval("se = 1.959964 * se")
    table.set_axis(["County's name", "Rate (%)", "95% MOE", "Sex"], axis=1).to_csv("my file.csv", index=False)
    words, _ = follow(composae, "my file.csv")
    found = pd.read_csv("out/estimates.csv")
    assert {"fay-herriot", "Total", "--missing=-999", "Sex=Female"} <= set(words) and found["predicted"].sum() == 1
    assert found["direct_se"][0] == pytest.approx(areas["se"][0])


@pytest.mark.parametrize(
    ("name", "headers", "model"),
    [
        ("hospitals", {"area": "Hospital", "events": "Deaths", "trials": "Operations"}, "proportions"),
        ("cases", {"area": "District", "events": "Observed", "exposure": "Expected"}, "event-rates"),
        ("welfare", {"state": "Name", "year": "Fiscal year", "reported": "Error rate", "reported_se": "SE"}, "welfare"),
        ("wards", {}, "ward-severity"),
        ("eps", {}, "census-eps"),
    ],
)
def test_inspect_finds_the_model_and_its_roles(composae, name, headers, model):
    ca.example(name).rename(columns=headers).to_csv("t.csv", index=False)
    words, _ = follow(composae, "t.csv")
    assert words[2] == model and {word for word in words if "=" in word} == {
        f"{role}={own}" for role, own in headers.items()
    }


def test_the_published_files(composae, data):
    _, printed = follow(composae, data / "as_published/acs_snap_receipt_2023.csv")
    assert "90% margins" in printed and pd.read_csv("out/estimates.csv")["direct_se"][0] == pytest.approx(
        0.4 / 1.644854
    )
    composae(
        "fit welfare --col state=State/Territory --set rho=0.7 --prior half-normal(5) --out snap --drop-row NATIONAL",
        *("--drop-row", "UNITED STATES", "--col", "reported=Payment Error Rates", *QUICK),
        *(
            "--join",
            data / "real/snap_error_rates.csv",
            *(data / f"as_published/snap_fy{year}.csv" for year in (2022, 2024)),
        ),
    )
    alaska = pd.read_csv("snap/estimates.csv").set_index("State/Territory").loc["ALASKA"]
    assert alaska[["year", "direct", "direct_se"]].to_numpy().tolist() == [[2022, 56.97, 0.822], [2024, 24.66, 0.822]]


def test_one_refusal_lists_every_role_or_offers_counts(composae):
    headers = ["Unit", "Score", "Score MOE", "Audit gap", "Audit gap SE"]
    ca.example("wards").iloc[:, :5].set_axis(headers, axis=1).to_csv("t.csv", index=False)
    printed = composae("fit ward-severity t.csv --out out", status=2)
    assert (
        "--col ward=Unit --col reported=Score --col 'reported_moe=Score MOE' --col 'bias=Audit gap' --col "
        "'bias_se=Audit gap SE'" in printed
    )
    ca.example("cases").iloc[:, :3].set_axis(["area", "deaths", "population"], axis=1).to_csv("t.csv", index=False)
    assert "event-rates, with --col events=deaths" in composae("fit fay-herriot t.csv --out out", status=2)


def test_saved_settings_repeat_a_fit_from_anywhere_and_flags_override_them(composae, monkeypatch):
    composae(
        "fit welfare welfare.csv --set rho=0.7 --set forecast=2025 --threshold 0 --threshold 8 --ranks --seed 0 "
        "--out a",
        *QUICK,
    )
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    composae("fit ../a/settings.toml --out ../b")
    assert {path.name: path.read_bytes() for path in Path("../a").glob("*.[ct]*")} == {
        path.name: path.read_bytes() for path in Path("../b").glob("*.[ct]*")
    }
    ca.example("welfare")[:70].to_csv("next.csv", index=False)
    composae("fit ../a/settings.toml next.csv --set forecast=2026 --threshold 9 --out c")
    saved = tomllib.loads(Path("c/settings.toml").read_text())
    assert (saved["tables"], saved["set"], saved["threshold"]) == (
        ["../next.csv"],
        {"rho": "0.7", "forecast": "2026"},
        [9],
    )
    Path("bad.toml").write_text("model = 'welfare'\ntables = 'next.csv'\ntreshold = 3\n")
    assert "Did you mean 'threshold'" in composae("fit bad.toml --out d", status=2)


def test_a_fit_from_python_saves_its_settings_too(composae):
    fit = ca.fit(
        "welfare",
        "welfare.csv",
        options={"rho": 0.7, "forecast": [2025, 2026]},
        where={"year": range(2020, 2025)},
        draws=20,
        level=0.8,
    )
    fit.save("a", report=False)
    composae("fit a/settings.toml --no-report --out b")
    assert Path("a/estimates.csv").read_bytes() == Path("b/estimates.csv").read_bytes()


@pytest.mark.parametrize("model", BUILT_IN)
def test_a_models_help_has_roles_options_and_an_example_that_runs(composae, model):
    printed = composae(f"fit {model} --help")
    assert "able: " in printed and "covariates" in printed and "None" not in printed
    first, second = (line.split()[1:] for line in printed.splitlines() if line.startswith("  composae "))
    composae("", *first)
    assert "Estimates of" in composae("", *second, *QUICK)
