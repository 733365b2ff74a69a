import dense
import numpy as np
import pytest
from cases import AREAS, WARDS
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
