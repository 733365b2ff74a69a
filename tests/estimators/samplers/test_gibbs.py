import numpy as np
import pytest
from cases import many_outcomes
from gibbs_reference import Reference
from montecarlo import limit, mean_error
from scipy import stats

import composae as ca
from composae.estimators.samplers.gibbs.kernel import GibbsKernel
from composae.estimators.solvers.marginal import Marginal


def geweke(prior, start, keep, interweave, replicates=1000, rounds=3):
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
            kernel = GibbsKernel(Marginal(system.with_data(A @ x + 2**0.5 * rng.normal(size=12))), interweave)
            path, outputs = next(
                kernel.run(kernel.space.group_coordinates(0, np.linalg.cholesky(tau)[None]), 1, 1, rng)
            )
            root = kernel.space.unpack(path[0]).roots[0][0]
            if keep(root @ root.T):
                tau, x = root @ root.T, outputs[0, 0]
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
    )
    for values, law in zip(found, (sd, sd, corr, stats.chi2(8)), strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


def compiled_and_reference(alpha, gamma, interweave):
    """A ward model with a singular U, flat intercepts and one precise source."""
    rng = np.random.default_rng(1)
    R, A = rng.normal(size=(16, 12)) / 3, np.kron([[1, 1], [0, 1]], np.eye(16))
    F, variances = np.kron(np.eye(2), np.ones((16, 1))), np.repeat([0.05, 0.5], 16)
    y = A @ (rng.normal(size=(2, 12)) @ R.T).ravel() + variances**0.5 * rng.normal(size=32)
    groups = [ca.MatrixGroup("g", R @ R.T, 2, ca.PowerPrior(alpha, gamma)), ca.MatrixGroup("b", flat=2)]
    model = ca.HierarchicalNormal.from_matrices(y, np.hstack([A, F]), variances, groups, C=np.eye(32, 34))
    return GibbsKernel(Marginal(model.system), interweave), Reference(y, A, F, np.diag(variances), R, alpha, gamma)


def features(tau, x):
    sd = np.sqrt(np.diag(tau))
    return [*np.log(sd), tau[0, 1] / sd.prod(), x[0], x[20], x[20] ** 2]


def assert_alike(kernel, points, outputs, reference):
    roots = kernel.space.unpack(points.reshape(-1, 3)).roots[0]
    ours = np.array([features(root @ root.T, x) for root, x in zip(roots, outputs.reshape(-1, 32), strict=True)])
    ours, theirs = ours.reshape(4, -1, 6), np.reshape(reference, (4, -1, 6))
    z = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / np.hypot(mean_error(ours), mean_error(theirs))
    assert np.abs(z).max() < limit(len(z))


def test_one_plain_sweep_has_the_distribution_of_the_numpy_form():
    """With gamma = 0 both conditionals are drawn exactly, so the two agree from any start."""
    (kernel, reference), rng = compiled_and_reference(-0.25, 0.0, False), np.random.default_rng(2)
    tau = tau_of([3.0, 0.2], 0.8)
    start = np.tile(kernel.space.group_coordinates(0, np.linalg.cholesky(tau)[None]), (4, 1))
    points, outputs = (
        np.hstack(part) for part in zip(*(next(kernel.run(start, 1, 1, rng)) for _ in range(500)), strict=True)
    )
    assert_alike(kernel, points, outputs, [features(*reference.sweep(tau, False, rng)) for _ in range(2000)])


@pytest.mark.parametrize("interweave", [False, True])
def test_the_compiled_sweep_settles_where_the_numpy_form_does(interweave):
    (kernel, reference), rng = compiled_and_reference(-1.0, 2.0, interweave), np.random.default_rng(3)
    points, outputs = (
        np.hstack(part)[:, 50:] for part in zip(*kernel.run(np.zeros((4, 3)), 2050, 1, rng), strict=True)
    )
    states = [(np.eye(2), None)]
    for _ in range(4100):
        states.append(reference.sweep(states[-1][0], interweave, rng))
    assert_alike(kernel, points, outputs, [features(*state) for state in states[101:]])


def test_interweaving_mixes_when_one_source_is_precise():
    wards = ca.example("wards").assign(reported_se=0.002, bias_se=0.6)
    plain, woven = (ca.fit("ward-severity", wards, sampler=name, draws=1000).run for name in ("gibbs-plain", "gibbs"))
    per_sweep = [run.bulk_ess / run.details["thinning"] / 4000 for run in (plain, woven)]
    assert per_sweep[1] > 5 * per_sweep[0]


def test_ten_outcomes_converge_by_default():
    fit = ca.fit(many_outcomes(10))
    assert fit.converged and any("the Gibbs sampler was used" in note for note in fit.notes)
