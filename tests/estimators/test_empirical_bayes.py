import dense
import numpy as np
import pytest
from cases import AREAS, WARDS, on_areas, two_peaks
from scipy import optimize

import composae as ca


def test_empirical_bayes_maximises_the_restricted_likelihood():
    found = ca.fit("ward-severity", WARDS, draws=10).empirical_bayes()

    def at(p):
        return dense.posterior(*dense.ward_matrices(WARDS, np.outer(p[:2], p[:2]) * np.array([[1, p[2]], [p[2], 1]])))

    best = optimize.minimize(lambda p: -at(p)[2], [0.4, 0.3, 0], method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose(found.components["estimate"], best, rtol=1e-5)
    np.testing.assert_allclose(found.estimates["estimate"], at(best)[0][:50], rtol=1e-6)
    np.testing.assert_allclose(found.estimates["mse"], np.diag(at(best)[1])[:50], rtol=1e-4)
    assert not found.second_order


def test_empirical_bayes_flags_a_variance_of_zero():
    table = AREAS.assign(se=AREAS["se"] * 10)
    with pytest.warns(ca.DataNote, match="at zero.*shrunk completely"):
        found = ca.fit("fay-herriot", table, draws=10).empirical_bayes()
    assert found.components[["estimate", "at_zero"]].to_numpy().tolist() == [[0, True]]
    np.testing.assert_allclose(found.estimates["estimate"], np.average(table["estimate"], weights=table["se"] ** -2))


def restricted(table, U, sds):
    y, one = table["estimate"].to_numpy(), np.eye(len(table))
    return [dense.posterior(y, one, np.diag(table["se"] ** 2), s**2 * U, np.ones((len(y), 1))) for s in sds]


@pytest.mark.parametrize("spread", [3.0, 3.8])
@pytest.mark.parametrize("prior", [None, "half-normal(0.0001)", "inverse-wishart(50, 5000)"])
def test_empirical_bayes_finds_the_highest_maximum_under_any_prior(spread, prior):
    table, sds = two_peaks(spread), np.geomspace(0.005, 10, 300)
    heights = np.array([case[2] for case in restricted(table, np.eye(len(table)), sds)])
    assert (np.diff(np.sign(np.diff(heights))) < 0).sum() == 2
    found = ca.fit("fay-herriot", table, prior=prior, draws=10).empirical_bayes()
    assert found.components["estimate"].item() == pytest.approx(sds[heights.argmax()], rel=sds[1] / sds[0] - 1)


def test_a_kernel_of_known_range_has_no_jitter_to_fit_with():
    x = np.linspace(0, 1, 50)
    table = AREAS[:50].assign(x=x, estimate=np.cos(3 * x) + np.random.default_rng(0).normal(0, 0.3, 50), se=0.1)
    U, sds = np.exp(-((np.subtract.outer(x, x) / x.std()) ** 2) / 2), np.geomspace(0.05, 3000, 400)
    heights = [case[2] for case in restricted(table, U, sds)]
    found = ca.fit(on_areas(ca.Fixed(), ca.Effect("u", ca.Smooth("x")), table=table), draws=10).empirical_bayes()
    assert found.components["estimate"].item() == pytest.approx(sds[np.argmax(heights)], rel=sds[1] / sds[0] - 1)


def test_empirical_bayes_corrects_its_bias_and_gives_coefficients():
    table = AREAS[:25].assign(estimate=AREAS["estimate"].mask(AREAS.index == 24))
    found = ca.fit(
        "fay-herriot", table, options={"transform": "log", "covariates": "income"}, draws=10
    ).empirical_bayes()
    y, v = np.log(table["estimate"][:24].to_numpy()), ((table["se"] / table["estimate"])[:24] ** 2).to_numpy()
    tau, X, one = found.components["estimate"].item() ** 2, np.column_stack([np.ones(25), table["income"]]), np.eye(25)
    mean, covariance, *_ = dense.posterior(y, one[:24], np.diag(v), tau * one, X)
    np.testing.assert_allclose(found.estimates["estimate"], np.exp(mean + np.diag(covariance) / 2))
    inverse = np.linalg.inv(X[:24].T / (tau + v) @ X[:24])
    np.testing.assert_allclose(found.coefficients["estimate"], inverse @ X[:24].T @ (y / (tau + v)))
    np.testing.assert_allclose(found.coefficients["se"], np.sqrt(np.diag(inverse)))
