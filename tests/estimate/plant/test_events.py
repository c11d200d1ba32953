"""What is found in a record before any model runs."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdse import InputError
from jaxdse.estimate.plant.events import MAX_FRAMES, event_of
from jaxdse.estimate.plant.signals import bends
from jaxdse.estimate.plant.verdict import objection
from tests import plant_records
from tests.generator_records import cut, measured

PLANT = plant_records.kundur()


def swinging(instant=2.01, noise=1e-3, seed=0, seconds=15, rate=30.0, hertz=0.0):
    """At rest, and from the instant on, lower and swinging."""
    time = np.arange(round(seconds * rate) + 1) / rate
    after = np.maximum(time - instant, 0)
    swing, step = np.exp(-after / 4) * np.sin(5 * after), time > instant
    angle = 0.05 * swing + 2 * np.pi * hertz * time
    signals = 1 - 0.04 * step, angle, 0.8 + 0.1 * swing, 0.1 + 0.1 * step
    return measured(*signals, rate, noise, seed)


@given(st.floats(1.2, 10), st.sampled_from([4e-4, 1e-3, 3e-3]), st.integers(0, 999))
def test_the_switching_and_the_noise_are_found(instant, noise, seed):
    event = event_of(swinging(instant, noise, seed), PLANT, "")
    (found,) = event.switchings
    assert 0 <= found - instant <= 1 / 30 + 1e-9
    assert event.noise[:4] == pytest.approx([noise] * 4, rel=0.25)
    assert event.noise.from_phasors


@pytest.mark.parametrize(
    ("name", "instants"),
    {"fault": [1.005, 1.088], "line_trip": [1.011], "confirm": [1.027, 1.094]}.items(),
)
def test_the_switchings_of_andes_records(data, name, instants):
    found = np.array(event_of(plant_records.kundur_record(data, name), PLANT, "").switchings)
    assert {*np.ceil(np.array(instants) * 30)} <= {*np.round(found * 30)}
    assert found.max() < max(instants) + 0.1


@given(st.floats(-0.01, 0.01), st.integers(8, 40), st.integers(8, 40))
def test_a_parabolas_bend_is_found_past_a_jump_and_a_gap(bend, switched, lost):
    frames, jumps = np.arange(50.0), np.zeros((50, 4))
    voltage = np.column_stack([1 + 0 * frames, bend * frames**2 / 2])
    voltage[switched:] -= 0.3
    jumps[switched], voltage[lost] = -0.3, np.nan
    found = bends(voltage, jumps)
    is_near = (abs(frames - switched) < 5) | (abs(frames - lost) < 5) | (frames == 0)
    np.testing.assert_allclose(found[~is_near] - [0, bend], 0, atol=1e-12)
    assert not found[[switched, lost, lost + 1]].any()
    assert abs(found).max() <= abs(bend) + 1e-12


def test_a_start_off_nominal_frequency():
    slip = event_of(swinging(hertz=-0.12), PLANT, "").frames.start.flow.slip
    assert slip == pytest.approx(-0.002, abs=1e-5)


def test_a_spike_is_no_switching():
    record = swinging()
    record.v[200] += 0.2
    event = event_of(record, PLANT, "")
    assert len(event.switchings) == 1
    assert np.isnan(event.frames.y[200]).all()


def test_a_long_record_is_cut_around_its_disturbance():
    event = event_of(swinging(400.0, seconds=600, rate=60.0), PLANT, "")
    assert len(event.time) <= MAX_FRAMES
    assert 395 < event.time[0] < 399
    assert "is used" in event.account[-1]


@pytest.mark.parametrize(("gap", "last"), [(1.9, 15), (2.1, 8)])
def test_a_short_gap_is_bridged_and_a_long_one_ends_the_event(gap, last):
    record = cut(swinging(), lost=slice(241, 240 + round(30 * gap)))
    assert event_of(record, PLANT, "").time[-1] == pytest.approx(last)


def test_frames_that_share_their_noise_are_thinned():
    record = swinging(rate=120.0)
    blurred = {
        name: np.convolve(np.pad(getattr(record, name), 2, "edge"), [1, 2, 3, 2, 1], "valid") / 9
        for name in ("v", "angle", "p", "q")
    }
    assert len(event_of(record, PLANT, "").time) == 1801
    assert len(event_of(dataclasses.replace(record, **blurred), PLANT, "").time) <= 901


def test_a_record_that_starts_with_its_event_is_refused():
    with pytest.raises(InputError, match="from a second before the event"):
        event_of(swinging(0.05), PLANT, "late.csv")


@pytest.mark.parametrize(
    ("factor", "offset", "span", "words"),
    [
        (1.1, 0, slice(None), None),
        (1.4, 0, slice(None), "times the variance"),
        (2.7, 0, slice(300, 315), "too large around 10"),
        (1, 1.2, slice(300, 330), "one side around 10"),
    ],
)
def test_the_objections_to_innovations(factor, offset, span, words):
    whitened = np.random.default_rng(0).standard_normal((450, 2))
    whitened[span] = factor * whitened[span] + [offset, 0]
    found = objection(np.arange(450) / 30, whitened)
    assert words in found if words else found is None
