"""The PyMC model, NUTS, and the Gibbs step inside pm.sample. These run on PyMC 5 and 6."""

import numpy as np
import pymc as pm
import pytest
from arviz_base import convert_to_datatree
from cases import AREAS, MODELS, RATES, WARDS
from montecarlo import assert_mean, assert_same_posterior, limit, mean_error

import composae as ca
from composae.estimators.solvers.marginal import Marginal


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
LONGER = {name: MODELS[name] for name in ("three components", "bym2", "crossed")} | {
    "welfare": lambda: short_welfare(forecast=2026),
    "welfare bym2": lambda: short_welfare(neighbours=LINE),
    "welfare sar": lambda: short_welfare(neighbours=LINE, spatial="sar"),
}


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in LONGER)])
def test_the_pymc_density_is_the_collapsed_one(name, centred):
    """Given the parameters the density is normal in the other variables, so they integrate out exactly."""
    small = (QUICK | LONGER)[name]()
    model, marginal = small.to_pymc(centred), Marginal(small.system)
    latent = [v for v in model.value_vars if "_raw" in v.name]
    target = small.target(None).name
    (values,) = model.replace_rvs_by_values([model[target]])
    parameters = model.replace_rvs_by_values([model[p.variable] for p in small.system.parameters])
    function = interpreted(
        model, [model.logp(), model.dlogp([model.values_to_rvs[v] for v in latent]), values, *parameters]
    )
    start = {v.name: np.zeros(v.type.shape) for v in model.value_vars}
    sizes, rng, gaps = np.cumsum([start[v.name].size for v in latent]), np.random.default_rng(0), []
    for _ in range(2):
        point = {key: rng.normal(-0.3, 0.5, value.shape) for key, value in start.items()}

        def at(x, point=point):
            return function(
                point
                | {v.name: part.reshape(v.type.shape) for v, part in zip(latent, np.split(x, sizes[:-1]), strict=True)}
            )

        level, gradient, _, *natural = at(np.zeros(sizes[-1]))
        precision = np.array([gradient - at(unit)[1] for unit in np.eye(sizes[-1])])
        mode = np.linalg.solve(precision, gradient)
        coordinates = marginal.space.coordinates(np.array([natural]))
        gaps.append(
            level + gradient @ mode / 2 - np.linalg.slogdet(precision)[1] / 2 - marginal.log_posterior(coordinates)[0]
        )
        expected = marginal.solver.draw(marginal.space.unpack(coordinates), None).outputs[small.target(None).outputs, 0]
        np.testing.assert_allclose(at(mode)[2], small.transform.back(expected), rtol=1e-6, atol=1e-8)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_the_model_has_named_dimensions():
    model = ca.build("ward-severity", WARDS).to_pymc()
    assert isinstance(model, pm.Model)
    assert tuple(model.named_vars_to_dims["severity"]) == ("ward",)
    assert list(model.coords["ward"]) == WARDS["ward"].tolist()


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
