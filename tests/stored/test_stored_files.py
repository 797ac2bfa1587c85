"""Files written by version 0.3.0 open whole, and what they hold is put to use."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from stored.problems import MEMORIES, N, chain, complex_matrix

import negcurv

HERE = Path(__file__).parent
FIELDS = (
    "x fun jac gnorm nit nfev njev nhev nhev_check ncg curvature_found curvature_used success"
    " status message second_order inconclusive_cause history hess_inv"
)


def unpickle(name):
    return pickle.loads((HERE / name).read_bytes())


def cost(result):
    return result.njev + result.nhev - result.nhev_check


@pytest.mark.parametrize(("name", "extra"), [("flat", "active_mask"), ("complex", "allvecs")])
def test_a_result_has_every_field_and_can_be_stored_again(name, extra):
    result = pickle.loads(pickle.dumps(unpickle("results.pkl")[name]))
    assert set(result) >= {*FIELDS.split(), extra}
    assert result.status is negcurv.Status.SUCCESS and result.second_order == "verified"
    assert len(result.history) == result.nit + 1 and result.history["fun"][-1] == result.fun
    assert "hess_inv" in repr(result)
    with pytest.raises(RuntimeError, match="was pickled"):
        result.hess_inv.diagonal()
    with pytest.raises(RuntimeError, match="was pickled"):
        negcurv.smallest_eigenpairs(result)


def test_a_result_holds_the_values_that_it_was_stored_with():
    flat, matrix = unpickle("results.pkl").values()
    assert (flat.nit, flat.nfev, flat.njev, flat.nhev) == (10, 12, 12, 22)
    assert np.flatnonzero(flat.active_mask).tolist() == [19, 25, 26]
    assert flat.hess_inv.shape == (N, N) and matrix.hess_inv.shape == (8, 8)
    assert chain(x0=flat.x, bounds=[(None, 4.0)] * N).fun == pytest.approx(flat.fun, rel=1e-9)
    np.testing.assert_allclose(matrix.x, complex_matrix().x, atol=1e-6)


@pytest.mark.parametrize("name", MEMORIES)
def test_a_warm_start_saves_work(name):
    stored, options = unpickle(f"warm-{name}.pkl"), MEMORIES[name]
    warm = pickle.loads(pickle.dumps(stored["warm"]))
    assert isinstance(warm, negcurv.WarmStart) and repr(warm) == f"<WarmStart for n = {N}>"
    cold = chain(1.02, stored["x"], **options)
    result = chain(1.02, stored["x"], warm_start=warm, **options)
    assert result.second_order == "verified" and result.fun == pytest.approx(cold.fun, rel=1e-7)
    assert cost(result) < cost(cold)
    assert chain(1.04, result.x, warm_start=warm, **options).second_order == "verified"


@pytest.mark.parametrize("name", MEMORIES)
def test_a_checkpoint_goes_on_with_what_it_had_learnt(name, tmp_path):
    path, options = shutil.copy(HERE / f"checkpoint-{name}.npz", tmp_path), MEMORIES[name]
    with np.load(path) as file:
        saved = file["x"]
    cold = chain(x0=saved, **options)
    result = chain(checkpoint=path, return_all=True, **options)
    assert np.array_equal(result.allvecs[0], saved)
    assert result.second_order == "verified" and result.fun == pytest.approx(cold.fun, rel=1e-7)
    assert cost(result) < cost(cold)
