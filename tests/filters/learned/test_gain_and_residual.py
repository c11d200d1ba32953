from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdse as dse
from jaxdse import parts
from tests.filters.learned.test_robust import MODEL, PRIOR, F, H, Y


def with_random_outputs(gain):
    def outputs(gain):
        return gain.net.gain.output.weight, gain.net.root.output.weight

    random = np.random.default_rng(0)
    return eqx.tree_at(
        outputs, gain, replace_fn=lambda x: jnp.asarray(random.normal(0, 0.02, x.shape))
    )


def test_the_learned_gain_knows_neither_noise_and_coasts_through_a_gap():
    filter = dse.Filter(update=with_random_outputs(parts.LearnedGain([1, 2, 3], [1, 1, 2, 2])))
    out = dse.run(filter, MODEL, PRIOR, Y)
    other = dse.run(filter, dse.Model(MODEL.f, MODEL.h, 5 * np.eye(3), 9 * np.eye(4)), PRIOR, Y)
    assert out.status.ok
    assert_allclose(out.mean, other.mean, atol=1e-9)
    assert_allclose(out.cov, other.cov, atol=1e-9)
    assert_allclose(out.mean[30], F @ out.mean[29])
    assert np.linalg.eigvalsh(out.cov[30] - F @ out.cov[29] @ F.T).min() > 0


def test_an_untrained_gain_has_josephs_covariance():
    out = dse.run(dse.Filter(update=parts.LearnedGain(np.ones(3), np.ones(4))), MODEL, PRIOR, Y[:1])
    K = H.T @ np.linalg.inv(H @ H.T + np.eye(4))
    kept = (np.eye(3) - K @ H) @ F
    assert_allclose(out.mean[0], K @ Y[0])
    assert_allclose(out.cov[0], kept @ kept.T + 0.09 * np.eye(3), atol=1e-12)


def test_a_gain_for_another_size_is_refused():
    with pytest.raises(dse.InputError, match=r"\(2, 4\) states and channels"):
        dse.run(dse.Filter(update=parts.LearnedGain([1, 1], np.ones(4))), MODEL, PRIOR, Y)
    with pytest.raises(dse.InputError, match="positive"):
        parts.LearnedGain([1, 0], [1])


def test_a_residual_starts_at_zero_and_leaves_exact_states_alone():
    plain = dse.run(dse.ekf(), MODEL, PRIOR, Y)
    learning = dse.with_residual(MODEL, plain.mean, exact=[1])
    assert_allclose(dse.run(dse.ekf(), learning, PRIOR, Y).mean, plain.mean, atol=1e-12)
    moved = eqx.tree_at(lambda model: model.f.net.output.bias, learning, jnp.ones(3))
    added = moved.transition(jnp.ones(3), None) - MODEL.transition(jnp.ones(3), None)
    assert_array_equal(added != 0, [True, False, True])
    with pytest.raises(dse.InputError, match="from 0 to 2"):
        dse.with_residual(MODEL, plain.mean, exact=[3])
    with pytest.raises(dse.InputError, match="must begin with the axes"):
        dse.with_residual(MODEL, plain.mean, np.zeros(7))


@pytest.fixture
def learned(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "experiments")
    return __import__("learned", fromlist=["benchmarks", "wrong_machine"])


@pytest.mark.slow
def test_the_gain_learns_the_mixture_benchmark(learned):
    plain, trained, _ = learned.benchmarks.learned_gain(1000, steps=None).to_dict("records")
    assert plain["error [dB]"] == pytest.approx(-11.24, abs=0.1)
    assert trained["error [dB]"] < -12.0
    assert 0.8 < trained["NEES"] < 1.25


@pytest.mark.slow
def test_a_residual_halves_the_error_of_a_wrong_machine(learned):
    wrong = learned.wrong_machine
    training = wrong.records(8, wrong.TRAINING_FAULTS, 2, seed=0)
    test = wrong.records(8, wrong.TEST_FAULTS, 4, seed=1)
    assert wrong.compared("f", "all four", training, test, steps=None)["RMSE ratio"] < 0.5
