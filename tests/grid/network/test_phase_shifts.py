"""The power flow behind transformers that turn the phase, and on the low-voltage branch."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.verification import phasors
from jaxdse import Notice
from jaxdse.grid import Branch, Bus, Case, bundled, power_flow

pytestmark = pytest.mark.filterwarnings("error::jaxdse.Notice")
ANGLES = st.sampled_from(range(-360, 361, 30)) | st.floats(-360, 360)


def roots(z, load, source=1.0):
    """The high and the low voltage of a load (pu) behind an impedance."""
    drop = z * np.conj(load)
    middle = source**2 / 2 - drop.real
    magnitudes = np.sqrt(middle + np.array([1, -1]) * np.sqrt(middle**2 - abs(drop) ** 2))
    return source * magnitudes**2 / (magnitudes**2 + drop)


@given(ANGLES, ANGLES)
def test_a_feeder_has_its_voltages_at_every_shift(shift, reference):
    buses = Bus(1, "slack", angle=reference), Bus(2), Bus(3, pd=40, qd=15)
    branches = Branch(1, 2, r=0.005, x=0.1, shift=shift), Branch(2, 3, r=0.02, x=0.06)
    point = power_flow(Case("feeder", buses, branches, ()))
    np.testing.assert_allclose(point.v, [1, 0.9806, 0.9627], atol=5e-5)
    expected = roots(0.025 + 0.16j, 0.4 + 0.15j)[0] * np.exp(1j * np.radians(reference - shift))
    assert phasors(point)[2] == pytest.approx(expected, abs=1e-8)


@given(st.lists(ANGLES, min_size=13, max_size=13), st.booleans(), st.floats(-25, 25))
def test_a_mesh_of_many_levels_is_only_turned_by_its_vector_groups(turns, is_flat, shifter):
    # Turning each bus by any angle, and each branch by the difference, is a change of variables.
    # One branch also has a true phase shifter, so that the shifts round its loops do not cancel.
    case, turns = bundled("ieee14"), np.array([0, *turns])
    branches = [dataclasses.replace(case.branches[0], shift=shifter / 2), *case.branches[1:]]
    branches[9] = dataclasses.replace(branches[9], shift=shifter)
    plain = dataclasses.replace(case, branches=tuple(branches))
    branches = [
        dataclasses.replace(b, shift=(b.shift + turns[start] - turns[end] + 180) % 360 - 180)
        for b, start, end in zip(plain.branches, *case.ends(), strict=True)
    ]
    buses = [dataclasses.replace(bus, angle=0.0) if is_flat else bus for bus in case.buses]
    turned = dataclasses.replace(case, buses=tuple(buses), branches=tuple(branches))
    expected = phasors(power_flow(plain)) * np.exp(1j * np.radians(turns))
    np.testing.assert_allclose(phasors(power_flow(turned)), expected, atol=1e-8)


def test_each_island_starts_from_its_own_slack():
    buses = Bus(1, "slack"), Bus(2, pd=40), Bus(3, "slack", angle=170), Bus(4, pd=40)
    branches = Branch(1, 2, x=0.2, shift=150), Branch(4, 3, x=0.2, shift=-30)
    expected = roots(0.2j, 0.4)[0] * np.exp(1j * np.radians([-150, 140]))
    point = power_flow(Case("two", buses, branches, ()))
    np.testing.assert_allclose(phasors(point)[1::2], expected, atol=1e-9)


def two_feeders(voltages, load, shunt=0.0):
    loads = [
        Bus(k, v=abs(v), angle=np.angle(v, deg=True), pd=100 * load, bs=100 * shunt)
        for k, v in enumerate(voltages, 2)
    ]
    return Case("two", (Bus(1, "slack"), *loads), (Branch(1, 2, x=0.2), Branch(1, 3, x=0.2)), ())


@pytest.mark.parametrize("branches", [[1, 0], [1, 1]])
@pytest.mark.parametrize(("load", "shunt"), [(0.5, 0), (2.45, 0), (3.5, 1.5)])
def test_a_stored_low_voltage_solution_is_kept_with_a_notice(branches, load, shunt):
    gain = 1 / (1 - 0.2 * shunt)  # with the shunt, even the low solution is above 0.9 pu
    voltages = roots(0.2j * gain, load, gain)[branches]
    with pytest.warns(Notice, match="low-voltage branch"):
        point = power_flow(two_feeders(voltages, load, shunt))
    np.testing.assert_allclose(phasors(point)[1:], voltages, atol=1e-8)


@pytest.mark.parametrize("branches", [[0, 0], [1, 0], [1, 1]])
@pytest.mark.parametrize("load", [0.5, 2.45])
def test_a_guess_that_is_only_near_the_low_branch_gives_the_high_one(branches, load):
    voltages = roots(0.2j, load)
    point = power_flow(two_feeders(0.95 * voltages[branches], load))
    np.testing.assert_allclose(phasors(point)[1:], voltages[0], atol=1e-8)
