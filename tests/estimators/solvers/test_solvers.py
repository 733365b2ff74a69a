import dense
import numpy as np
import pytest
from cases import AREAS, MODELS, PAIRS, RATES, on_areas
from montecarlo import assert_moments

import composae as ca
from composae.estimators.solvers import solver_for
from composae.estimators.solvers.dense import DenseSolver
from composae.estimators.solvers.parameters import Space
from composae.estimators.solvers.structured import StructuredSolver
from composae.models.examples import simulate


@pytest.fixture(scope="module", params=MODELS)
def solvers(request):
    system = MODELS[request.param]().system
    space = Space(system)
    return (
        StructuredSolver(system),
        DenseSolver(system),
        space.unpack(np.random.default_rng(1).normal(-0.5, 1, (19, space.size))),
    )


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def test_structured_solver_equals_dense(solvers):
    fast, slow, parameters = solvers
    for restricted in (True, False):
        close(fast.log_likelihood(parameters, restricted), slow.log_likelihood(parameters, restricted))
    close(fast.draw(parameters, None).outputs, slow.draw(parameters, None).outputs)
    for ours, theirs in zip(fast.residuals(parameters[:3]), slow.residuals(parameters[:3]), strict=True):
        close(ours, theirs)
    one, rng, system = parameters[:1], np.random.default_rng(2), fast.system
    close(fast.variances(one), slow.variances(one))
    pairs = rng.integers(len(system.output_offset), size=300), rng.integers(len(system.y), size=300)
    close(fast.weights(one, *pairs), slow.weights(one, *pairs))
    changes = rng.normal(size=(len(system.y), 20))
    for ours, theirs in zip(fast.respond(one, changes), slow.respond(one, changes), strict=True):
        close(ours, theirs)


def test_draws_have_the_conditional_moments(solvers):
    fast, slow, parameters = solvers
    mean, sd = slow.draw(parameters[:1], None).outputs[:, 0], np.sqrt(slow.variances(parameters[:1]))
    draws = fast.draw(parameters[np.zeros(20_000, dtype=int)], np.random.default_rng(3)).outputs.T
    assert_moments(draws.reshape(4, 5000, -1)[:, :, ::7], mean[::7], sd[::7])


def test_dense_draws_have_the_conditional_moments():
    system = MODELS["small census"]().system
    solver, parameters = DenseSolver(system), Space(system).unpack(np.full((4000, 3), -0.5))
    draws = solver.draw(parameters, np.random.default_rng(3)).outputs.T.reshape(4, 1000, -1)
    assert_moments(draws, solver.draw(parameters[:1], None).outputs[:, 0], np.sqrt(solver.variances(parameters[:1])))


def test_welfare_equals_the_textbook_calculation():
    """With a gap in the years, a missing cell, missing audits and an estimated rho."""
    system = ca.build("welfare", RATES).system
    space = Space(system)
    natural = np.array([[1.5, 0.6, -0.4, 0.8, 0.3, 0.2, 1.1, 0.2, 0.5, 0.65]])
    taus = [np.outer(p[:2], p[:2]) * np.array([[1, p[2]], [p[2], 1]]) for p in natural[0, :9].reshape(3, 3)]
    state, year = (dense.same(RATES["state"]), 0.65 ** np.abs(np.subtract.outer(*[RATES["year"].to_numpy()] * 2)))
    y, A, V, _, F = dense.ward_matrices(RATES, np.eye(2))
    S, seen = sum(map(np.kron, taus, (state, year, state * year))), ~np.isnan(y)
    mean, covariance, *_ = dense.posterior(y[seen], A[seen], V[np.ix_(seen, seen)], S, F)
    parameters = space.unpack(space.coordinates(natural))
    close(solver_for(system).draw(parameters, None).outputs[: len(mean), 0], mean)
    close(solver_for(system).variances(parameters)[: len(mean)], np.diag(covariance))


def test_the_solver_follows_from_the_description():
    exact = AREAS.assign(se=0.0)
    assert solver_for(MODELS["welfare"]().system).name == "blocks with a border"
    assert solver_for(MODELS["bym2"]().system).name == "sparse precision"
    assert solver_for(on_areas(ca.Fixed(), ca.Effect("map", ca.Kernel(["x", "y"]))).system).name == "dense"
    assert solver_for(on_areas(ca.Fixed(), ca.Effect("map", ca.SAR("area", PAIRS)), table=exact).system).name == "dense"


def test_work_grows_in_proportion_to_the_domains():
    small, large = (solver_for(ca.build("welfare", simulate.welfare(n, 6)).system).cost for n in (50, 500))
    assert large <= 10 * small


def test_too_large_a_request_is_refused_before_sampling():
    with pytest.raises(ca.InputError, match=r"needs 1\d\.\d GB.*limit is 1.4 GB"):
        ca.fit("ward-severity", simulate.wards(5000), draws=100_000)
    exact = simulate.wards(5100).assign(reported_se=0, block=np.arange(5100))
    chain = {f"W{k:04d}": [f"W{k + 1:04d}"] for k in range(1, 5100)}
    effects = [ca.Fixed(), ca.Effect("map", ca.SAR("ward", chain))]
    with pytest.raises(ca.InputError, match="needs dense matrices, because.*limited to 5,000"):
        ca.fit(ca.HierarchicalNormal(exact, "value", effects, [ca.Source(exact, "reported", "value")], keys="ward"))


def test_too_large_a_table_is_refused_before_it_is_read_or_built(tmp_path, monkeypatch):
    table = simulate.areas(3000)[0]
    table.to_csv(tmp_path / "areas.csv", index=False)
    table.to_parquet(tmp_path / "areas.parquet")
    monkeypatch.setattr("composae.estimators.samplers.base.STORED_BYTES", 4e6)
    monkeypatch.setattr("composae.fitting.recipe._QUICK_TO_BUILD", 100)
    monkeypatch.setattr("composae.models.factory.hierarchical_normal.Assembly", None)
    with pytest.raises(ca.InputError, match="3,000 values or more.*--by"):
        ca.fit(lambda areas: on_areas(ca.Fixed(), table=areas), table)
    monkeypatch.setattr("composae.fitting.recipe.load_table", None)
    for source in (table, *tmp_path.iterdir()):
        with pytest.raises(ca.InputError, match="values or more.*--by"):
            ca.fit("fay-herriot", source)
