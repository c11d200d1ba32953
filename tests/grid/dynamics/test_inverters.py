"""An inverter plant on a network: at rest, through faults, and under gradients."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxdse import InputError
from jaxdse.grid import (
    ConstantPower,
    Fault,
    LoadStep,
    PowerStep,
    UnitTrip,
    VoltageStep,
    bus_admittance,
    simulate,
)
from jaxdse.io import load_case

# A hydro unit at bus 1, a load at bus 2, and a plant of 100 MVA at bus 4 that meters bus 3.
CASE = load_case(Path(__file__).parents[2] / "samples" / "case_format_3.toml")
IMAX = 1.1


def run(case, event):
    """Every event starts and ends between frames, so that all runs share their compiled code."""
    return simulate(case, [event], duration=12, rate=50)


def currents(found):
    """The plant's active and reactive currents."""
    return np.asarray(found["p_4"] / found["v_4"]), np.asarray(found["q_4"] / found["v_4"])


@pytest.mark.slow
def test_a_plant_stays_at_rest():
    found = run(CASE, LoadStep(2, 0, 0.51, 0.71))
    np.testing.assert_allclose(found.states - found.states[0], 0, atol=1e-8)
    np.testing.assert_allclose([found["p_4"][-1], found["v_4"][-1]], [0.7, 1.02], atol=1e-8)


@pytest.mark.parametrize("PQFlag", [0, 1])
def test_in_a_dip_the_current_that_has_priority_is_served_first(PQFlag):
    case = CASE.with_device(4, "electrical", PQFlag=PQFlag).with_device(4, "converter", Lvpnt1=0.4)
    found = run(case, Fault(2, 0.51, 0.71, 0.055 + 0.025 * PQFlag))
    (ip, iq), v = currents(found), float(found["v_4"][35])
    assert 0.45 < v < 0.7
    assert np.hypot(ip[35], iq[35]) == pytest.approx(IMAX, abs=0.02)
    if PQFlag:
        assert ip[35] == pytest.approx(min(0.7 / v, IMAX), abs=0.02)
    else:
        assert iq[35] == pytest.approx(iq[0] + 2 * (1.02 - v - 0.05), abs=0.03)


@pytest.mark.parametrize("bus", [3, 4])
def test_a_plant_rides_through_a_bolted_fault_beside_it(bus):
    found = run(CASE, Fault(bus, 0.51, 0.61))
    current = np.hypot(found["ir_4"], found["ii_4"])
    assert found["v_4"][30] < 0.1 and abs(found["p_4"][30]) < 0.02
    assert current[30] == pytest.approx(IMAX, abs=0.02)
    assert current.max() < IMAX + 0.02
    assert abs(found["p_4"][-1] - 0.7) < 0.03 and abs(found["v_4"][-1] - 1.02) < 0.01
    delivered = np.asarray(found.bus_voltage) @ bus_admittance(CASE)[3]
    np.testing.assert_allclose(delivered[31:], (found["ir_4"] + 1j * found["ii_4"])[31:], atol=1e-8)


def test_the_plant_control_holds_its_meter_at_its_references():
    case = CASE.with_device(4, "plant", Kc=0, Ddn=0, Dup=0, Ki=20)
    raised = np.abs(run(case, VoltageStep(4, 0.01, 0.51, 20.01)).bus_voltage[:, 2])
    assert raised[-1] - raised[0] == pytest.approx(0.01, abs=3e-4)
    voltage = np.asarray(run(case, PowerStep(4, 0.05, 0.51, 20.01)).bus_voltage)
    metered = (voltage[:, 3] * ((voltage[:, 3] - voltage[:, 2]) / (0.002 + 0.08j)).conj()).real
    assert metered[-1] - metered[0] == pytest.approx(0.05, abs=1e-4)


def test_a_plant_answers_a_low_frequency_with_its_droop():
    case = CASE.with_device(4, "plant", Kig=8)
    found = run(case, LoadStep(2, 8, 0.51, 20.01))
    slip = np.asarray(found["omega_1"]) - 1
    k = slip.argmin()
    assert slip[k] < -1e-3
    assert found["p_4"][k] - 0.7 == pytest.approx(20 * (-slip[k] - 0.0003), rel=0.03)


@pytest.mark.slow
def test_a_tripped_plant_delivers_nothing_and_stands_still():
    found = simulate(CASE, [UnitTrip(4, 0.11)], duration=0.5, rate=10)
    assert found.inverters.online[:, 0].tolist() == [True] * 2 + [False] * 4
    np.testing.assert_allclose(found["p_4"], [0.7] * 2 + [0] * 4, atol=1e-9)
    np.testing.assert_allclose(found.bus_voltage[2:, 3], found.bus_voltage[2:, 2], atol=1e-9)
    own = np.asarray(found.states)[:, [name.endswith("_4") for name in found.names]]
    np.testing.assert_allclose(own - own[0], 0, atol=1e-9)


@pytest.mark.slow
def test_a_held_source_keeps_its_power_until_the_voltage_is_low():
    machine, plant = CASE.generators
    held = dataclasses.replace(plant.bare(), converter=ConstantPower(mva=100, frequency=60))
    case = dataclasses.replace(CASE, generators=(machine, held))
    events = [LoadStep(2, 50, 0.15, q=50), Fault(3, 0.35, 0.45)]
    found = simulate(case, events, duration=0.5, rate=10)
    power = np.asarray(found["p_4"] + 1j * found["q_4"])
    assert found["v_4"][2] < 1.0 and abs(power[4]) < 1e-6
    np.testing.assert_allclose(np.delete(power, 4), power[0], atol=1e-9)


@pytest.mark.slow
def test_gradients_through_a_plant_in_a_dip_match_finite_differences():
    given = {
        "converter": {"Tg": 0.02, "Lvpnt1": 0.8},
        "electrical": {"Kqv": 2.0, "Imax": 1.1},
        "plant": {"Kp": 1.0, "Dup": 20.0},
        "machine": {"H": 5.0},
    }
    values, tree = jax.tree.flatten(given)

    @jax.jit
    @jax.value_and_grad
    def outcome(values):
        case = CASE
        for role, changes in jax.tree.unflatten(tree, values).items():
            case = case.with_device(1 if role == "machine" else 4, role, **changes)
        events = [Fault(2, 0.11, 0.31, 0.04), LoadStep(2, 80, 0.31)]
        found = simulate(case, events, duration=1.5, rate=50)
        return (found["p_4"] ** 2 + found["q_4"] ** 2).mean()

    values = np.array(values)
    steps = np.diag(1e-5 * values)
    slopes = [(outcome(values + h)[0] - outcome(values - h)[0]) / (2 * h.sum()) for h in steps]
    print(outcome(values)[1], outcome(values)[1] / np.array(slopes) - 1)
    assert np.abs(slopes).min() > 1e-6
    np.testing.assert_allclose(outcome(values)[1], slopes, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"electrical": None}, "no electrical control to act through"),
        ({"converter": None}, "a control but no converter"),
        ({"machine": CASE.machines["1"]}, "both a machine and a converter"),
        ({"meter_bus": 9}, "no bus 9 for its meter"),
        ({"meter_branch": "4-1"}, "no branch 4-1"),
        ({"turbine": "steam"}, "not one of torque, power"),
    ],
)
def test_impossible_plants_are_refused(change, message):
    machine, plant = CASE.generators
    with pytest.raises(InputError, match=message):
        dataclasses.replace(CASE, generators=(machine, dataclasses.replace(plant, **change)))


def test_inverters_alone_are_refused():
    machine, plant = CASE.generators
    with pytest.raises(InputError, match="only inverters"):
        simulate(dataclasses.replace(CASE, generators=(machine.bare(), plant)))
