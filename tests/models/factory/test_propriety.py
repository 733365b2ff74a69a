from contextlib import nullcontext

import dense
import numpy as np
import pytest
from cases import AREAS, RATES, TAU, WARDS, on_areas

import composae as ca
from composae.models.examples import simulate


def test_propriety_counts_sets_of_effects():
    """Three areas leave two directions: enough for one variance, and not for two."""
    first, second = (ca.Effect(name, u) for name, u in (("a", ca.Independent("area")), ("b", ca.Diagonal("income"))))
    on_areas(ca.Fixed(), first, table=AREAS[:3])
    with pytest.raises(ca.InputError, match=r"effect 'a' \(value\) and effect 'b' \(value\) in 2"):
        on_areas(ca.Fixed(), first, second, table=AREAS[:3])


def test_a_forecast_from_few_years_has_no_variance(recwarn):
    few = RATES.drop(columns=["bias", "bias_se"]).query("year > 2021")
    ca.build("welfare", few)
    assert not recwarn.list
    with pytest.warns(ca.DataNote, match="'year'.*no finite variance"):
        ca.build("welfare", few, options={"forecast": 2025})


def test_rho_stops_short_of_one_only_where_the_posterior_needs_it():
    def bound(table, **keywords):
        ((unknown, _),) = ca.build("welfare", table, **keywords).system.unknowns.values()
        return unknown.high

    assert bound(RATES) == 0.999
    assert bound(RATES, prior="half-normal(2)") == bound(RATES.drop(columns=["bias", "bias_se"])) == 1
    # The reason: scaling the year's two sds by 10 while 1 - rho falls 100-fold leaves the likelihood as it
    # was, and the prior's volume too, so every such step toward 1 holds the same mass.
    state, gaps = dense.same(RATES["state"]), np.abs(np.subtract.outer(*[RATES["year"].to_numpy()] * 2))
    y, A, V, _, F = dense.ward_matrices(RATES, TAU)
    seen, likelihoods = ~np.isnan(y), []
    for gap in (1e-4, 1e-6):
        S = np.kron(TAU, state + (1 - gap) ** gaps * (state + 1 / gap))
        likelihoods.append(dense.posterior(y[seen], A[seen], V[np.ix_(seen, seen)], S, F)[2])
    assert likelihoods[0] == pytest.approx(likelihoods[1], abs=0.05)


def ridge_exponent(table, alpha, gamma):
    """How the posterior mass per unit of log s grows where both sds are s and severity + bias stays as it is.

    tau is L L' in terms of (bias, severity + bias). The other two entries of L do not change the exponent.
    """
    masses = []
    for s in (1e2, 1e3):
        root = np.array([[-1, 1], [1, 0]]) @ np.array([[s, 0], [0.2, 0.4]])
        tau = root @ root.T
        y, A, V, S, F = dense.ward_matrices(table, tau)
        seen, logdet = ~np.isnan(y), 2 * np.log(0.4 * s)
        prior = alpha * logdet + gamma * (logdet - np.log(np.diag(tau)).sum()) + 3 * np.log(s)
        masses.append(prior + dense.posterior(y[seen], A[seen], V[np.ix_(seen, seen)], S, F)[2])
    return round((masses[1] - masses[0]) / np.log(10))


@pytest.mark.parametrize("audits", [1, 2, 3, 4, 6])
@pytest.mark.parametrize(("alpha", "gamma"), [(-1, 1), (-0.5, 0), (0, 0), (-0.5, 1.5), (0, -0.5)])
def test_a_ridge_along_perfect_correlation_is_judged_by_its_exponent(audits, alpha, gamma, recwarn):
    table = WARDS[:20].assign(bias=WARDS["bias"].mask(WARDS.index >= audits))
    exponent, prior = ridge_exponent(table, alpha, gamma), ca.PowerPrior(alpha, gamma)
    if exponent >= 0:
        with pytest.raises(ca.InputError, match=r"perfectly correlated.*severity − bias"):
            ca.build("ward-severity", table, prior=prior)
    else:
        ca.build("ward-severity", table, prior=prior)
        assert any("no finite variance" in str(note.message) for note in recwarn) == (exponent >= -2)


def test_a_ridge_is_found_with_other_coefficients_and_more_components():
    table = WARDS.assign(bias=WARDS["bias"].mask(WARDS.index >= 2), register=WARDS["true_severity"], register_se=0.1)
    sources = [
        ca.Source(table, "reported", {"a": 1, "b": 2}),
        ca.Source(table, "register", {"a": 1, "c": -1}),
        ca.Source(table, "bias", "b"),
    ]
    effects = [ca.Fixed(), ca.Effect("ward", ca.Independent("ward"), prior=ca.PowerPrior(-1, 0.25))]
    with pytest.raises(ca.InputError, match=r"\(a − 0.5 × b \+ c\) in 1 independent"):
        ca.HierarchicalNormal(table, ["a", "b", "c"], effects, sources, keys="ward")


def test_a_structure_parameter_that_hides_an_effect_at_its_end():
    """With no intercept one direction is left at rho = 1, which is too few only for the steeper prior."""

    def bound(alpha):
        effects = [ca.Effect("cell", ca.Independent("state", "year")), ca.Effect("year", ca.AR1("year"))]
        source, prior = ca.Source(table, "reported", "rate"), ca.PowerPrior(alpha)
        model = ca.HierarchicalNormal(table, "rate", effects, [source], keys=["state", "year"], prior=prior)
        return next(iter(model.system.unknowns.values()))[0].high

    table = ca.example("welfare")
    assert (bound(0), bound(0.5)) == (1, 0.999)


EXACT = {"reported_se": 0.0, "bias_se": 0.0}
BY_STATE = RATES.groupby("state")["reported"].transform("mean")
PILED_AT_ZERO = {
    "a constant audit": ("ward-severity", WARDS.assign(bias=0.25, bias_se=0.0), {}, r"'ward' \(bias\)"),
    "a constant sum": ("ward-severity", WARDS.assign(reported=3.0, reported_se=0.0), {}, r"severity \+ bias"),
    "a fixed ratio": (
        "ward-severity",
        WARDS.assign(bias=1 + WARDS["reported"] / 5, **EXACT),
        {},
        "severity − 4 × bias",
    ),
    "a perfect regression": (
        "fay-herriot",
        AREAS.assign(estimate=2 + AREAS["income"] / 3, se=0.0),
        {"covariates": "income"},
        "'area'",
    ),
    "no change in time": ("welfare", RATES.assign(reported=BY_STATE, reported_se=0.0), {}, "'state_year'"),
    "a large table": ("ward-severity", simulate.wards(6000).assign(bias=0.0, bias_se=0.0), {}, r"\(bias\)"),
}


@pytest.mark.parametrize("prior", [None, "half-normal(1)", "boundary-avoiding"])
@pytest.mark.parametrize("name", PILED_AT_ZERO)
def test_exact_data_that_leave_an_effect_nothing_are_refused(name, prior):
    model, table, options, effect = PILED_AT_ZERO[name]
    with pytest.raises(ca.InputError, match=f"improper: the exact measurements.*{effect}"):
        ca.build(model, table, options=options, prior=prior)


def test_exact_data_that_vary_or_a_prior_that_excludes_zero_are_accepted():
    for model, table in (("ward-severity", WARDS), ("welfare", RATES)):
        assert (
            ca.build(model, table.assign(**EXACT)).system.noise.null.shape[0]
            == table[["reported", "bias"]].count().sum()
        )
    fit = ca.fit("ward-severity", WARDS.assign(bias=0.0, bias_se=0.0), prior="inverse-wishart(4, 0.1)")
    assert fit.converged and np.abs(fit.values["bias"]).max() < 1e-9


@pytest.mark.parametrize(("alpha", "proper"), [(-0.5, False), (0.0, True)])
def test_two_equal_exact_values_are_the_edge_of_propriety(alpha, proper):
    """Their likelihood is 1 / s, which a uniform prior cannot integrate and one proportional to s can."""
    known = AREAS[:2].assign(census=18.0, census_se=0.0)
    with nullcontext() if proper else pytest.raises(ca.InputError, match="exact measurements"):
        effect = ca.Effect("area", ca.Independent("area"), prior=ca.PowerPrior(alpha))
        assert on_areas(ca.Fixed(), effect, sources=[ca.Source(known, "census", "value")])
