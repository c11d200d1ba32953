"""Remote regulation and reactive limits."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import verification
from experiments.verification import PYPOWER_CASES, against_pypower, pypower_case
from jaxdse import InputError
from jaxdse.grid import Branch, Bus, Case, Generator, PowerFlow, bundled, power_flow
from jaxdse.grid.network.power_flow import generation
from jaxdse.io.cases import load_case

RAW = Path(__file__).parents[2] / "samples" / "regulated.raw"


def changed(case, table, changes):
    """The case with other values in some rows of a table, which are given by position."""
    rows = [
        dataclasses.replace(r, **changes.get(k, {})) for k, r in enumerate(getattr(case, table))
    ]
    return dataclasses.replace(case, **{table: tuple(rows)})


def mvar(case):
    return generation(case, power_flow(case)).imag * case.mva


def assert_solves_its_schedule(case):
    """Each plant holds its set-point with its share, or is at the limit that keeps it from that."""
    point, q = power_flow(case), mvar(case)
    low, high = np.array([(g.q_min, g.q_max) for g in case.generators]).T
    assert (low - 1e-4 <= q).all() and (q <= high + 1e-4).all()
    levels = {}
    for bus in (bus for bus in case.buses if bus.type != "pq"):
        own, target = [g.bus == bus.number for g in case.generators], bus.regulates or bus.number
        error = point.v[case.index(target)] - case.buses[case.index(target)].v
        can_rise, can_fall = (q < high - 1e-4)[own].any(), (q > low + 1e-4)[own].any()
        assert not (can_rise and error < -1e-6) and not (can_fall and error > 1e-6)
        levels.setdefault(target, []).append((q[own].sum() / bus.share, can_rise, can_fall))
    for plants in levels.values():
        rising = [level for level, can_rise, _ in plants if can_rise]
        falling = [level for level, _, can_fall in plants if can_fall]
        assert max(falling, default=-np.inf) <= min(rising, default=np.inf) + 1e-5


def test_plants_hold_a_remote_bus_in_their_shares():
    case = load_case(RAW)
    point, q = power_flow(case), mvar(case)
    assert point.v[3] == pytest.approx(1.03, abs=1e-10)
    assert q[1] + q[2] == pytest.approx(3 * q[3])
    # Held at the voltages that this needs, the plants give the same solution without regulation.
    local = changed(case, "buses", {k: {"regulates": 0, "v": float(point.v[k])} for k in (1, 2)})
    np.testing.assert_allclose(power_flow(local).v, point.v, atol=1e-10)


def test_a_plant_at_its_limit_leaves_the_rest_to_its_fellow():
    case = load_case(RAW, reactive_limits=True)
    assert power_flow(case).v[3] == pytest.approx(1.03, abs=1e-10)
    np.testing.assert_allclose(mvar(case)[1:3], [6, 20])
    assert_solves_its_schedule(case)


def test_a_unit_at_its_limit_leaves_the_rest_to_the_others_on_its_bus():
    case = changed(load_case(RAW, reactive_limits=True), "generators", {2: {"q_max": 50.0}})
    total = mvar(load_case(RAW))[1:3].sum()
    np.testing.assert_allclose(mvar(case)[1:3], [6, total - 6])


@pytest.mark.parametrize(("v_set", "q"), [(0.7, [-6, -10, -20]), (3.0, [6, 20, 60])])
def test_a_set_point_out_of_any_reach_leaves_the_plants_at_their_limits(v_set, q):
    case = changed(load_case(RAW, reactive_limits=True), "buses", {3: {"v": v_set}})
    np.testing.assert_allclose(mvar(case)[1:], q)


@given(st.integers(0, 2**32))
@settings(max_examples=30)
def test_any_limits_and_set_points_are_met(seed):
    random, case = np.random.default_rng(seed), load_case("ieee14", reactive_limits=True)
    limits = {
        k: {"q_min": -random.uniform(0, 30), "q_max": random.uniform(0, 40)} for k in range(5)
    }
    limits[int(random.integers(2))] = {"q_min": -300.0, "q_max": 300.0}
    limits[int(random.integers(2, 5))] = {"q_min": 5.0, "q_max": 5.0}
    buses = {k: {"v": random.uniform(1.0, 1.08)} for k in (0, 1, 2, 5, 7, 8)}
    for k in (5, 7):
        buses[k] |= {"regulates": 9, "share": random.uniform(10, 100)}
    assert_solves_its_schedule(changed(changed(case, "generators", limits), "buses", buses))


def test_a_slack_at_its_limit_keeps_the_angle_and_the_balance_and_lets_its_voltage_go():
    case = load_case("ieee14", reactive_limits=True)
    point, q = power_flow(case), mvar(case)
    assert (q[0], point.theta[0]) == (pytest.approx(0, abs=1e-7), 0)
    assert point.v[0] > 1.061
    # PYPOWER, with bus 1 as a fixed injection and bus 2 as the slack, must find bus 2's 40 MW.
    ppc = pypower_case("case14")
    ppc["bus"][:2, 1], ppc["bus"][1, 8] = (1, 3), np.degrees(point.theta[1])
    ppc["gen"][0, 1:3] = 100 * point.p[0], 0
    assert against_pypower(case, ppc) < 1e-8


def test_limits_that_leave_no_plant_to_hold_the_voltage_are_refused():
    buses, unit = (Bus(1, "slack"), Bus(2, pd=50, qd=30)), Generator(1, q_min=-10, q_max=10)
    case = Case("weak", buses, (Branch(1, 2, x=0.1),), (unit,), reactive_limits=True)
    with pytest.raises(InputError, match="within the generators' reactive limits"):
        power_flow(case)


@pytest.mark.parametrize(
    ("table", "changes", "message"),
    [
        ("buses", {1: {"regulates": 9}}, "no bus 9 for it to regulate"),
        ("buses", {4: {"regulates": 4}}, "only a pv bus"),
        ("buses", {1: {"share": 0.0}}, "share is 0"),
        ("generators", {1: {"q_min": 7.0}}, "q_min is 7, but cannot exceed q_max"),
        ("generators", {1: {"q_max": -np.inf}}, "q_max is -inf"),
    ],
)
def test_impossible_regulation_is_refused(table, changes, message):
    with pytest.raises(InputError, match=message):
        changed(load_case(RAW, reactive_limits=True), table, changes)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [False, True])
def test_derivatives_allow_for_regulation(limits):
    flow = PowerFlow.of(load_case(RAW, reactive_limits=limits))

    def state(power):
        point = flow.solve(power[:5], power[5:])
        return jnp.concatenate([point.theta, point.v])

    power = jnp.concatenate([flow.p, flow.q])
    J = flow.sensitivities(flow.solve())
    np.testing.assert_allclose(jax.jit(jax.jacrev(state))(power), J, atol=1e-10)
    differences = [(state(power + d) - state(power - d)) / 2e-5 for d in 1e-5 * np.eye(10)]
    np.testing.assert_allclose(np.transpose(differences), J, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ne39", "ieee118"])
def test_limits_give_pandapowers_solution(name):
    assert verification.against_pandapower(bundled(name), pypower_case(PYPOWER_CASES[name])) < 1e-8
    limited = load_case(name, reactive_limits=True)
    assert np.abs(power_flow(limited).v - power_flow(bundled(name)).v).max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee14", "FourBusMulti", "wecc240"])
def test_psses_solutions_are_found_from_a_flat_start(data, name):
    assert verification.against_stored(verification.solved_files(data)[name]) < 1e-4
