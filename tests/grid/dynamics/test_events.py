import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdse import InputError
from jaxdse.grid import Fault, TorqueStep, Trip, bundled
from jaxdse.grid.dynamics.events import schedule, stages


@given(st.lists(st.integers(0, 1200), max_size=8, unique=True), st.integers(1, 4))
def test_steps_fill_each_interval_and_every_stage_lasts_its_time(milliseconds, steps):
    time, starts = np.arange(31) / 30, np.sort(milliseconds) / 1000
    plan = schedule(time, [TorqueStep(1, 0.1, start) for start in starts], steps)
    np.testing.assert_allclose(plan.dt.sum(axis=1), 1 / 30)
    lasted = np.bincount(plan.stage.ravel(), plan.dt.ravel(), len(starts) + 1)
    np.testing.assert_allclose(lasted, np.diff([0, *np.minimum(starts, 1), 1]), atol=1e-12)
    assert (plan.dt > 0).all()
    assert (np.diff(plan.stage.ravel()) >= 0).all()


def test_a_frame_on_an_event_shows_what_follows_it():
    events = [Fault(8, 0.3, 0.35), Trip(8, 9, 0.35)]
    assert stages(events) == [[], events[:1], events[1:]]
    assert schedule(np.arange(5) * 0.1, events, 2).frame_stage.tolist() == [0, 0, 0, 1, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fault(1, 2.0, 1.0), "end after it starts"),
        (lambda: Fault(1, -1.0, 1.0), "0 s or later"),
        (lambda: Fault(1, 1.0, 2.0, -0.1), "reactance"),
        (lambda: TorqueStep(1, np.inf, 1.0), "size"),
        (lambda: Trip(1, 9, 1.0).branch(bundled("wscc9")), "no branch 1-9"),
        (lambda: Trip(18, 4, 1.0).branch(bundled("ieee57")), "circuits of branch 18-4: 1, 2"),
    ],
)
def test_impossible_events_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
