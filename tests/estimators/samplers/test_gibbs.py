import numpy as np
import pytest
from montecarlo import assert_mean
from scipy import stats

import composae as ca
from composae.estimators.samplers.gibbs.kernel import GibbsKernel
from composae.estimators.samplers.gibbs.sweep import State


def geweke(prior, start, keep, interweave, replicates=1500, rounds=3):
    """Draw (tau, X) from the prior, then alternately y given X and a sweep given y. The prior must be preserved."""
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(6, 4))  # U is 6 x 6 with rank 4
    A, groups = np.kron([[1, 1], [0, 1]], np.eye(6)), [ca.MatrixGroup("g", basis @ basis.T, 2, prior)]
    system = ca.HierarchicalNormal.from_matrices(np.ones(12), A, np.full(12, 2.0), groups).system
    results = []
    for _ in range(replicates):
        tau = start(rng)
        x = (np.linalg.cholesky(tau) @ rng.normal(size=(2, 4)) @ basis.T).ravel()
        for _ in range(rounds):
            kernel = GibbsKernel(system.with_data(A @ x + 2**0.5 * rng.normal(size=12)), interweave)
            state = kernel.sweep(kernel.space.group_coordinates(0, np.linalg.cholesky(tau)[None]), rng)
            root = kernel.space.unpack(state.points).roots[0][0]
            if keep(root @ root.T):
                tau, x = root @ root.T, kernel.outputs_of(state)[0]
        white = np.linalg.solve(np.linalg.cholesky(tau), x.reshape(2, 6) @ np.linalg.pinv(basis).T)
        results.append([*np.sqrt(np.diag(tau)), tau[0, 1] / np.sqrt(tau[0, 0] * tau[1, 1]), (white**2).sum()])
    return np.array(results).T


def tau_of(sd, corr):
    return np.outer(sd, sd) * np.array([[1, corr], [corr, 1]])


@pytest.mark.slow
def test_geweke_with_gamma_and_a_singular_u():
    """alpha = -0.75 and gamma = 2.5 give s^0.5 and LKJ(2.75). That is improper, so it is cut at s = 1.5, by
    refusing moves past the cut. Each step of the plain sweep then leaves the cut prior unchanged."""
    sd, corr = stats.powerlaw(1.5, scale=1.5), stats.beta(2.75, 2.75, loc=-1, scale=2)
    found = geweke(
        ca.PowerPrior(-0.75, 2.5),
        lambda rng: tau_of(sd.rvs(2, rng), corr.rvs(random_state=rng)),
        lambda tau: tau.diagonal().max() < 2.25,
        False,
    )
    for values, law in zip(found, (sd, sd, corr, stats.chi2(8)), strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_geweke_interweaved():
    sd, corr = stats.halfnorm(), stats.beta(2.75, 2.75, loc=-1, scale=2)
    found = geweke(
        ca.HalfNormal(1, eta=2.75),
        lambda rng: tau_of(sd.rvs(2, rng), corr.rvs(random_state=rng)),
        lambda tau: True,
        True,
        1000,
    )
    for values, law in zip(found, (sd, sd, corr, stats.chi2(8)), strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


def test_the_tau_step_has_the_papers_conditional():
    """Inverse Wishart with rank(U) - 2 alpha - M - 1 degrees of freedom, times |R|^gamma, by importance sampling."""
    rng = np.random.default_rng(1)
    basis = rng.normal(size=(12, 9))
    groups = [ca.MatrixGroup("g", basis @ basis.T, 2, ca.PowerPrior(-1.25, 3.0))]
    kernel = GibbsKernel(ca.HierarchicalNormal.from_matrices(np.ones(24), np.eye(24), np.ones(24), groups).system)
    latent = np.array([[1, 0], [0.9, 0.5]]) @ rng.normal(size=(2, 9))
    state = State(np.zeros((4000, 3)), [np.repeat(latent[:, :, None], 4000, axis=2)], np.zeros((0, 4000)))
    x = kernel.outputs_of(state)[0].reshape(2, 12)
    for _ in range(40):
        state = kernel.draw_tau(state, 0, rng)
    taus = stats.invwishart.rvs(9 + 2.5 - 3, x @ np.linalg.pinv(basis @ basis.T, rcond=1e-10) @ x.T, 400_000, rng)
    corr = taus[:, 0, 1] / np.sqrt(taus[:, 0, 0] * taus[:, 1, 1])
    expected = np.average([np.log(taus[:, 0, 0]) / 2, corr], axis=1, weights=(1 - corr**2) ** 3)
    found = kernel.space.natural(state.points)
    assert_mean(np.column_stack([np.log(found[:, 0]), found[:, 2]]).reshape(4, -1, 2), expected)
