import dense
import numpy as np
import pytest
from cases import AREAS, RATES, TAU, on_areas

import composae as ca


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
