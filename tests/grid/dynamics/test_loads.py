"""Loads of any mix, steps of load and trips of units, against circuits that are solved by hand."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxdse import InputError
from jaxdse.grid import (
    Branch,
    Bus,
    Case,
    Classical,
    Fault,
    Generator,
    LoadStep,
    UnitTrip,
    bus_admittance,
    simulate,
)
from jaxdse.grid.devices.loads import Mix

SOURCE, LINE, LOAD, MORE = 0.05, 0.15, 0.8 + 0.3j, 0.4 + 0.1j
# An infinite bus and a machine feed one load.
FEEDER = Case(
    "feeder",
    (Bus(1, "slack", v=1.05), Bus(2, pd=80, qd=30), Bus(3, "pv", v=1.0)),
    (Branch(1, 2, x=LINE), Branch(3, 2, x=0.2)),
    (
        Generator(1, machine=Classical(mva=100, frequency=60, H=np.inf, Xd1=SOURCE)),
        Generator(3, p=30, machine=Classical(mva=50, frequency=60, H=3, D=2, Xd1=0.3)),
    ),
)
EVENTS = [UnitTrip(3, 0.15), LoadStep(2, 40, 0.25, 0.35, q=10)]
MIXES = [((0, 0, 1),) * 2, ((0, 1, 0),) * 2, ((20, 30, 50), (0.6, 0.5, -0.1)), ((1, 0, 0),) * 2]


def run(case, events=EVENTS):
    return simulate(case, events, duration=0.5, rate=10)


def drawn(load, v, first_v, active, reactive):
    powers = (v / first_v) ** np.array([2, 1, 0])
    shares = (np.array(mix) / sum(mix) @ powers for mix in (active, reactive))
    return complex(*np.array([load.real, load.imag]) * list(shares))


@pytest.mark.parametrize(("active", "reactive"), MIXES)
def test_a_load_behind_a_reactance_has_the_voltage_of_the_closed_form(active, reactive):
    found = run(FEEDER.with_loads(active, reactive))
    v, emf = np.abs(found.bus_voltage[:, 1]), float(found.efd[0, 0])

    def alone(load):
        def excess(x):
            power = drawn(load, x, v[0], active, reactive)
            return abs(x + 1j * (SOURCE + LINE) * power.conjugate() / x) - emf

        return brentq(excess, 0.7, 1.2, xtol=1e-13)

    expected = [v[0], alone(LOAD), alone(LOAD + MORE), alone(LOAD)]
    np.testing.assert_allclose(v[1:5], expected, atol=1e-9)
    assert expected[2] < expected[1] - 0.02
    power = drawn(LOAD + MORE, v[3], v[0], active, reactive)
    assert found["p_1"][3] == pytest.approx(power.real, abs=1e-9)


def test_a_tripped_machine_delivers_nothing_and_stands_still():
    found = run(FEEDER.with_loads((0, 0, 1)))
    assert found.online.tolist() == [[True, True]] * 2 + [[True, False]] * 4
    np.testing.assert_allclose(found["p_3"], [0.6, 0.6, 0, 0, 0, 0], atol=1e-9)
    np.testing.assert_allclose(found.states - found.states[0], 0, atol=1e-9)


def test_the_bus_voltages_meet_the_currents_of_the_machines_and_of_the_load():
    events = [LoadStep(2, 40, 0.05, q=10), LoadStep(2, 0, 0.25, 0.35)]
    found = run(FEEDER.with_loads((0, 0, 1)), [*events, UnitTrip(3, 0.35)])
    voltage = np.asarray(found.bus_voltage)
    current = voltage @ bus_admittance(FEEDER).T
    assert np.ptp(found["omega_3"]) > 1e-4
    np.testing.assert_allclose(
        current[:, [0, 2]], (found.ir + 1j * found.ii) * np.array([1, 0.5]), atol=1e-9
    )
    np.testing.assert_allclose(-(voltage * current.conj())[1:, 1], LOAD + MORE, atol=1e-9)


@pytest.mark.parametrize("reactance", [0.0, 0.02, 0.1, 0.2])
def test_a_load_of_constant_power_gives_way_in_a_fault_and_comes_back(reactance):
    events = [UnitTrip(3, 0.15), Fault(2, 0.25, 0.35, reactance)]
    found = run(FEEDER.with_loads((0, 0, 1)), events)
    v = np.abs(found.bus_voltage[:, 1])
    share = 2 * (v[3] / 0.7) ** 2 if v[3] < 0.35 else 1 - 2 * (1 - v[3] / 0.7) ** 2
    assert v[3] < 0.7
    assert found["p_1"][3] == pytest.approx(0.8 * share, abs=1e-8)
    assert v[4] == pytest.approx(v[2], abs=1e-9)


def test_the_curves_of_a_load_have_no_jump_or_corner_and_end_as_an_impedance():
    v = np.linspace(0, 1.3, 2601)
    for mix, exponent, lowest in [(Mix(0, 1), 0, 0.7), (Mix(1, 0), 1, 0.5)]:
        admittance = np.asarray(jax.jit(mix.admittance)(v, 1.0))
        power = admittance * v**2
        np.testing.assert_allclose(power[v >= lowest], v[v >= lowest] ** exponent)
        assert np.abs(np.diff(power, 2)).max() < 3e-6
        assert np.diff(power).min() > -1e-12 and admittance.max() < 5


@pytest.mark.slow
def test_gradients_through_a_load_of_constant_power_match_finite_differences():
    case = FEEDER.with_loads((0, 0, 1))

    def outcome(values):
        events = [LoadStep(2, values[0], 0.05), Fault(2, 0.25, 0.35, 0.1)]
        found = run(case.with_machine(3, Xd1=values[1]), events)
        return found["delta_3"][-1] + abs(found.bus_voltage[:, 1]).sum()

    values, both = np.array([40.0, 0.3]), jax.jit(jax.value_and_grad(outcome))
    slopes = [
        (both(values + h)[0] - both(values - h)[0]) / (2 * h.sum()) for h in np.diag(values * 1e-4)
    ]
    print(both(values)[1] / np.array(slopes) - 1)
    np.testing.assert_allclose(both(values)[1], slopes, rtol=1e-5)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([UnitTrip(2, 0.1)], "Unknown machine of feeder '2'"),
        ([UnitTrip(1, 0.1), UnitTrip(3, 0.2)], "every machine is tripped"),
        ([LoadStep(7, 10, 0.1)], "has no bus 7"),
    ],
)
def test_impossible_events_are_refused(events, message):
    with pytest.raises(InputError, match=message):
        run(FEEDER, events)


@pytest.mark.parametrize("shares", [(1, 1, 1), (0.5, 0.5), (0, 0, np.nan), (0, 0, 0)])
def test_shares_that_are_no_mix_are_refused(shares):
    with pytest.raises(InputError, match="three shares"):
        FEEDER.with_loads(shares)


def test_each_bus_may_have_its_own_mix():
    buses = (FEEDER.buses[0], dataclasses.replace(FEEDER.buses[1], pd_power=1.0), FEEDER.buses[2])
    expected = run(FEEDER.with_loads((0, 0, 1), (1, 0, 0)))
    found = run(dataclasses.replace(FEEDER, buses=buses))
    np.testing.assert_array_equal(found.bus_voltage, expected.bus_voltage)
