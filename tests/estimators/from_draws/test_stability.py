import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

import composae as ca
from composae.estimators import pareto


def summary(law, draws=4000, domains=30):
    return ca.Draws(law.rvs((draws, domains), random_state=0)).summary()


@pytest.mark.parametrize("law", [stats.norm(), stats.t(6), stats.lognorm(0.6), stats.expon(), stats.bernoulli(0.01)])
@pytest.mark.parametrize("draws", [40, 1000, 4000])
def test_moments_that_exist_are_left_alone(law, draws):
    assert "unstable" not in summary(law, draws)


def test_a_variance_that_does_not_exist_is_blank_and_its_mean_is_not():
    found = summary(stats.t(2))
    assert found["sd"].isna().mean() > 0.9 and found["mean"].notna().mean() > 0.9
    assert found["unstable"].equals(found["sd"].isna())


@pytest.mark.parametrize("law", [stats.cauchy(), stats.pareto(1.1), stats.fisk(1)])
def test_a_mean_that_does_not_exist_is_blank_and_the_median_stands_in(law):
    found = summary(law)
    assert found[["mean", "sd"]].isna().all(axis=None)
    np.testing.assert_allclose(found["constrained"], found["median"])


def test_an_unstable_domain_disturbs_no_other():
    rng = np.random.default_rng(0)
    sound = rng.normal(np.arange(6), 1, (4000, 6))
    both = ca.Draws(np.column_stack([sound, 3 + rng.standard_cauchy(4000)]))
    median = np.median(both.values[:, 6])
    for name in ("constrained", "triple_goal"):
        np.testing.assert_allclose(getattr(both, name)(), np.append(getattr(ca.Draws(sound), name)(), median))
    with pytest.warns(ca.DataNote, match="starts from the median"):
        met = both.benchmark(ca.Benchmark(20, total=True))["benchmarked"]
    start = np.append(sound.mean(axis=0), median)
    np.testing.assert_allclose(met, start + (20 - start.sum()) / 7)
    assert both.pairs(6)[["difference", "sd"]].isna().all(axis=None) and both.pairs(0)["sd"].notna().sum() == 5


def test_smoothing_equals_arviz():
    log_density = np.random.default_rng(0).normal(0, [[0.2], [1], [3]], (3, 2000))
    ours, shapes = pareto.smooth(-log_density)
    for own, shape, row in zip(ours, shapes, log_density, strict=True):
        theirs, expected = array_stats.psislw(row)
        np.testing.assert_allclose(own - logsumexp(own), theirs, atol=1e-6)
        assert shape == pytest.approx(expected, abs=1e-6)
