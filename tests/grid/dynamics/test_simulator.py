import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxdse as dse
from experiments import verification
from jaxdse import InputError, grid
from jaxdse.grid import Fault, TorqueStep, Trip, bundled, modes, multi_machine, simulate
from jaxdse.grid.dynamics.events import switched_admittance
from jaxdse.io.cases import load_case

slow = pytest.mark.slow
EVENTS = [Fault(8, 0.1013, 0.1346), Trip(8, 9, 0.1346)]


def drift(run):
    return np.abs(np.asarray(run.states) - np.asarray(run.states)[0]).max()


def mixed():
    """One machine of each model, the subtransient one salient and saturated, with controls."""
    case = bundled("wscc9")
    _, second, third = case.generators
    fast = {"Xl": 0.05, "Xd2": 0.09, "Xq2": 0.14, "Td02": 0.03, "Tq02": 0.05, "Rs": 0.003}
    machine = grid.Subtransient(**second.machine.values() | fast, S10=0.1, S12=0.4)
    governor = bundled("ne39").generators[0].governor
    generators = (
        case.classical().generators[0],
        dataclasses.replace(second, machine=machine.replace(mva=120)),
        dataclasses.replace(third, governor=governor),
    )
    return dataclasses.replace(case, generators=generators)


@slow
@pytest.mark.parametrize("name", ["wscc9", "ne39", "nets68", "npcc140"])
def test_an_undisturbed_system_stays_at_rest(name):
    assert drift(simulate(bundled(name), duration=10, rate=10)) < 1e-9


def test_classical_machines_follow_a_plain_integration_with_events_between_frames():
    case = bundled("wscc9", classical=True)
    run = simulate(case, EVENTS, duration=1, rate=30)
    H, X = np.array([23.64, 6.4, 3.01]), np.array([0.0608, 0.1198, 0.1813])
    v, theta, p, q, _ = map(np.asarray, grid.power_flow(case))
    voltage = (v * np.exp(1j * theta))[:3]
    E = voltage + 1j * X * ((p + 1j * q)[:3] / voltage).conj()
    shunts = np.concatenate([1 / (1j * X), (-p + 1j * q)[3:] / v[3:] ** 2])

    def rates(_, x, Y):
        emf = np.abs(E) * np.exp(1j * x[:3])
        terminal = np.linalg.solve(Y, np.pad(emf / (1j * X), (0, 6)))[:3]
        te = (emf * ((emf - terminal) / (1j * X)).conj()).real
        return np.concatenate([120 * np.pi * (x[3:] - 1), (p[:3] - te) / (2 * H)])

    x = np.concatenate([np.angle(E), np.ones(3)])
    for span, event in zip([(0.1013, 0.1346), (0.1346, 1.0)], EVENTS, strict=True):
        Y = switched_admittance(case, [event]) + np.diag(shunts)
        x = solve_ivp(rates, span, x, "DOP853", args=(Y,), rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(run.states[-1], x, atol=1e-7)
    assert drift(run) > 0.3
    assert abs(run.bus_voltage[4, 7]) < 1e-7


@pytest.fixture(scope="module")
def mixed_run():
    steps = [
        grid.VoltageStep(2, 0.02, 1.0),
        grid.PowerStep(3, 0.05, 1.0),
        TorqueStep(1, 0.1, 1, 1.5),
    ]
    return simulate(mixed(), [*EVENTS, *steps], duration=2, rate=50)


def test_mixed_machines_rest_until_the_fault_and_then_obey_the_network(mixed_run):
    run, case = mixed_run, mixed()
    assert np.ptp(np.asarray(run.states[:6]), axis=0).max() < 1e-12
    assert run.names[6:12] == ("eq1_2", "eq1_3", "ed1_2", "ed1_3", "psi1d_2", "psi2q_2")
    voltage = np.asarray(run.bus_voltage)[-1]
    np.testing.assert_allclose(voltage[:3], run.v[-1] * np.exp(1j * run.theta[-1]), atol=1e-12)
    injected = voltage * (switched_admittance(case, EVENTS[1:]) @ voltage).conj()
    np.testing.assert_allclose(injected[:3], (run.p + 1j * run.q)[-1] * np.array([1, 1.2, 1]))


def test_steps_move_what_they_name(mixed_run):
    tm = np.asarray(mixed_run["tm_1"])
    np.testing.assert_allclose(tm[[49, 50, 74, 75]] - tm[0], [0, 0.1, 0.1, 0], atol=1e-15)
    nothing = [
        grid.VoltageStep(2, 0.0, 1.0),
        grid.PowerStep(3, 0.0, 1.0),
        TorqueStep(1, 0.1, 1, 1.5),
    ]
    plain = simulate(mixed(), [*EVENTS, *nothing], duration=2, rate=50)
    # One frame after the step, each first lag has covered 1 - exp(-dt / T) of its way.
    for name, size in {"governor_valve_3": 0.05, "exciter_regulator_2": 20 * 0.02}.items():
        moved = (mixed_run[name] - plain[name])[51]
        assert float(moved) == pytest.approx(size * (1 - np.exp(-0.02 / 0.2)), rel=0.01)
    with pytest.raises(InputError, match="Unknown quantity 'efd_9'"):
        mixed_run["efd_9"]


def test_the_reduced_model_holds_only_the_states_that_exist_in_real_arithmetic():
    model = multi_machine(bundled("npcc140"))
    assert len(model.x0) == 150
    assert [len(model.indices(name)) for name in ("delta", "eq1", "psi1d")] == [48, 27, 0]
    both = jax.jit(lambda x: (model.rates(x, model.network()), model.terminals(x, model.network())))
    rates, (vr, vi, ir, ii) = both(model.x0)
    assert np.abs(rates).max() < 1e-9
    case = bundled("npcc140")  # its first machine is at bus 36, and holds its voltage and power
    held = case.buses[case.index(36)].v, case.generators[0].p / 100
    np.testing.assert_allclose([np.hypot(vr[0], vi[0]), vr[0] * ir[0] + vi[0] * ii[0]], held)
    program = str(jax.make_jaxpr(jax.jacfwd(both))(model.x0))
    assert not [word for word in ("c128", "scatter", "linear_solve") if word in program]


def test_a_dead_bus_and_an_isolated_machine_leave_the_run_finite():
    cuts = [Trip(1, 4, 0.1013), Trip(4, 5, 0.1346), Trip(4, 6, 0.1346)]
    run = simulate(bundled("wscc9", classical=True), cuts, duration=1, rate=30)
    assert abs(run.bus_voltage[-1, 3]) < 1e-12
    np.testing.assert_allclose(run["omega_1"][-1], 1 + run.tm[0, 0] * (1 - 0.1013) / (2 * 23.64))


@slow
def test_gradients_match_finite_differences_and_runs_can_be_mapped():
    def loss(z):
        case = mixed().with_machine(2, H=z[0], Xd2=z[1], Xq=z[2])
        run = simulate(case, [*EVENTS, TorqueStep(3, z[3], 0.2)], duration=0.6, rate=50)
        return jnp.mean((run["delta_2"] - run["delta_1"]) ** 2 + run["v_2"])

    z, h = np.array([6.4, 0.09, 0.86, 0.1]), 1e-6 * np.eye(4)
    values = jax.jit(jax.vmap(loss))(np.concatenate([z + h, z - h]))
    np.testing.assert_allclose(jax.grad(loss)(z), (values[:4] - values[4:]) / 2e-6, rtol=1e-5)


@slow
def test_the_nine_bus_modes_are_sauer_and_pais():
    found = modes(bundled("wscc9"), constant_power=True).electromechanical()
    np.testing.assert_allclose(found.eigenvalues, verification.WSCC9_MODES, atol=0.005)


@slow
def test_nets68_is_stable_and_has_the_published_inter_area_modes():
    found = modes(bundled("nets68"))
    assert np.sort(found.eigenvalues.real)[-3] < -0.01  # two zeros: the common angle and speed
    assert found.eigenvalues.real.max() < 1e-4
    swings, (frequency, damping) = found.electromechanical(), verification.NETS68_MODES.T
    np.testing.assert_allclose(swings.frequency[:4], frequency, rtol=0.01)
    np.testing.assert_allclose(swings.damping[:4], damping, atol=0.01)


@slow
def test_the_modes_are_those_of_the_reduced_model():
    model = multi_machine(mixed())
    reduced = np.linalg.eigvals(jax.jit(jax.jacfwd(model.rates))(model.x0, model.network()))
    found = modes(mixed().without_controls()).eigenvalues
    assert np.abs(found[:, None] - reduced[None, :]).min(axis=1).max() < 1e-5


@slow
def test_a_short_time_constant_is_refused_at_the_usual_step_and_followed_at_its_own():
    case = bundled("wscc9").without_controls().with_machine(3, Tq01=5e-4)
    with pytest.raises(InputError, match="diverged at"):
        simulate(case, EVENTS, duration=0.5)
    assert drift(simulate(case, EVENTS, duration=0.5, step=None)) < 2


@slow
def test_a_start_beyond_a_limit_moves_the_limit_and_says_so():
    case = mixed()
    third = case.generators[2]
    third = dataclasses.replace(third, governor=third.governor.replace(VMAX=0.5))
    case = dataclasses.replace(case, generators=(*case.generators[:2], third))
    with pytest.warns(dse.Notice, match="beyond VMAX of TGOV1 at machine 3"):
        assert drift(simulate(case, duration=1)) < 1e-9


@slow
def test_saturation_and_more_controls_agree_with_andes_itself(tmp_path):
    import andes

    records = [f"{k} 'GENROU' 1 8 .03 .4 .05 6.5 1 1.8 1.7 .3 .55 .25 .2 .08 .4" for k in (1, 2, 3)]
    records += [
        "4 'GENCLS' 1 6.175 4",
        "1 'IEEET1' 1 .02 50 .05 9 -9 1 .5 .08 1 0 1.5 .05 3 .3",
        "2 'EXST1' 1 .02 9 -9 1 10 100 .02 20 -20 0 .01 1",
        "3 'IEEEX1' 1 .02 40 .05 2 1 9 -9 1 .5 .08 1 0 1.5 .05 3 .3",
        "2 'IEEEST' 1 1 0 0 0 0 0 0 0 .3 .05 .3 .05 10 10 5 .2 -.2 0 0",
    ]
    raw, dyr = verification.andes_cases() / "kundur" / "kundur.raw", tmp_path / "own.dyr"
    dyr.write_text("".join(f"{record} /\n" for record in records))
    peer = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)
    peer.add("Fault", {"bus": 7, "tf": 0.1, "tc": 0.2, "xf": 0.05})
    peer.setup()
    peer.PFlow.run()
    peer.TDS.config.tf, peer.TDS.config.tstep, peer.TDS.config.no_tqdm = 3, 1 / 300, 1
    assert peer.TDS.run()
    theirs = peer.dae.ts.x[:, np.concatenate([peer.GENROU.delta.a, peer.GENCLS.delta.a])]
    case = load_case(raw, dyr, convention="andes")
    run = simulate(case, [Fault(7, 0.1, 0.2, 0.05)], duration=3, rate=300)
    ours = np.stack([np.interp(peer.dae.ts.t, run.time, delta) for delta in run.delta.T], axis=1)
    assert np.abs(ours - theirs).max() < 0.005 * np.ptp(theirs, axis=0).min()


@pytest.mark.parametrize(
    ("name", "events", "options", "message"),
    [
        ("ieee14", [], {}, "no machine data"),
        ("wscc9", [Fault(99, 1, 2)], {}, "no bus 99"),
        ("wscc9", [TorqueStep(5, 0.1, 1)], {}, "Unknown machine of wscc9 '5'"),
        ("wscc9", [grid.PowerStep(1, 0.1, 1)], {}, "has no governor"),
        ("wscc9", [TorqueStep(1, 0.1, k / 10) for k in range(65)], {}, "65 switching instants"),
        ("wscc9", [], {"rate": 0}, "rate is 0"),
        ("wscc9", [], {"duration": 1e9}, "limit"),
        ("wscc9", [], {"step": 0}, "limit"),
        ("wscc9", [], {"duration": 1e-3}, "second frame"),
    ],
)
def test_impossible_runs_are_refused(name, events, options, message):
    with pytest.raises(InputError, match=message):
        simulate(bundled(name), events, **options)
