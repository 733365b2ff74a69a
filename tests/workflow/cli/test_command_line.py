import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from cases import AREAS, PAIRS

import composae as ca
from composae.fitting.model_files import BUILT_IN


def test_fit_writes_the_documented_files(composae):
    table = ca.example("wards").rename(columns={"ward": "Unit name"}).replace("W01", "[bold]<b>\x1b[2J")
    table.to_csv("units.csv", index=False)
    printed = composae(
        "fit ward-severity units.csv --threshold 3 --no-report --format parquet --out out --col", "ward=Unit name"
    )
    estimates = pd.read_parquet("out/estimates.parquet")
    expected = "target,Unit name,direct,direct_se,mean,sd,lower,upper,constrained,p_above_3,median,predicted"
    assert list(estimates.columns) == expected.split(",")
    assert Path("out/components.csv").read_text().startswith("effect,parameter,mean,sd,median,lower,upper,ess,r_hat\n")
    assert "Converged" in printed and r"[bold]<b>\x1b[2J" in printed


def test_the_snap_example(composae, data):
    options = "--set rho=0.7 --set forecast=2025 --threshold 6 --threshold 8 --threshold 10 --no-report --out out"
    composae(f"fit welfare {options}", data / "real/snap_error_rates.csv")
    printed = composae(
        "summarize out --penalty-rates 0,5%,10%,15% --exposure issuance --no-report --join",
        data / "real/snap_issuance_2024.csv",
    )
    assert "timing or delay" in printed
    penalties = pd.read_csv("out/penalties.csv").set_index(["target", "state", "year"]).sort_index()
    assert penalties.loc[("error_rate", "AK", 2024), "expected_cost"] == pytest.approx(0.15 * 250125742)
    assert len(penalties.loc["measured_rate"]) == 53


def test_summarize_makes_every_table_without_the_inputs(composae):
    composae("fit welfare welfare.csv --set rho=0.7 --threshold 8 --no-report --out out")
    first = pd.read_csv("out/estimates.csv")
    Path("welfare.csv").unlink()
    Path("known.csv").write_text("year,value\n2023,8\n2024,8.5\n")
    composae(
        "summarize out --no-report --estimator all --empirical-bayes ml --benchmark known.csv "
        "--benchmark-spread --top 3 "
        "--against S01 --tiers --explain --audit-budget 500 --audit-sizes audited --aggregate year --change "
        "year=2023,2024"
    )
    made = "estimators spread empirical_bayes benchmarked ranks pairs penalties explanation audit_plan audit_gain"
    assert all(len(pd.read_csv(f"out/{name}.csv")) for name in made.split())
    second = pd.read_csv("out/estimates.csv")
    assert second["mean"][: len(first)].equals(first["mean"])
    assert list(second["target"].unique()) == ["error_rate", "bias", "mean_by_year", "change_2023_to_2024"]
    assert pd.read_csv("out/benchmarked.csv").query("year == 2024")["benchmarked"].mean() == pytest.approx(8.5)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert "inconsistent" in composae("summarize out --benchmark 7 --benchmark 8 --level 0.5", status=2)
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


def test_neighbours_from_a_file_and_rank_models(composae):
    AREAS.to_csv("areas.csv", index=False)
    PAIRS.to_csv("pairs.csv", index=False)
    composae("fit fay-herriot areas.csv --no-report --out plain")
    composae("fit fay-herriot areas.csv --set neighbours=pairs.csv --set spatial=sar --no-report --out sar")
    assert pd.read_csv("sar/components.csv")["parameter"].tolist() == ["sd_value", "spatial_rho"]
    assert "difference_se" in composae("rank-models plain sar")


@pytest.mark.parametrize("model", BUILT_IN)
def test_a_new_model_file_runs_as_written(composae, model):
    suggestion = composae(f"new mine --from {model}").split("then: composae ")[1]
    assert "Converged" in composae(suggestion + " --no-report")
    assert "already exists" in composae(f"new mine --from {model}", status=2)


def test_demo_and_compare(composae):
    shown = composae("demo --no-report")
    assert shown.count("Converged") == len(BUILT_IN) and "looks like a total" not in shown
    assert "The samplers agree" in composae(
        "compare ward-severity wards.csv --sampler collapsed --sampler gibbs --draws 300"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit ward-severity ward.csv", "Did you mean 'wards.csv'"),
        ("fit welfare wards.csv", "wards.csv has no column 'state'"),
        ("fit ward-severity wards.csv --col ward=Wrad", "Did you mean 'ward'"),
        ("fit ward-severity wards.csv --set covariates", "NAME=VALUE"),
        ("fit ward-severity wards.csv --sampler gibs", "Did you mean 'gibbs'"),
        ("fit ward-severity wards.csv --thresold 3", "--threshold"),
        ("fit ward-severity wards.csv --level 90", "such as 0.9"),
        ("fit ward-severity wards.csv --draws 0", "at least 10"),
        ("fit ward-severity wards.csv --exposure patients", "--exposure needs"),
        ("fit ward-severity wards.csv --scheduler x", "needs --by"),
        ("fit ward-severity wards.csv --weights patiens", "Did you mean 'patients'"),
        ("fit ward-severity wards.csv --format xls", "Did you mean 'xlsx'"),
        ("summarize nowhere", "no saved fit"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(composae, line, message):
    assert message in composae(f"{line} --out out", status=2)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("    return 1 +", "mine.py, line 3: invalid syntax"),
        ("    return t['patiens']", "mine.py, line 3: wards.csv has no column 'patiens'. Did you mean 'patients'"),
        ("    return ca.Indepndent('ward')", "Did you mean 'Independent'"),
        ("    return ca.HalfNormal()", "mine.py, line 3: TypeError"),
        ("    return None", "must return a HierarchicalNormal"),
    ],
)
def test_an_error_in_a_model_file_points_at_its_line(composae, code, message):
    Path("mine.py").write_text(f"import composae as ca\ndef build(t):\n{code}\n")
    assert message in composae("fit mine.py wards.csv --out out", status=2)


def test_the_default_path_does_not_import_pymc():
    script = (
        "import sys, composae as ca; ca.fit('ward-severity', ca.example('wards')).estimates; "
        "print('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_stopping_a_run_leaves_no_worker(tmp_path, stop):
    import psutil

    AREAS.to_csv(tmp_path / "t.csv", index=False)
    words = [
        "study",
        "fay-herriot",
        tmp_path / "t.csv",
        "--replicates",
        "5000",
        "--cores",
        "2",
        "--out",
        tmp_path / "out",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "composae", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(tmp_path.glob("out/.*/*/*.json")) and process.poll() is None:
        time.sleep(0.1)
    workers = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(stop)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -stop) and "Traceback" not in errors
    assert len(workers) >= 2
    assert all(left.status() == psutil.STATUS_ZOMBIE for left in psutil.wait_procs(workers, timeout=3)[1])


@pytest.mark.parametrize("more", ["", "--by region --cores 1"])
def test_findings_are_printed_and_saved_without_a_report(composae, more):
    AREAS.assign(estimate=AREAS["estimate"] + 40 * (AREAS["area"] == "A07")).to_csv("areas.csv", index=False)
    printed = composae(f"fit fay-herriot areas.csv --no-report --out out {more}")
    saved = pd.read_csv("out/findings.csv").iloc[0]
    assert saved["title"] == "Outliers" and "A07" in saved["text"] and saved["text"] in printed


def test_from_records_to_a_fit_by_both_routes(composae):
    composae("new poor --from unit-level")
    survey, census = "poor_simulated_survey.csv", "poor_simulated_census.csv"
    assert "fit fay-herriot" in composae(
        f"direct {survey} --area area --value outcome --weights weight --out d.csv --covariance v.csv"
    )
    composae(f"direct {survey} --area area --value outcome --weights weight --out d.csv --covariance v.csv")
    assert "left as it is" in composae(f"direct {survey} --area area --value outcome --out {census}", status=2)
    assert list(pd.read_csv("d.csv"))[:4] == ["area", "estimate", "se", "n"]
    assert "Converged" in composae("fit fay-herriot d.csv --set variances=estimated --no-report --out areas")
    assert "Converged" in composae("fit fay-herriot d.csv --set covariance=v.csv --no-report --out covarying")
    composae(f"fit poor.py {survey} {census} --set covariates=schooling --set transform=log --no-report --out units")
    before = pd.read_csv("units/estimates.csv")
    composae("summarize units --aggregate all --aggregate-weights population --no-report")
    after = pd.read_csv("units/estimates.csv")
    assert after["constrained"][:-1].equals(before["constrained"])
    assert after["mean"].iloc[-1] == pytest.approx(
        pd.read_csv(census)["area"].map(before.set_index("area")["mean"]).mean()
    )
