"""Each control against the transfer function of its published diagram, and against its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdse import InputError
from jaxdse.grid import DC1A, DC2A, DC4B, EXST1, IEEEST, SEXS, ST1A, TGOV1
from jaxdse.grid.devices.blocks import Signals
from jaxdse.numerics.integrators import rk4

MEASURED = np.array([1.05, 0.0, 0.8, 2.0, 0.8, 0.0])
REST = Signals(*MEASURED)
DC = {"TR": 0.02, "KA": 40, "TA": 0.05, "VRMAX": 5, "VRMIN": -4, "KF": 0.06, "TF": 0.9}
FIELD = {"KE": 0.9, "TE": 0.5}
PSS = {"T1": 0.2, "T2": 0.05, "T3": 0.3, "T4": 0.04, "T5": 8, "T6": 9, "KS": 15}
PSS |= {"LSMAX": 0.1, "LSMIN": -0.05}
SIMPLE = SEXS(TA_TB=0.2, TB=10, K=100, TE=0.05, EMIN=-1, EMAX=4)
STEAM = TGOV1(R=0.05, T1=0.2, VMAX=2.5, VMIN=0.3, T2=0.1, T3=0.3, Dt=0.4)
PID = DC4B(**DC | {"KA": 2}, **FIELD, KP=20, KI=5, KD=3, TD=0.02)


def regulated(c, s, forward):
    return -forward / (1 + s * c.TR) / (1 + forward * s * c.KF / (1 + s * c.TF))


def simple(c, s):
    return -c.K * (1 + s * c.TA_TB * c.TB) / (1 + s * c.TB) / (1 + s * c.TE)


def commutator(c, s):
    return regulated(
        c, s, (1 + s * c.TC) / (1 + s * c.TB) * c.KA / (1 + s * c.TA) / (c.KE + s * c.TE)
    )


def static(c, s):
    leads = (1 + s * c.TC) / (1 + s * c.TB) * (1 + s * c.TC1) / (1 + s * c.TB1)
    return regulated(c, s, leads * c.KA / (1 + s * c.TA))


def pid(c, s):
    # The terminal voltage also scales the regulator's output, which is KE efd at rest.
    field = 1 / (1 + s * c.TA) / (c.KE + s * c.TE)
    forward = (c.KP + c.KI / s + s * c.KD / (1 + s * c.TD)) * c.KA * REST.v * field
    supply = c.KE * 2.0 / REST.v * field / (1 + forward * s * c.KF / (1 + s * c.TF))
    return regulated(c, s, forward) + supply


def steam(c, s):
    return -(1 + s * c.T2) / (1 + s * c.T3) / (1 + s * c.T1) / c.R - c.Dt


def stabiliser(c, s):
    poles = (1 + c.A1 * s + c.A2 * s**2) * (1 + c.A3 * s + c.A4 * s**2)
    leads = (1 + s * c.T1) / (1 + s * c.T2) * (1 + s * c.T3) / (1 + s * c.T4)
    return (1 + c.A5 * s + c.A6 * s**2) / poles * leads * c.KS * (s * c.T5 or 1) / (1 + s * c.T6)


@jax.jit
def linearised(control, output):
    control, x, setpoint = control.start(output, REST)

    def equations(z):
        y, rates = control(z[:-6], setpoint, Signals(*z[-6:]))
        return jnp.stack([*rates, y])

    z = jnp.stack([*x, *MEASURED])
    return equations(z), jax.jacfwd(equations)(z)


@pytest.mark.parametrize(
    ("control", "signal", "expected"),
    [
        (SIMPLE, "v", simple),
        (SIMPLE.replace(TE=0), "v", simple),
        (DC1A(**DC, **FIELD, TB=2, TC=0.5), "v", commutator),
        (DC1A(**DC | {"TR": 0, "TA": 0}, **FIELD), "v", commutator),
        (DC2A(**DC, **FIELD, TB=2, TC=0.5), "v", commutator),
        (PID, "v", pid),
        (ST1A(**DC, TC=1, TB=10, TC1=0.2, TB1=0.1), "v", static),
        (ST1A(**DC | {"TA": 0}, TC=1, TB=10), "v", static),
        (STEAM, "slip", steam),
        (IEEEST(**PSS), "slip", stabiliser),
        (IEEEST(**PSS, A1=0.04, A5=0.15), "slip", stabiliser),
        (IEEEST(**PSS, A1=0.1, A3=0.05, A4=0.002, A5=0.1, A6=0.01, MODE=3), "p", stabiliser),
        (IEEEST(**PSS | {"T5": 0}, A1=0.1, A2=0.01, A6=0.02, MODE=4), "tm", stabiliser),
        (IEEEST(**PSS, MODE=5), "v", stabiliser),
    ],
)
def test_a_control_starts_at_rest_and_has_its_transfer_function(control, signal, expected):
    output = 0.0 if isinstance(control, IEEEST) else 2.0
    values, J = map(np.asarray, linearised(control, output))
    n = len(control.states)
    np.testing.assert_allclose(values, [0] * n + [output], atol=1e-11)
    k = n + Signals._fields.index(signal)
    for s in (0.1j, 3j, 40j):
        response = J[n, k] + J[n, :n] @ np.linalg.solve(s * np.eye(n) - J[:n, :n], J[:n, k])
        assert response == pytest.approx(expected(control, s), rel=1e-9)


@jax.jit
def driven(control, offsets):
    control, x, setpoint = control.start(jnp.array(2.0), REST)

    def step(x, offset):
        x = rk4(lambda x, _: jnp.stack(control(x, setpoint + offset, REST)[1]), x, 2e-3)
        return x, control(x, setpoint + offset, REST)[0]

    return jax.lax.scan(step, jnp.stack(x), offsets)[1]


@pytest.mark.parametrize(
    ("control", "low", "high"),
    [
        (SIMPLE, -1, 4),
        (STEAM, 0.3, 2.5),
        (DC1A(**DC, **FIELD), -4 / 0.9, 5 / 0.9),
        (DC2A(**DC, **FIELD), -4 * 1.05 / 0.9, 5 * 1.05 / 0.9),
        (DC1A(**DC, **FIELD, VEMIN=0), 0, 5 / 0.9),
        (DC2A(**DC, **FIELD, VEMIN=0), 0, 5 * 1.05 / 0.9),
        (EXST1(**DC, KC=0.1), -4 * 1.05 - 0.2, 5 * 1.05 - 0.2),
        (PID, 0, 5 * 1.05 / 0.9),
        (ST1A(**DC | {"TA": 0}, KC=0.1), -4 * 1.05, 5 * 1.05 - 0.2),
        (ST1A(**DC, VAMAX=3, VAMIN=-2, KLR=0.5, ILR=1), -2.5, 2.5),
    ],
)
def test_limits_hold(control, low, high):
    output = driven(control, np.repeat([10.0, -10.0], 5000))
    np.testing.assert_allclose([output.max(), output[4999]], high, atol=1e-5)
    np.testing.assert_allclose([output.min(), output[-1]], low, atol=1e-5)


def test_a_limit_does_not_wind_up():
    output = driven(SIMPLE.replace(TB=0, TE=1), np.repeat([10.0, 0.0], 5000))
    assert output[5499] == pytest.approx(2 + 2 * np.exp(-1), abs=1e-6)


@pytest.mark.parametrize("kind", [ST1A, EXST1])
@pytest.mark.parametrize("TA", [0.0, 0.05])
def test_a_static_exciters_rate_feedback_does_not_see_its_output_limit(kind, TA):
    # The loop is then linear, so the output is the unlimited one, clipped.
    pulse = np.repeat([0.0, 0.6, -0.6, 0.0], [10, 1500, 1500, 6990])
    control = kind(**DC | {"TA": TA}, KC=0.1)
    unlimited = driven(control.replace(VRMAX=500, VRMIN=-500), pulse)
    floor = -4 * 1.05 - (0.2 if kind is EXST1 else 0)
    assert unlimited.max() > 10 > -6 > unlimited.min()
    np.testing.assert_allclose(driven(control, pulse), np.clip(unlimited, floor, 5.05), atol=1e-12)


def test_a_field_at_its_floor_leaves_it_as_soon_as_the_regulator_turns():
    control = DC1A(**DC | {"TA": 0, "KF": 0}, **FIELD, VEMIN=0)
    output = driven(control, np.repeat([-10.0, 0.0], 5000))
    assert output[5499] == pytest.approx(2 * (1 - np.exp(-0.9 / 0.5)), abs=1e-6)


def test_a_stabiliser_is_limited_and_cut_off():
    control = IEEEST(**PSS, VCU=1.1, VCL=0.9)
    respond = jax.jit(lambda signals: control(jnp.zeros(7), 0.0, signals)[0])
    cases = [(1.0, 0.1), (1.0, -0.1), (1.2, 0.1), (0.8, 0.1)]
    assert [respond(REST._replace(v=v, slip=slip)) for v, slip in cases] == [0.1, -0.05, 0, 0]


@pytest.mark.parametrize("exciter", [DC1A(**DC, **FIELD), DC2A(**DC, **FIELD), PID])
@pytest.mark.parametrize(("given", "VRMAX", "VRMIN"), [(0, 2, -2), (5, 5, -4)])
def test_zeros_ask_for_the_values_that_psse_computes(exciter, given, VRMAX, VRMIN):
    exciter = exciter.replace(VRMAX=given, KE=0, E1=2, SE1=0.15, E2=4, SE2=0.5)
    started, x, _ = jax.jit(type(exciter).start)(exciter, 2.0, REST)
    found = [started.KE, started.VRMAX, started.VRMIN, x[2]]
    np.testing.assert_allclose(found, [VRMAX / 20 - 0.15, VRMAX, VRMIN, VRMAX / 10])


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (IEEEST(**PSS, MODE=2), "MODE is 2"),
        (IEEEST(**PSS, A1=0.1, A6=0.1), "more zeros"),
        (STEAM.replace(R=0), "R is 0"),
        (SIMPLE.replace(EMIN=5), "EMIN is 5"),
    ],
)
def test_impossible_controls_are_refused(control, message):
    with pytest.raises(InputError, match=message):
        control.check("here")
