import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import AREAS, WARDS
from montecarlo import limit
from scipy import stats

import composae as ca
from composae.estimators.checks import uniformity
from composae.estimators.samplers.gibbs.kernel import GibbsKernel
from composae.fitting.model_files import ModelFile
from composae.studies import simulation_study

FEW = AREAS[:20]


def score(study, estimator, name):
    row = study.scores.set_index(["estimator", "score"]).loc[estimator, name]
    return row["value"], row["mc_error"]


def assert_score(study, estimator, name, expected):
    value, error = score(study, estimator, name)
    assert abs(value - expected) < limit(1) * error


def test_scores_match_their_known_values(tmp_path):
    study = ca.study("fay-herriot", FEW, prior=ca.FixedTau(4.0), replicates=80, thresholds=[18], cores=1)
    assert_score(study, "direct", "squared_error", (FEW["se"] ** 2).mean())
    weight = 4 / (4 + FEW["se"] ** 2)
    assert_score(
        study,
        "empirical-bayes",
        "squared_error",
        (weight * FEW["se"] ** 2 + 4 * (1 - weight) ** 2 / weight.sum()).mean(),
    )
    for estimator in ("direct", "mean", "empirical-bayes"):
        assert_score(study, estimator, "coverage", 0.9)
    assert score(study, "mean", "spread_ratio")[0] < score(study, "constrained", "spread_ratio")[0]
    assert study.scores["estimator"].nunique() == 9
    assert (tmp_path / "study.png") in study.save(tmp_path)


def test_a_misspecified_truth():
    study = ca.study("fay-herriot", FEW, replicates=40, error_scale=2, truth={"area.sd_value": 0}, cores=1)
    assert_score(study, "direct", "coverage", 2 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 1)
    assert study.truth["value"].tolist() == [0]
    with pytest.raises(ca.InputError, match="Did you mean 'area.sd_value'"):
        ca.study("fay-herriot", FEW, truth={"area.sd": 1})


def test_heavy_tails_give_truths_from_a_t_with_the_same_variance():
    table, seen = AREAS.assign(se=1e-3), []
    real = simulation_study._scores
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation_study, "_scores", lambda truth, *rest: seen.append(truth) or real(truth, *rest))
        ca.study("fay-herriot", table, replicates=10, tails=3, truth={"area.sd_value": 2}, cores=1, draws=20)
    effects = np.unique(seen) - table["estimate"].mean()
    assert stats.kstest(effects, stats.t(3, scale=2 / np.sqrt(3)).cdf).pvalue > 1e-4
    assert stats.kstest(effects, stats.norm(0, 2).cdf).pvalue < 1e-4


def test_a_study_resumes_and_counts_its_failures(tmp_path, monkeypatch):
    whole, real, ran = (ca.study("fay-herriot", FEW, replicates=8, cores=2), simulation_study._Replicate.__call__, [])

    def flaky(self, index):
        ran.append(index)
        return 1 / 0 if ran.count(index) == 1 and index == 3 else real(self, index)

    monkeypatch.setattr(simulation_study._Replicate, "__call__", flaky)
    with pytest.warns(ca.DataNote, match="1 of 6 replicates failed"):
        partial = ca.study("fay-herriot", FEW, replicates=6, cores=1, out=tmp_path)
    assert partial.failures.to_numpy().tolist() == [[3, "ZeroDivisionError: division by zero"]]
    resumed = ca.study("fay-herriot", FEW, replicates=8, cores=1, out=tmp_path)
    assert ran[6:] == [3, 6, 7]
    pd.testing.assert_frame_equal(resumed.scores, whole.scores, check_exact=True)
    ca.study("fay-herriot", FEW.assign(se=1.0), replicates=2, cores=1, out=tmp_path)
    assert ran[9:] == [0, 1], "other data must not resume from these replicates"


def test_the_rank_test_has_its_stated_size():
    rng = np.random.default_rng(1)
    p = np.array([uniformity.p_value(rng.integers(50, size=100)) for _ in range(400)])
    assert stats.binomtest(int((p < 0.1).sum()), 400, 0.1).pvalue > 1e-3


def test_the_default_sampler_is_calibrated(tmp_path):
    found = ca.calibrate("ward-severity", WARDS[:10], prior="half-normal(0.4)", replicates=150, cores=1)
    assert found.passed and len(found.tests) == 10
    assert (tmp_path / "calibration.png") in found.save(tmp_path)
    with pytest.raises(ca.InputError, match="improper prior"):
        ca.calibrate("ward-severity", WARDS)


def test_calibration_allows_for_flat_slopes():
    options = {"covariates": "income + x + y + population"}
    assert ca.calibrate(
        "fay-herriot", AREAS[:10], options=options, prior="half-normal(1)", replicates=100, cores=1
    ).passed


@pytest.mark.slow
@pytest.mark.parametrize("fault", [0, 3])
def test_calibration_catches_wrong_degrees_of_freedom(monkeypatch, fault):
    real = GibbsKernel.__init__

    def with_wrong_rank(self, *arguments):
        real(self, *arguments)
        self.sweep.ranks[:] += fault

    monkeypatch.setattr(GibbsKernel, "__init__", with_wrong_rank)
    found = ca.calibrate(
        "fay-herriot",
        AREAS[:8],
        prior="inverse-wishart(5, 30)",
        sampler="gibbs-plain",
        replicates=100,
        draws=50,
        tune=50,
        cores=1,
    )
    assert found.passed == (not fault)


@pytest.mark.slow
def test_the_interweaved_sweep_is_calibrated():
    keywords = {"prior": "half-normal(0.4)", "sampler": "gibbs", "draws": 100, "tune": 50, "cores": 1}
    assert ca.calibrate("ward-severity", WARDS[:8], replicates=200, **keywords).passed


GROUPED = pd.concat(
    [AREAS[:15].assign(topic="=a/b", estimate=AREAS["estimate"][:15] * k / 2, round=k) for k in (1, 2)]
    + [AREAS[:2].assign(topic="tiny", round=3)]
)


def test_many_fits_equal_single_fits_and_resume(tmp_path, monkeypatch):
    with pytest.warns(ca.DataNote, match="1 of 3 groups failed"):
        many = ca.fit_by("fay-herriot", GROUPED, by="round", out=tmp_path, report=False, cores=2)
    assert many.groups["status"].tolist() == ["converged", "converged", "failed"]
    assert "improper" in many.groups["message"][2]
    alone = ca.fit("fay-herriot", GROUPED.query("round == 2"))
    np.testing.assert_array_equal(many.estimates.query("round == '2'")["mean"], alone.estimates["mean"])
    np.testing.assert_array_equal(ca.load(tmp_path / many.groups["folder"][1]).values["value"], alone.values["value"])
    monkeypatch.setattr("composae.studies.many.sample", None)
    again = ca.fit_by("fay-herriot", GROUPED, by="round", out=tmp_path, report=False, cores=1)
    pd.testing.assert_frame_equal(again.estimates, many.estimates)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, elsewhere = f"tcp://127.0.0.1:{port}", tmp_path / "workers"
    elsewhere.mkdir()

    def start(*words):
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"],
            cwd=elsewhere,
            stderr=subprocess.DEVNULL,
        )

    processes = [start("scheduler", "--port", str(port), "--dashboard-address", "127.0.0.1:0")]
    processes += [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)

        def kill_one(stage, done, total):
            if stage == "Replicates" and done == 10:
                processes[1].kill()

        remote = ca.study("fay-herriot", FEW, replicates=40, scheduler=address, progress=kill_one)
        assert processes[1].poll() is not None and remote.failures.empty
        pd.testing.assert_frame_equal(
            remote.scores, ca.study("fay-herriot", FEW, replicates=40, cores=1).scores, check_exact=True
        )

        (tmp_path / "mine.py").write_text(ModelFile.find("fay-herriot").text)
        there, here = (
            ca.fit_by(tmp_path / "mine.py", GROUPED, by="round", scheduler=s, cores=1) for s in (address, None)
        )
        pd.testing.assert_frame_equal(there.estimates, here.estimates, check_exact=True)
        assert there.groups["status"].tolist() == ["converged", "converged", "failed"]

        def kill_the_last(stage, done, total):
            if stage == "Replicates" and done == 5:
                processes[2].kill()

        monkeypatch.setattr("composae.studies.runner.WORKER_PATIENCE", 3)
        with pytest.raises(ca.InputError, match="no worker for 3 seconds"):
            ca.study("fay-herriot", FEW, replicates=200, scheduler=address, progress=kill_the_last)
    finally:
        for process in processes:
            process.kill()
            process.wait()
