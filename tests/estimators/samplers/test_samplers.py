import dense
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from cases import AREAS, MODELS, PAIRS, RATES, WARDS, on_areas, three_components, two_peaks
from montecarlo import assert_mean, assert_moments, assert_same_posterior
from scipy import stats

import composae as ca
from composae.estimators.samplers import diagnostics
from composae.estimators.samplers.base import judge
from composae.estimators.samplers.collapsed.proposal import Proposal
from composae.estimators.samplers.diagnostics import diagnose
from composae.estimators.simulation import prior_point
from composae.estimators.solvers.parameters import Space
from composae.models.examples import simulate

FEW = AREAS[:24]
LINKS = PAIRS[PAIRS.isin(FEW["area"].tolist()).all(axis=1)]
GRAPH = dense.adjacency(FEW["area"], LINKS.to_numpy())
DISTANCE = np.hypot(*(np.subtract.outer(*[FEW[c].to_numpy()] * 2) for c in "xy"))
TIMED = FEW.assign(day=np.cumsum(np.arange(24) % 3 + 1))
ESTIMATED = {
    "bym2": (ca.BYM2("area", LINKS), lambda t: (1 - t) * np.eye(24) + t * dense.icar(GRAPH), lambda u: u),
    "sar": (ca.SAR("area", LINKS), lambda t: dense.sar(GRAPH, t), lambda u: 2 * u - 1),
    "ar1": (ca.AR1("day"), lambda t: t ** np.abs(np.subtract.outer(*[TIMED["day"].to_numpy()] * 2)), lambda u: u),
    "kernel": (
        ca.Kernel(["x", "y"], ca.Unknown("range", 0.05, 1, log=True)),
        lambda t: np.exp(-DISTANCE / t),
        lambda u: 0.05 * 20**u,
    ),
}


@pytest.mark.parametrize("sampler", ["collapsed", pytest.param("gibbs", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ESTIMATED)
def test_estimated_structure_parameters_match_quadrature(name, sampler):
    structure, matrix, quantile = ESTIMATED[name]
    fit = ca.fit(
        on_areas(ca.Fixed(), ca.Effect("u", structure, prior=ca.HalfNormal(3)), table=TIMED),
        sampler=sampler,
        draws=1500,
    )
    # Midpoints of a grid that is finest where the prior's quantile is near 0 or 1.
    angles, sds = (np.arange(60) + 0.5) / 60 * np.pi, (np.arange(60) + 0.5) / 60 * 14
    y, V, cases, grid = FEW["estimate"].to_numpy(), np.diag(FEW["se"] ** 2), [], []
    for angle in angles:
        U = matrix(value := quantile((1 - np.cos(angle)) / 2))
        for sd in sds:
            mean, covariance, loglik, _ = dense.posterior(y, np.eye(24), V, sd**2 * U, np.ones((24, 1)))
            cases.append((mean, covariance, loglik - sd**2 / 18 + np.log(np.sin(angle))))
            grid.append((sd, value))
    mean, sd, weights = dense.over_grid(cases)
    assert_moments(fit.values["value"], mean, sd)
    assert_mean(fit.parameters, weights @ np.array(grid))


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs", "gibbs-plain"])
def test_a_power_prior_matches_quadrature(sampler):
    fit = ca.fit("fay-herriot", FEW, prior=ca.PowerPrior(alpha=0.5), sampler=sampler, draws=1000)
    sds, one = np.linspace(0.01, 15, 600), np.eye(24)
    cases = [
        dense.posterior(FEW["estimate"].to_numpy(), one, np.diag(FEW["se"] ** 2), s**2 * one, np.ones((24, 1)))
        for s in sds
    ]
    mean, sd, weights = dense.over_grid(
        [(m, c, loglik + 2 * np.log(s)) for (m, c, loglik, _), s in zip(cases, sds, strict=True)]
    )
    assert_moments(fit.values["value"], mean, sd)
    assert_mean(fit.parameters, weights @ sds)


@pytest.mark.parametrize(
    "prior", [ca.PowerPrior(-1.2, 2.0), ca.HalfT([1, 2, 3], 4, 2.5), ca.InverseWishart(5, [1, 2, 3])]
)
def test_prior_densities_have_the_right_jacobian(prior):
    space = Space(three_components(prior).system)

    def entries(point):
        root = space.unpack(point[None]).roots[0][0]
        return (root @ root.T)[np.tril_indices(3)]

    def expected(point):
        jacobian = np.array([entries(point + h) - entries(point - h) for h in 1e-6 * np.eye(6)]) / 2e-6
        root = space.unpack(point[None]).roots[0][0]
        tau, sd = root @ root.T, np.linalg.norm(root, axis=1)
        logdet_r = np.linalg.slogdet(tau / np.outer(sd, sd))[1]
        if isinstance(prior, ca.PowerPrior):
            density = -1.2 * np.linalg.slogdet(tau)[1] + 2 * logdet_r
        elif isinstance(prior, ca.InverseWishart):
            density = stats.invwishart.logpdf(tau, 5, np.diag([1, 2, 3]))
        else:
            density = stats.t.logpdf(sd / [1, 2, 3], 4).sum() + 1.5 * logdet_r - 3 * np.log(sd).sum()
        return density + np.linalg.slogdet(jacobian)[1]

    points = np.random.default_rng(0).normal(0, 0.7, (6, 6))
    assert np.ptp(space.log_prior(points) - [expected(point) for point in points]) < 1e-5
    np.testing.assert_allclose(space.coordinates(space.natural(points)), points, atol=1e-9)


def test_the_proposals_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    skewed = np.log(rng.gamma(2, size=(4000, 3))) @ np.array([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]])
    proposal, known = (Proposal.fit(skewed, np.ones(4000), rng), stats.multivariate_normal(np.full(3, 0.5), 0.5))
    points = proposal.sample(40_000, rng)
    assert_mean(np.exp(known.logpdf(points) - proposal.log_density(points)).reshape(4, -1, 1), 1.0)


def hard_cases():
    rng, count = np.random.default_rng(7), 40
    base = WARDS[:count]

    def measured(severity, bias, se, bias_se):
        noisy = {
            "reported": severity + bias + se * rng.normal(size=count),
            "bias": bias + bias_se * rng.normal(size=count),
        }
        return lambda: ca.build("ward-severity", base.assign(**noisy, reported_se=se, bias_se=bias_se))

    z = rng.normal(size=(2, count))
    return {
        "variance of zero": measured(3 + z[0], 0.2 + 0 * z[1], 0.1, 0.3),
        "correlation near one": measured(3 + z[0], 0.5 * z[0], 0.05, 0.05),
        "correlation near minus one": measured(3 + z[0], -0.5 * z[0] + 0.02 * z[1], 0.05, 0.05),
        "six orders of magnitude": measured(
            3 + z[0], 0.3 * z[1], np.logspace(-4, 2, count), np.logspace(-4, 2, count)[::-1]
        ),
        "four domains": lambda: ca.build("ward-severity", WARDS[:4]),
        "three components": three_components,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_cases())
def test_collapsed_agrees_with_a_long_gibbs_run_on_hard_cases(name):
    model = hard_cases()[name]()
    fast = ca.fit(model)
    assert fast.converged
    assert_same_posterior(fast, ca.fit(model, sampler="gibbs", draws=4000), ["severity", "bias"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exact source", "welfare sar", "random walk", "totals", "small census", "sar"])
def test_gibbs_agrees_with_collapsed(name):
    model = MODELS[name]()
    assert_same_posterior(ca.fit(model), ca.fit(model, sampler="gibbs", draws=800), [model.components[0]])


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_a_seed_gives_the_same_draws_on_any_number_of_cores(sampler):
    table = simulate.welfare(40, 6) if sampler == "collapsed" else RATES
    one, two, other = (
        ca.fit("welfare", table, sampler=sampler, draws=60, tune=50 if sampler == "gibbs" else None, cores=c, seed=s)
        for c, s in ((1, 5), (3, 5), (1, 6))
    )
    np.testing.assert_array_equal(one.values["error_rate"], two.values["error_rate"])
    assert not np.array_equal(one.parameters, other.parameters)


def test_diagnostics_equal_arviz():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(4, 501, 6))
    for t in range(1, 501):
        walk[:, t] += np.array([0, 0.3, 0.6, 0.9, 0.99, -0.5]) * walk[:, t - 1]
    walk[0, :, 1] += 0.5
    walk[:, 1::2, 2] = walk[:, :-1:2, 2]  # repeated values, as a Metropolis chain has
    walk, axes = walk[:, :500], {"chain_axis": 0, "draw_axis": 1}
    found = diagnostics.diagnose(walk)
    np.testing.assert_allclose(found.r_hat, array_stats.rhat(walk, **axes), rtol=1e-6)
    np.testing.assert_allclose(found.bulk, array_stats.ess(walk, method="bulk", **axes), rtol=0.01)
    np.testing.assert_allclose(found.tail, array_stats.ess(walk, method="tail", prob=(0.05, 0.95), **axes), rtol=0.01)


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(RuntimeWarning, match="NOT CONVERGED.*leave out --draws"):
        assert not ca.fit("ward-severity", WARDS, draws=20).converged


def test_large_tables_are_stored_within_the_budget(monkeypatch):
    monkeypatch.setattr("composae.estimators.samplers.base.STORED_BYTES", 1e6)
    fit = ca.fit("ward-severity", WARDS)
    assert fit.values["severity"].base.nbytes <= 1e6
    assert fit.converged
    assert_same_posterior(fit, ca.fit("ward-severity", WARDS, draws=500, seed=2), ["severity"])


def test_compare_reports_agreement():
    table = ca.compare("fay-herriot", FEW, samplers=["collapsed", "gibbs"], draws=500)
    assert table["sampler"].tolist() == ["collapsed", "gibbs"]
    assert pd.isna(table["largest_z"][0]) and 0.5 < table["largest_z"][1] < 4.6


def test_compare_writes_a_page_beside_a_fit(tmp_path):
    table = FEW.assign(area=[f"<b>{label}" for label in FEW["area"]])
    ca.fit("fay-herriot", table, draws=50).save(tmp_path, report=False)
    scores = ca.compare("fay-herriot", table, samplers=["collapsed", "gibbs-plain"], draws=300, out=tmp_path)
    page = (tmp_path / "compare.html").read_text("utf-8")
    assert page.count("data:image/png") == 5 and "The samplers agree." in page and "plain Gibbs" in page
    np.testing.assert_allclose(pd.read_csv(tmp_path / "compare.csv")["bulk_ess"], scores["bulk_ess"])
    assert (tmp_path / "estimates.csv").exists()


def test_prior_draws_follow_the_prior():
    space, rng = Space(three_components(ca.HalfT(2, 4, eta=2)).system), np.random.default_rng(0)
    natural = space.natural(np.vstack([prior_point(space, rng) for _ in range(1500)]))
    assert stats.kstest(natural[:, 0], lambda s: 2 * stats.t.cdf(s / 2, 4) - 1).pvalue > 1e-4
    assert stats.kstest(natural[:, 5], stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
@pytest.mark.parametrize("spread", [3.32, 3.34, 3.36])  # the upper peak has about 10%, 55% and 90%
def test_both_peaks_get_their_weight(spread, seed):
    table, sds, one = two_peaks(spread), np.geomspace(0.005, 10, 150), np.eye(80)
    cases = [
        dense.posterior(table["estimate"].to_numpy(), one, np.diag(table["se"] ** 2), s**2 * one, np.ones((80, 1)))
        for s in sds
    ]
    mean, _, weights = dense.over_grid(
        [(m, c, loglik + np.log(s)) for (m, c, loglik, _), s in zip(cases, sds, strict=True)]
    )
    fit = ca.fit("fay-herriot", table, seed=seed)
    assert fit.converged
    assert_mean((fit.parameters > 0.3) * 1.0, weights[sds > 0.3].sum())
    assert_mean(fit.values["value"][:, :, ::20], mean[::20])


def test_chains_that_cannot_cross_between_peaks_disagree():
    fit = ca.fit("fay-herriot", two_peaks(3.34), sampler="gibbs-plain", draws=500)
    assert fit.run.r_hat > 1.1 and not fit.converged
    lone = ca.fit("fay-herriot", two_peaks(3.34), sampler="gibbs-plain", draws=500, chains=1)
    assert "The sampler missed a peak" in lone.findings["title"].tolist()


def test_one_stuck_estimate_among_thousands_fails_the_verdict():
    rng = np.random.default_rng(0)
    parameters, estimates = rng.normal(size=(4, 200, 2)), rng.normal(size=(4, 200, 30_000))
    found = judge(parameters, [estimates])
    assert found.converged and found.r_hat > 1.01, "so many independent draws pass the limit by chance"
    estimates[0, :, 17_001] += 0.8
    assert not judge(parameters, [estimates]).converged


def test_the_verdict_has_the_worst_figures_of_every_target(welfare_fit):
    every = np.concatenate([welfare_fit.parameters, *welfare_fit.values.values()], axis=2)
    assert welfare_fit.run.r_hat == pytest.approx(array_stats.rhat(every, chain_axis=0, draw_axis=1).max(), rel=1e-6)


def test_the_boundary_avoiding_prior_is_the_product_of_the_sds_times_lkj_2():
    ours = Space(three_components(ca.BoundaryAvoiding()).system)
    plain = Space(three_components(ca.HalfNormal(1e9, eta=2)).system)
    points = np.random.default_rng(0).normal(0, 0.7, (6, 6))
    assert (
        np.ptp(ours.log_prior(points) - plain.log_prior(points) - np.log(plain.natural(points)[:, :3]).sum(axis=1))
        < 1e-9
    )


def test_independent_counts_that_pile_up_at_their_largest_value_have_converged():
    counts = np.random.default_rng(0).binomial(3, np.linspace(0.2, 0.9, 50), (4, 1000, 50)) / 3
    assert diagnose(counts).meet()
