"""Models that their analyst has extended in PyMC."""

import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import AREAS, on_areas
from montecarlo import assert_mean, assert_moments
from scipy import stats
from typer.testing import CliRunner

import composae as ca
from composae.cli.main import app
from composae.models.graph.evaluation import Evaluation

FEW, SDS = AREAS[:12], np.linspace(0.01, 14, 500)
FILE = """
import pymc as pm
import composae as ca

def expert(model):
    offset = pm.Normal("offset", 0, 0.3)
    pm.Normal("expert", model["value"].mean() + offset, 0.4, observed=22.0)

def build(areas):
    return ca.HierarchicalNormal(
        areas,
        "value",
        [ca.Fixed(), ca.Effect("area", ca.Independent("area"), prior=pm.Gamma.dist(3, 1.5))],
        [ca.Source(areas, "estimate", "value")],
        keys="area",
        extend=expert,
    )
"""


def exact(log_prior, with_expert=True):
    """The expert measures the average, with a variance of 0.3^2 + 0.4^2."""
    rows = slice(13 if with_expert else 12)
    y, A = np.append(FEW["estimate"], 22.0)[rows], np.vstack([np.eye(12), np.full(12, 1 / 12)])[rows]
    V = np.diag(np.append(FEW["se"] ** 2, 0.25)[rows])
    cases = [dense.posterior(y, A, V, sd**2 * np.eye(12), np.ones((12, 1))) for sd in SDS]
    return dense.over_grid([(m, c, loglik + log_prior(sd)) for (m, c, loglik, _), sd in zip(cases, SDS, strict=True)])


def plain(**keywords):
    return on_areas(ca.Fixed(), ca.Effect("area", ca.Independent("area")), table=FEW, **keywords)


@pytest.mark.slow
@pytest.mark.pymc
def test_an_extended_model_file_gets_the_usual_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(FILE)
    FEW.to_csv("areas.csv", index=False)
    done = CliRunner().invoke(app, ["fit", "mine.py", "areas.csv", "--out", "out", "--estimator", "all", "--ranks"])
    assert done.exit_code == 0, done.exception
    fit, (mean, sd, weights) = ca.load("out"), exact(stats.gamma(3, scale=1 / 1.5).logpdf)
    assert fit.run.sampler == "nuts" and fit.converged
    assert_moments(fit.values["value"], mean, sd)
    assert_mean(fit.parameters, weights @ SDS)
    assert_mean(fit.added["offset"][:, :, None], 0.09 / 0.25 * (22 - mean.mean()))
    assert pd.read_csv("out/estimates.csv")["constrained"].var(ddof=0) == pytest.approx(
        fit.values["value"].var(axis=2).mean()
    )
    assert fit.components["parameter"].tolist() == ["sd_value", "offset"]
    assert not {"empirical_bayes", "cressie"} & set(pd.read_csv("out/estimators.csv"))
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "Left out, because they would ignore" in page and "leave-one-out residuals" in page
    assert "log_likelihood" not in fit.trace and "posterior_predictive" in fit.trace
    for call in (fit.explain, fit.empirical_bayes, lambda: ca.rank_models({"a": fit, "b": fit})):
        with pytest.raises(ca.InputError, match="would ignore what 'expert' adds"):
            call()


@pytest.mark.slow
@pytest.mark.pymc
def test_a_model_extended_by_hand_can_be_fitted():
    with plain().to_pymc() as model:
        pm.Normal("expert", model["value"].mean(), 0.5, observed=22.0)
    assert_moments(ca.fit(model, draws=1000).values["value"], *exact(lambda sd: 0)[:2])


@pytest.mark.slow
def test_a_pymc_prior_keeps_every_check():
    fit = ca.fit(plain(prior=pm.LogNormal.dist(0, 0.3)))
    assert_moments(fit.values["value"], *exact(stats.lognorm(0.3).logpdf, with_expert=False)[:2])
    assert fit.checks.left_out == [] and fit.checks.residuals["residual"].notna().all()


def test_what_would_ignore_an_extension_refuses():
    model = plain(extend=lambda built: pm.Potential("pull", -(built["value"] ** 2).sum()))
    for call, words in (
        (lambda: ca.fit(model, sampler="gibbs"), "gibbs cannot sample"),
        (lambda: ca.compare(model), "NUTS alone"),
        (lambda: ca.study(model), "would ignore"),
        (lambda: ca.calibrate(model), "would ignore"),
        (lambda: ca.fit(plain(extend=lambda built: None)), "added nothing"),
        (lambda: plain(prior=pm.Normal.dist(1, 1)), "negative standard deviation"),
        (lambda: ca.fit(pm.Model()), "made by to_pymc"),
    ):
        with pytest.raises(ca.InputError, match=words):
            call()


def test_a_mistake_in_an_extension_points_at_its_line(tmp_path):
    (tmp_path / "mine.py").write_text(FILE.replace('model["value"]', 'model["valeu"]'))
    with pytest.raises(ca.InputError, match="mine.py, line 7: .*valeu"):
        ca.fit(tmp_path / "mine.py", FEW)


@pytest.mark.parametrize("centred", [False, True])
def test_a_users_pymc_model_with_sparse_products_is_evaluated_for_all_draws_at_once(centred):
    options = {"covariates": "income", "neighbours": ca.example("area_neighbours")}
    welfare = ca.build("welfare", ca.example("welfare"), options={"rho": 0.7})
    for model in (ca.build("fay-herriot", ca.example("areas"), options=options), welfare):
        built, rng = model.to_pymc(centred), np.random.default_rng(0)
        draws = {name: rng.normal(size=(1, 2, *own.shape)) for name, own in built.initial_point().items()}
        (found,) = Evaluation(built, [built.composae.outputs])(draws)
        (outputs,) = built.replace_rvs_by_values([built.composae.outputs])
        expected = outputs.eval(
            {own: draws[own.name][0, 1] for own in built.value_vars}, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        np.testing.assert_allclose(found[0, 1], expected)
