import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdse as dse
from jaxdse.models.recorded_voltage import RecordedVoltage
from jaxdse.models.three_phase import (
    clarke,
    sequence_components,
    sequence_deviations,
    three_phase_model,
    three_phase_state,
)

A = np.exp(2j * np.pi / 3)
phasor = st.complex_numbers(max_magnitude=2)


@given(st.tuples(phasor, phasor, phasor))
def test_sequence_components_are_fortescues(phasors):
    found = sequence_components(three_phase_state(phasors, 59.5, 2400), 2400)
    positive, negative = np.array([[1, A, A**2], [1, A**2, A]]) @ phasors / 3
    assert found["vp"] * np.exp(1j * found["thetap"]) == pytest.approx(positive, abs=1e-12)
    assert (found["vn"], found["frequency"]) == pytest.approx((abs(negative), 59.5), abs=1e-12)


def test_the_model_draws_the_waves_on_uneven_samples():
    first, fifth = np.array([1, 1.2 * A**2, 0.8 * A]), np.array([0.1j, 0.05, -0.02])
    offsets = np.array([0.1, 0.0, -0.3])
    model = three_phase_model(np.eye(11), np.eye(2), harmonics=[5], dc=True)
    x = np.concatenate(
        [three_phase_state(first, 50, 1000), three_phase_state(fifth, 0, 1)[:4], clarke(offsets)]
    )
    steps = np.array([1, 0.5, 3.25, 1])
    for step, time in zip(steps, steps.cumsum() / 1000, strict=True):
        x, turn = model.f(x, {"steps": step}), np.exp(2j * np.pi * 50 * time)
        phases = np.sqrt(2) * (first * turn + fifth * turn**5).real + offsets
        np.testing.assert_allclose(model.h(x, None), clarke(phases), atol=1e-12)


def test_deviations_match_a_sample():
    rng = np.random.default_rng(0)
    x, factor = three_phase_state([1j, 0.7, -0.4], 50, 1000), 1e-3 * rng.normal(size=(5, 5))
    drawn = sequence_components(x + rng.normal(size=(40_000, 5)) @ factor.T, 1000)
    for name, sd in sequence_deviations(x, factor @ factor.T, 1000).items():
        np.testing.assert_allclose(sd, np.std(drawn[name]), rtol=0.02)


def test_no_voltage_has_an_unknown_angle_and_finite_gradients():
    x = np.zeros(5)
    deviations = sequence_deviations(x, np.eye(5), 1000)
    assert (deviations["vp"], deviations["thetap"]) == pytest.approx((0.5, np.pi / np.sqrt(3)))
    assert np.isfinite(jax.grad(lambda x: sum(sequence_components(x, 1000).values()))(x)).all()


def test_harmonics_that_would_alias_are_left_out():
    assert RecordedVoltage(60, 720).orders == (3, 5)
    assert len(RecordedVoltage(50, 6400).prior().mean) == 19


def test_refusals():
    with pytest.raises(dse.InputError, match="from 2 up"):
        three_phase_model(np.eye(9), np.eye(2), harmonics=[1])
    model = three_phase_model(np.eye(5), np.eye(2), harmonics=[3], dc=True)
    with pytest.raises(dse.InputError, match="11 states, not 5"):
        dse.run(dse.ekf(), model, dse.Gaussian(np.ones(5), np.eye(5)), np.ones((3, 2)))
