"""The samplers for counts, links, tails and estimated variances, against calculations that share none of their code."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from beyond_normal import AREAS, INTERCEPT, KNOWN, MODELS, PRIOR, estimate
from importance import weighted_draws
from montecarlo import assert_mean, assert_moments, assert_same_posterior, limit, mean_error
from quadrature import Grid, midpoints
from scipy import stats
from scipy.special import expit

import composae as ca
from composae.estimators.samplers.base import Settings
from composae.fitting.sampling import SAMPLERS

CONDITIONALLY_NORMAL = [name for name, build in MODELS.items() if not build().system.linked]
RUNS = [
    *((name, "collapsed") for name in MODELS),
    *(pytest.param(name, "gibbs", marks=pytest.mark.slow) for name in CONDITIONALLY_NORMAL),
    ("estimated variances tails", "gibbs-plain"),
    *(
        pytest.param(name, "nuts", marks=[pytest.mark.slow, pytest.mark.pymc])
        for name in ("suppressed bym2", "audited counts tails", "estimated variances link")
    ),
    pytest.param("aggregates sum to zero tails", "nuts", marks=pytest.mark.slow),
]


@cache
def quartiles(name):
    """For each variable, its quartiles under importance sampling, and the errors of the shares below them."""
    weights, draws = weighted_draws(MODELS[name]().system)
    heavy, found = weights > weights.max() * 1e-7, {}
    weights = weights[heavy]
    for key, values in draws.items():
        values = np.atleast_2d(values)[:, heavy]
        cuts = np.quantile(values[:, ::5], [0.25, 0.75], axis=1, weights=weights[::5], method="inverted_cdf")
        cuts += 1e-9 if len(np.unique(values[0, ::100])) > 100 else np.diff(np.unique(values))[0] / 2  # between strata
        below = values < cuts[:, :, None]
        shares = below @ weights
        found[key] = cuts, shares, np.sqrt((below - shares[:, :, None]) ** 2 @ weights**2)
    return found


@pytest.mark.parametrize(("name", "sampler"), RUNS)
def test_agrees_with_importance_sampling(name, sampler):
    model = MODELS[name]()
    samples = SAMPLERS[sampler](model, Settings(seed=1, draws=1500))
    ours = {own.variable: samples.parameters[:, :, k] for k, own in enumerate(model.system.parameters)}
    ours |= samples.added | {"outputs": samples.outputs}
    assert set(ours) == set(quartiles(name))
    z = {}
    for key, (cuts, shares, errors) in quartiles(name).items():
        below = (np.atleast_3d(ours[key])[:, :, None] < cuts).reshape(4, 1500, -1) * 1.0
        z[key] = np.abs(below.mean(axis=(0, 1)) - shares.ravel()) / np.hypot(mean_error(below), errors.ravel())
    assert max(own.max() for own in z.values()) < limit(sum(map(len, z.values()))), z


def frame(**columns):
    return pd.DataFrame({"area": list("abcdefghij"), **columns})


EVENTS, SIZES = np.array([0, 0, 3, 12, 1, 7, 25, 2, 0, 9]), np.array([4, 30, 20, 41, 9, 60, 70, 35, 12, 22])
VALUES, SE = np.array([0, 0.9, 2.2, 1.4, 5.0, -0.2, 3.1, 1.1, 0.6, 2.5]), np.tile([0.5, 0.3], 5)
ETA = midpoints(-12, 6, 900)
HIDDEN = (EVENTS >= 1) & (EVENTS <= 4)
BINOMIAL, POISSON = stats.binom(SIZES[:, None], expit(ETA)), stats.poisson(SIZES[:, None] * np.exp(ETA))
SUPPRESSED = np.where(HIDDEN, np.nan, EVENTS)


def with_range(law):
    return np.where(HIDDEN[:, None], law.cdf(4) - law.cdf(0), law.pmf(EVENTS[:, None]))


# The model, its table and options, the likelihood and the reported value at each node, and the law of the effects.
CASES = {
    "binomial": (
        "proportions", frame(events=EVENTS, trials=SIZES), {}, BINOMIAL.pmf(EVENTS[:, None]), expit(ETA), stats.norm,
    ),
    "suppressed binomial": (
        "proportions", frame(events=SUPPRESSED, trials=SIZES), {"suppressed": "1,4", "per": 100},
        with_range(BINOMIAL), 100 * expit(ETA), stats.norm,
    ),
    "suppressed poisson": (
        "event-rates", frame(events=SUPPRESSED, exposure=SIZES), {"suppressed": (1, 4), "per": 1000},
        with_range(POISSON), 1000 * np.exp(ETA), stats.norm,
    ),
    "poisson tails": (
        "event-rates", frame(events=EVENTS, exposure=SIZES), {"tails": 5},
        POISSON.pmf(EVENTS[:, None]), np.exp(ETA), stats.t(5),
    ),
    "log link": (
        "fay-herriot", frame(estimate=VALUES, se=SE), {"link": "log"},
        stats.norm.pdf(VALUES[:, None], np.exp(ETA), SE[:, None]), np.exp(ETA), stats.norm,
    ),
    "logit link": (
        "fay-herriot", frame(estimate=15 * VALUES, se=15 * SE), {"link": "logit", "percent": True},
        stats.norm.pdf(15 * VALUES[:, None], 100 * expit(ETA), 15 * SE[:, None]), 100 * expit(ETA), stats.norm,
    ),
    "tails": (
        "fay-herriot", frame(estimate=-VALUES, se=SE), {"tails": 3},
        stats.norm.pdf(-VALUES[:, None], ETA, SE[:, None]), ETA, stats.t(3),
    ),
}  # fmt: skip


@cache
def fitted(name):
    model, table, options, likelihood, _, effect = CASES[name]
    grid = Grid(ETA, likelihood[None], midpoints(-8, 4, 80), midpoints(0, 7, 90), effect)
    return ca.fit(model, table, options=options, draws=3000), grid


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_quadrature_under_the_default_priors(name):
    fit, grid = fitted(name)
    assert_moments(fit.values[fit.model.components[0]], *grid.moments(CASES[name][4]))
    assert_mean((fit.parameters < 7 * 14 / 90) * 1.0, grid.weights[0] @ (grid.sd < 7 * 14 / 90))


@pytest.mark.parametrize("name", CASES)
def test_held_out_densities_agree_with_quadrature(name):
    """The other rows enter by their sites. With ten rows that may cost a tenth in one density, and less overall."""
    fit, grid = fitted(name)
    errors = fit.checks.residuals["log_density"] - np.log(grid.held_out(grid.likelihood))
    reliable = ~(fit.checks.residuals["pareto_k"] > 0.5)
    assert reliable.sum() >= 7 and errors[reliable].abs().max() < 0.1 and abs(errors[reliable].mean()) < 0.03


def test_a_counts_pit_lies_within_its_own_step():
    fit, grid = fitted("binomial")
    below, through = (grid.held_out(BINOMIAL.cdf(EVENTS[:, None] - k)[None]) for k in (1, 0))
    pit = fit.checks.residuals["pit"]
    assert ((below - 0.02 < pit) & (pit < through + 0.02)).all() and pit[0] != pytest.approx(through[0] / 2, abs=0.01)
    np.testing.assert_allclose(stats.norm.cdf(fit.checks.residuals["residual"]), pit)


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_estimated_variances_agree_with_quadrature(sampler):
    sizes = np.array([1, 2, 4, 9, 3, 2, 6, 4, 1, 12])
    se = np.array([np.nan, 0, 0.4, 0.3, 1.5, 0.2, 0.3, 0.6, 0, 0.2])
    freedom = np.where(se > 0, np.where(np.arange(10) == 9, 3, sizes - 1), 0)
    eta, log_omega = midpoints(-12, 15, 300), midpoints(-9, 9, 150)
    nu, log_unit = (own.ravel() for own in np.meshgrid(np.exp(midpoints(-1.5, 4.8, 14)), midpoints(-1.6, 1.6, 16)))
    edges = np.exp(np.linspace(-9, 9, 151))
    prior = np.diff(stats.invgamma.cdf(edges, nu[:, None] / 2, scale=(nu * np.exp(2 * log_unit))[:, None] / 2))
    variance = np.exp(log_omega)[:, None] / sizes
    reported = np.where(
        freedom > 0, stats.chi2.pdf(se**2, np.maximum(freedom, 1), scale=variance / np.maximum(freedom, 1)), 1
    )
    each = reported[:, :, None] * stats.norm.pdf(VALUES[:, None], eta, np.sqrt(variance)[:, :, None])
    others = nu * stats.gamma.pdf(nu, 2, scale=10)
    grid = Grid(eta, np.tensordot(prior, each, 1), midpoints(-3, 6, 45), midpoints(0, 6, 40), others=others)
    table = frame(estimate=VALUES, se=se, n=sizes, df=[np.nan] * 9 + [3])
    fit = ca.fit("fay-herriot", table, options={"variances": "estimated"}, sampler=sampler, draws=3000)
    assert_moments(fit.values["value"], *grid.moments(eta))
    assert_mean(np.log(fit.added["estimate_unit_sd"][:, :, None]), grid.weights.sum(axis=1) @ log_unit)
    assert fit.components["parameter"].tolist() == ["sd_value", "variance_df", "unit_sd"]


@pytest.mark.slow
def test_tails_with_an_exact_source_agree_with_nuts():
    exact = ca.Source(KNOWN.assign(audit_se=0.0), "audit", "value")
    effect = ca.Effect("area", ca.Independent("area"), tails=3)
    sources = [exact, estimate()]
    model = ca.HierarchicalNormal(AREAS, "value", [INTERCEPT, effect], sources, keys="area", prior=PRIOR)
    first, second = (ca.fit(model, sampler=sampler, draws=2000) for sampler in ("collapsed", "nuts"))
    np.testing.assert_allclose(first.values["value"][:, :, 0], 0.5)
    assert_same_posterior(first, second, ["coefficients"])


@pytest.mark.parametrize(("chains", "draws"), [(1, 50), (3, 101), (20, 10)])
def test_any_number_of_chains_and_draws(chains, draws):
    first, second = (ca.fit(MODELS["link tails"](), chains=chains, draws=draws, cores=cores) for cores in (1, 2))
    assert first.values["value"].shape == first.added["area_scale"].shape == (chains, draws, 6)
    np.testing.assert_array_equal(first.values["value"], second.values["value"])


def test_gibbs_refuses_counts_by_name():
    with pytest.raises(ca.InputError, match="With counts .* gibbs cannot sample"):
        ca.fit("proportions", ca.example("hospitals"), sampler="gibbs")
