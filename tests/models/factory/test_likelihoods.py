"""Counts, links, tails and estimated variances as parts of the factory: what they read, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from beyond_normal import ALIKE, AREAS, INTERCEPT, KNOWN, MODELS, audited, binomial, estimate, one, regions
from scipy import stats
from scipy.special import expit

import composae as ca

COUNTS = pd.DataFrame(
    {"area": list("abcdefgh"), "events": [3.0, 0, 5, 2, 8, 1, 0, 4], "trials": 20.0, "kind": list("xyxxxxyx")}
)
SHARES = pd.DataFrame(
    {
        "area": list("abcdefgh"),
        "estimate": [0.3, 0, 0.5, 0.2, 0.8, 0.1, 0.02, 0.4],
        "se": 0.05,
        "n": 5,
        "kind": COUNTS["kind"],
    }
)


def changed(table, row, **cells):
    table = table.copy()
    for column, value in cells.items():
        table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(COUNTS, 2, events=-1), {}, "'events', row 2: .*negative"),
        (changed(COUNTS, 2, events=2.5), {}, "'events', row 2: .*whole number"),
        (changed(COUNTS, 3, trials=20.5), {}, "'trials', row 3: .*whole number"),
        (changed(COUNTS, 4, trials=7), {}, "row 4: there are more events than trials"),
        (changed(COUNTS, 0, trials=0), {}, "row 0: there are events, but no trials"),
        (changed(COUNTS, 0, trials=np.nan), {}, "row 0: there are events, but no trials"),
        (COUNTS.assign(events=0), {}, "no events in any row"),
        (COUNTS.assign(events=20), {}, "nothing but events"),
        (COUNTS, {"covariates": "kind"}, r"no events in 'b', 'g'.* 'rate: kind\[T.y\]'"),
        (COUNTS.assign(kind=list("bacbbcab")), {"covariates": "kind"}, "no events in 'b', 'g'"),
        (COUNTS.assign(x=range(8), events=[0, 0, 0, 0, 20, 20, 20, 20]), {"covariates": "x"}, "covariates separate"),
        (COUNTS.assign(events=[0, 0, 0, 0, 20, 0, 3, 1]), {}, "improper.*Only 2 of the 8"),
        (COUNTS.assign(events=[0, 20] * 4), {}, "Only 0 of the 8.*--prior"),
        (COUNTS, {"suppressed": "9,1"}, "lowest and the highest"),
        (COUNTS, {"suppressed": "9"}, "lowest and the highest"),
        (changed(COUNTS, 1, events=np.nan, trials=2), {"suppressed": "3,9"}, "row 1: .*more than the trials"),
        (COUNTS, {"per": 0}, "per is a positive number"),
        (COUNTS, {"tails": "heavy"}, "tails is 'estimated'"),
        (COUNTS, {"tails": 0}, "tails is 'estimated'"),
        (COUNTS, {"forecast": 2025}, "no column 'year'"),
    ],
)
def test_bad_counts_are_refused_with_their_cause(table, options, message):
    with pytest.raises(ca.InputError, match=message):
        ca.build("proportions", table, options=options)


def test_what_is_improper_under_flat_priors_fits_under_proper_ones():
    priors = {"prior": "half-normal(1)", "coefficient_prior": "normal(-3, 1)"}
    fit = ca.fit("proportions", COUNTS.assign(events=0), **priors)
    assert fit.converged and fit.estimates["mean"].between(0.001, 0.03).all()


def test_events_need_an_exposure_which_need_not_be_whole():
    table = COUNTS.rename(columns={"trials": "exposure"}).assign(exposure=0.5)
    assert len(ca.build("event-rates", table).observations) == 8
    with pytest.raises(ca.InputError, match="row 2: there are events, but no exposure"):
        ca.build("event-rates", changed(table, 2, exposure=0))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed(SHARES, 1, se=0), {}, "row 1: .*variances=estimated"),
        (changed(SHARES, 1, se=np.nan), {}, "row 1: .*variances=estimated"),
        (SHARES.drop(columns="n"), {"variances": "estimated"}, "--col n=COLUMN"),
        (changed(SHARES, 5, n=np.nan), {"variances": "estimated"}, "'n', row 5: .*sample size"),
        (SHARES.assign(n=1), {"variances": "estimated"}, "cannot be estimated"),
        (SHARES, {"variances": "estimate"}, "Did you mean 'estimated'"),
        (SHARES, {"transform": "arcsine"}, "row 1: .*link=logit.*proportions"),
        (SHARES, {"transform": "log"}, "row 1: .*link=log"),
        (SHARES, {"transform": "log", "link": "log"}, "not both"),
        (SHARES, {"link": "probit"}, "Unknown link"),
        (SHARES.assign(estimate=100 * SHARES["estimate"]), {"link": "logit"}, "percent=true"),
        (SHARES, {"link": "log", "covariates": "kind"}, "estimates in 'b', 'g' are, even together, too near"),
        (SHARES.assign(se=1.0), {"link": "log"}, "in every row .* too near.*--coefficient-prior"),
        (SHARES.assign(estimate=[0] * 7 + [1], se=0), {"tails": 4}, "7 of 8 exact measurements are equal"),
    ],
)
def test_bad_estimates_are_refused_with_their_cause(table, options, message):
    with pytest.raises(ca.InputError, match=message):
        ca.build("fay-herriot", table, options=options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one(binomial(), more=regions()), "aggregates"),
        (lambda: one(ca.Source(KNOWN, "estimate", "value", covariance=ALIKE), link="log"), "covariance matrix"),
        (lambda: one(binomial(), transform="log"), "takes no transform"),
        (lambda: one(binomial(), link="log"), "another link"),
        (lambda: one(ca.Binomial(AREAS, "events", {"value": 2})), "no meaning under a link"),
        (lambda: one(binomial(), targets=[ca.Measured("next", "events")]), "is a count"),
        (lambda: one(estimate(), per=10), "for counts or a link"),
        (lambda: ca.build("welfare", ca.example("welfare"), options={"link": "log"}), "without bias"),
    ],
)
def test_combinations_with_no_meaning_are_refused(build, message):
    with pytest.raises(ca.InputError, match=message):
        build()


def test_a_bias_stays_on_the_links_scale():
    targets = [ca.Combination("as_reported", {"rate": 1, "bias": 1}), ca.Combination("twice", {"bias": 2})]
    sources = [ca.Poisson(AREAS, "events", {"bias": 1, "rate": 1}, exposure="size"), ca.Source(AREAS, "audit", "bias")]
    effects = [INTERCEPT, ca.Effect("area", ca.Independent("area"), prior=ca.HalfNormal(1))]
    model = ca.HierarchicalNormal(AREAS, ["rate", "bias"], effects, sources, keys="area", targets=targets, per=10)
    values = ca.fit(model, draws=50).values
    np.testing.assert_allclose(values["as_reported"], values["rate"] * np.exp(values["bias"]))
    np.testing.assert_allclose(values["twice"], 2 * values["bias"], atol=1e-12)


def test_the_direct_estimate_of_a_count_is_its_rate_corrected_by_any_audit():
    table = ca.fit(audited(), draws=50).estimates.set_index(["target", "area"]).loc["rate"]
    assert table["direct"].dropna().to_dict() == pytest.approx({"d": 2 * np.exp(-0.9)})
    assert table["direct_se"]["d"] == pytest.approx(2 * np.exp(-0.9) * np.sqrt(1 / 6 + 0.49))
    table = ca.fit("proportions", changed(COUNTS, 7, events=0, trials=0), options={"per": 100}, draws=50).estimates
    np.testing.assert_allclose(table["direct"], [15, 0, 25, 10, 40, 5, 0, np.nan])
    np.testing.assert_allclose(table["direct_se"][:2], [100 * np.sqrt(0.15 * 0.85 / 20), np.nan])
    assert table["predicted"].tolist() == [False] * 7 + [True]


@pytest.mark.parametrize("name", ["suppressed bym2", "audited counts", "link tails", "estimated variances link"])
def test_slopes_and_tail_areas_follow_from_the_density(name):
    (own,) = MODELS[name]().system.likelihoods
    eta = np.random.default_rng(0).normal(size=(len(own.values), 3))
    further = own.first_guess() if own.parameters else {}
    difference = (own.log_density(eta + 1e-6, further) - own.log_density(eta - 1e-6, further)) / 2e-6
    np.testing.assert_allclose(own.slope(eta, further), difference, atol=1e-6)
    mass = np.exp(own.log_density(eta, further)) if hasattr(own, "suppressed") else 0
    np.testing.assert_allclose(sum(own.tail_areas(eta, further)) + mass, 1)


def test_a_suppressed_range_is_cut_at_the_trials():
    table = changed(COUNTS, 1, events=np.nan, trials=3)
    (own,) = ca.build("proportions", table, options={"suppressed": (1, 9)}).system.likelihoods
    assert np.exp(own.log_density(np.full((8, 1), -1.0), {}))[1] == pytest.approx(stats.binom.sf(0, 3, expit(-1)))


def test_a_blank_count_is_predicted_with_a_note_on_suppression():
    fit = ca.fit("proportions", changed(COUNTS, 1, events=np.nan), draws=50)
    assert "suppressed=1,9" in fit.notes[0] and fit.estimates["predicted"][1]


def test_only_sources_with_sample_sizes_have_their_variances_estimated():
    fit = ca.fit(
        "ward-severity", ca.example("wards"), columns={"bias_n": "audited"}, options={"variances": "estimated"}
    )
    assert fit.converged and "'reported' has no column 'reported_n'" in " ".join(fit.notes)
    assert fit.components.set_index("parameter")["median"]["unit_sd"] == pytest.approx(1, abs=0.05)  # as simulated
