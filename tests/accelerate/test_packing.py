"""A live state can be copied, and can go through a user's own pickle."""

import copy
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdse as dse
from tests.reference import unit_model

# The pickles here are made by the test itself.
ELSEWHERE = """
import pickle, sys, jaxdse as dse
dse.configure(cores=1)
model = dse.Model(lambda x, u: x, lambda x, u: x, [[1.0]], [[1.0]])
print(dse.step(dse.ekf(), model, pickle.load(sys.stdin.buffer), [1.0])[0].mean[0])
"""


def after_one_step(filter):
    model, prior = unit_model()
    return model, *dse.step(filter, model, dse.init(filter, model, prior), np.ones(1))


@pytest.mark.parametrize(
    "copied",
    [
        copy.copy,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: pickle.loads(pickle.dumps(x, protocol=0)),
    ],
)
def test_a_copy_steps_on(copied):
    model, state, info = after_one_step(dse.ekf())
    assert dse.step(dse.ekf(), model, copied(state), np.ones(1))[0].mean == pytest.approx(7 / 8)
    assert jax.tree.structure(copied(state)) == jax.tree.structure(state)
    assert copied(info).innovation == 1


def test_a_copy_keeps_what_a_filter_has_learnt():
    model, state, _ = after_one_step(dse.ahekf())
    copied = pickle.loads(pickle.dumps(state))
    ours, theirs = (dse.step(dse.ahekf(), model, x, np.ones(1))[0] for x in (copied, state))
    np.testing.assert_array_equal(ours.vector, theirs.vector)


@pytest.mark.slow
def test_a_state_steps_on_in_another_process():
    stored = pickle.dumps(after_one_step(dse.ekf())[1])
    mean = subprocess.check_output([sys.executable, "-c", ELSEWHERE], input=stored, timeout=300)
    assert float(mean) == pytest.approx(7 / 8)
