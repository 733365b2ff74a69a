"""The PyMC model, NUTS, and the Gibbs step inside pm.sample. These run on PyMC 5 and 6."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_base import convert_to_datatree
from cases import AREAS, EPS, MODELS, RATES, WARDS
from montecarlo import assert_mean, assert_moments, assert_same_posterior, limit, mean_error

import composae as ca
from composae.estimators.solvers.marginal import Marginal
from composae.models.graph.pymc_model import build_for_nuts


def interpreted(model, outputs):
    """A graph's values without compiling it."""
    from pytensor.compile.mode import Mode

    function = model.compile_fn(outputs, inputs=model.value_vars, mode=Mode("py", None), on_unused_input="ignore")
    return function


def short_welfare(**options):
    table = RATES.query("state < 'S04' and year > 2020")
    return ca.build("welfare", table, options=options, prior="half-normal(2)")


LINE = {"S01": ["S02"], "S02": ["S03"]}
QUICK = {name: MODELS[name] for name in ("small census", "totals", "sar")}
QUICK["exact"] = lambda: ca.build("ward-severity", WARDS[:8].assign(reported_se=0), prior="power(-0.8, 2)")
QUICK["pooled"] = lambda: ca.build(
    "census-eps",
    EPS,
    options={"structures": "independent,heteroskedastic,similarity", "categories": "tenure,race"},
    prior="half-normal(0.02)",
)
LONGER = {name: MODELS[name] for name in ("three components", "bym2", "crossed")} | {
    "welfare": lambda: short_welfare(forecast=2026),
    "welfare bym2": lambda: short_welfare(neighbours=LINE),
    "welfare sar": lambda: short_welfare(neighbours=LINE, spatial="sar"),
}


STEP = 1e-7  # of the differences that give the Jacobian between the two sets of coordinates
FORMS = {"plain": lambda model: model.to_pymc(), "centred": lambda model: model.to_pymc(True), "nuts": build_for_nuts}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in LONGER)])
def test_the_pymc_density_is_the_collapsed_one(name, form):
    """Given the parameters the density is normal in the other variables, so they integrate out exactly."""
    small = (QUICK | LONGER)[name]()
    model, marginal = FORMS[form](small), Marginal(small.system)
    latent = [v for v in model.value_vars if re.search("_z|_standardised|coefficients", v.name)]
    values, *parameters = model.replace_rvs_by_values([model.composae.outputs, *model.composae.variances.reported])
    # PyMC's own dlogp would merge the density's terms into one sum, with more than the interpreter can add.
    slopes = pt.concatenate([own.ravel() for own in pt.grad(model.logp(), latent)])
    function = interpreted(model, [model.logp(), slopes, values, *parameters])
    start = {v.name: np.zeros(v.type.shape) for v in model.value_vars}
    sizes, rng, gaps = np.cumsum([start[v.name].size for v in latent]), np.random.default_rng(0), []

    def coordinates_at(point):
        return marginal.space.coordinates(np.array([function(point)[3:]]))[0]

    def steps(variable):
        return STEP * np.eye(start[variable.name].size).reshape(-1, *variable.type.shape)

    for _ in range(2):
        point = {key: rng.normal(-0.3, 0.5, value.shape) for key, value in start.items()}

        def at(x, point=point):
            return function(
                point
                | {v.name: part.reshape(v.type.shape) for v, part in zip(latent, np.split(x, sizes[:-1]), strict=True)}
            )

        level, gradient = at(np.zeros(sizes[-1]))[:2]
        precision = np.array([gradient - at(unit)[1] for unit in np.eye(sizes[-1])])
        mode = np.linalg.solve(precision, gradient)
        coordinates = coordinates_at(point)
        integral = level + gradient @ mode / 2 - np.linalg.slogdet(precision)[1] / 2
        others = [v for v in model.value_vars if v not in latent]
        moved = [coordinates_at(point | {v.name: point[v.name] + h}) for v in others for h in steps(v)]
        jacobian = np.linalg.slogdet((np.array(moved) - coordinates) / STEP)[1]
        gaps.append(integral - jacobian - marginal.log_posterior(coordinates[None])[0])
        expected = marginal.solver.draw(marginal.space.unpack(coordinates[None]), None).outputs[:, 0]
        np.testing.assert_allclose(at(mode)[2], expected, rtol=1e-6, atol=1e-8)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_the_model_has_named_dimensions():
    model = ca.build("ward-severity", WARDS).to_pymc()
    assert isinstance(model, pm.Model)
    assert tuple(model.named_vars_to_dims["severity"]) == ("ward",)
    assert list(model.coords["ward"]) == WARDS["ward"].tolist()


def test_the_graph_draws_in_the_analysts_names():
    source = pm.model_to_graphviz(ca.build("welfare", RATES).to_pymc()).source
    for name in ("state_sd_error_rate", "state_year_effect", "year_rho", "coefficients", "error_rate"):
        assert name in source
    assert "_raw" not in source


@pytest.mark.parametrize("name", QUICK)
def test_every_kind_of_graph_draws(name):
    model = QUICK[name]()
    assert model.components[0] in pm.model_to_graphviz(model.to_pymc()).source


UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 1}


def test_drawing_from_an_improper_prior_says_which_and_what_to_do():
    with (
        ca.build("ward-severity", WARDS).to_pymc(),
        pytest.raises(ca.InputError, match="(?s)'ward'.*coefficient_prior"),
    ):
        pm.sample_prior_predictive(5, **UNCOMPILED)


def test_prior_and_posterior_predictive_draws_have_their_known_moments():
    with ca.build("fay-herriot", AREAS[:6], prior="half-normal(2)", coefficient_prior="normal(18, 3)").to_pymc():
        prior = convert_to_datatree(pm.sample_prior_predictive(1000, **UNCOMPILED))
        draws = prior["prior"].to_dataset()
        again = pm.sample_posterior_predictive(draws, progressbar=False, **UNCOMPILED)
    se = AREAS["se"][:6].to_numpy()
    assert_moments(prior["prior_predictive"]["y"].values.reshape(4, -1, 6), 18, np.sqrt(9 + 4 + se**2))
    errors = again.posterior_predictive["y"].values - prior["prior"]["value"].values
    assert_moments(errors.reshape(4, -1, 6), 0, se)


def test_the_gibbs_step_follows_set_data():
    with ca.build("fay-herriot", AREAS).to_pymc() as model:
        step, point = ca.GibbsStep(rng=1), {v.name: np.zeros(v.type.shape) for v in model.value_vars}
        before = step.step(point)[0]["coefficients"]
        pm.set_data({"measurements": AREAS["estimate"] + 1000})
        assert step.step(point)[0]["coefficients"] - before == pytest.approx(1000, abs=5)


def test_the_gibbs_step_refuses_an_extension_that_it_would_ignore():
    with ca.build("fay-herriot", AREAS).to_pymc() as model:
        pm.Normal("expert", model["value"].mean(), 0.1, observed=18.0)
        with pytest.raises(ca.InputError, match="would ignore 'expert'"):
            ca.GibbsStep()


@pytest.mark.slow
@pytest.mark.pymc
@pytest.mark.parametrize(("name", "interweave"), [("ward", False), ("bym2", True)])
def test_the_gibbs_step_in_pm_sample(name, interweave):
    model, traces = MODELS[name](), []
    with model.to_pymc():
        for cores, draws in ((2, 600), (1, 20)):
            step = ca.GibbsStep(interweave=interweave)
            trace = pm.sample(
                draws,
                tune=100,
                step=step,
                chains=4,
                cores=cores,
                random_seed=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
            traces.append(convert_to_datatree(trace)["posterior"])
    target, fit = model.components[0], ca.fit(model)
    np.testing.assert_allclose(traces[0][target][:, :20], traces[1][target], rtol=1e-9)
    assert not np.allclose(traces[0][target][0], traces[0][target][1])
    ours = np.dstack([*(traces[0][p.variable].values for p in model.system.parameters), traces[0][target].values])
    theirs = np.dstack([fit.parameters, fit.values[target]])
    z = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / np.hypot(mean_error(ours), mean_error(theirs))
    assert np.abs(z).max() < limit(len(z))


@pytest.mark.slow
@pytest.mark.pymc
def test_nuts_agrees_with_collapsed_and_repeats_on_any_number_of_cores():
    model = MODELS["bym2"]()
    assert_same_posterior(ca.fit(model), fit := ca.fit(model, sampler="nuts", draws=1000, cores=2), ["value"])
    np.testing.assert_array_equal(
        fit.values["value"], ca.fit(model, sampler="nuts", draws=1000, cores=1).values["value"]
    )
    assert "The two energy distributions" in fit.report()


@pytest.mark.slow
@pytest.mark.pymc
def test_estimators_work_on_a_plain_pymc_trace():
    y, labels = np.array([-2.0, -0.5, 0.3, 1.0, 3.0]), list("abcde")
    with pm.Model(coords={"school": labels}):
        theta = pm.Normal("theta", 0, 1, dims="school")
        pm.Normal("y", theta, 1, observed=y, dims="school")
        trace = pm.sample(2000, tune=300, chains=4, cores=1, random_seed=1, nuts_sampler="pymc", progressbar=False)
    draws = ca.Draws(trace, "theta")
    assert_mean(draws.values.reshape(4, -1, 5), y / 2)
    assert draws.summary()["school"].tolist() == labels
    assert draws.constrained().var() == pytest.approx(draws.values.var(axis=1).mean())
    assert draws.ranks()["expected_rank"].is_monotonic_increasing and (np.diff(draws.triple_goal()) > 0).all()
    assert draws.benchmark(ca.Benchmark(1.0))["benchmarked"].mean() == pytest.approx(1.0)
    assert draws.penalties([0], [0, 1], dict.fromkeys(labels, 2))["expected_cost"].tolist() == pytest.approx(
        2 * (draws.values >= 0).mean(axis=0)
    )
    assert len(draws.pairs()) == 10
