"""A model ends in agreement with a dense calculation, in a finding, or in an `InputError`."""

import pytest
import random_models
from montecarlo import limit

import composae as ca

SEEDS = 30


@pytest.mark.slow
def test_random_models_end_well():
    ends = [random_models.try_seed(seed, 50 * SEEDS) for seed in range(SEEDS)]
    assert "WRONG" not in ends and ends.count("agrees") > SEEDS / 2


def test_a_draw_that_is_barely_positive_definite_can_be_checked():
    assert random_models.try_seed(1451, 50) != "WRONG"


def test_a_wrong_posterior_would_be_noticed():
    case = random_models.Case(0)
    fit = ca.fit(case.build())
    assert case.largest_z(fit) < limit(50)
    fit.values["value"] += 0.25 * fit.values["value"].std(axis=(0, 1))
    assert case.largest_z(fit) > limit(50 * SEEDS)
