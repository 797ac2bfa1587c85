"""The default method on random models that combine walls, singular terms, offsets and scales."""

import functools

import numpy as np
import pytest
from contract.random_models import Model

import negcurv
from benchmarks import ablation

# Four more have a variable that affects f only through rounding, and the last creeps along a wall.
SEEDS = [*range(120), 260, 298, 567, 784, 1809]


@functools.cache
def solved(seed):
    model = Model(seed)
    return model, model.solve()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_ends_in_bounded_calls_below_its_start_with_no_false_verdict(seed):
    model, result = solved(seed)
    model.judge(result)


def test_nine_in_ten_models_with_a_stationary_answer_are_solved():
    runs = [solved(seed)[1] for seed in SEEDS[:60] if Model(seed).is_solvable]
    assert np.mean([result.success for result in runs]) >= 0.9


def test_the_models_have_the_derivatives_and_the_least_value_that_they_claim():
    random = np.random.default_rng(0)
    for model in map(Model, SEEDS):
        model.offset, model.shift = 0.0, 0.0
        x, v = model.unit * random.uniform(0.5, 2, (2, model.unit.size))
        ahead, behind = x + 1e-5 * v, x - 1e-5 * v
        slope = (model.fun(ahead) - model.fun(behind)) / 2e-5
        assert model.jac(x) @ v == pytest.approx(slope, rel=1e-5, abs=1e-7 * model.factor)
        error = (model.jac(ahead) - model.jac(behind)) / 2e-5 - model.hessp(x, v)
        assert np.abs(error * model.unit).max() < 1e-5 * model.factor
        least = model.fun(model.unit * model.answer)
        for step in 1e-3 * np.concatenate([np.eye(x.size), -np.eye(x.size)]):
            z = model.answer + step
            if (z[model.bounded] >= 0).all():
                assert not model.fun(model.unit * z) < least - 1e-12 * model.factor


@pytest.mark.parametrize("seed", [133, 343, 611])
def test_under_noise_a_saddle_in_a_variable_far_larger_than_its_size_is_no_success(seed):
    assert not ablation._on_hard_input(ablation._NoisyModel(seed), 5000).wrong


def test_a_row_that_is_lost_in_noise_verifies_nothing():
    model = ablation._NoisyModel(874)
    result = negcurv.minimize(model.fun, model.x0, jac=model.jac, bounds=model.bounds)
    assert model.fault(result) is None or result.second_order != "verified"
