import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdse import InputError
from jaxdse.grid import GENROE, GENSAE, GENSAL, Classical, Subtransient, TwoAxis
from jaxdse.grid.devices.machines import simplified, to_network
from jaxdse.grid.devices.parameters import saturation, stack

MACHINE = Subtransient(
    mva=900, frequency=50, H=6.5, D=1, Rs=0.004, Xl=0.1, Xd=1.8, Xq=1.7, Xd1=0.3, Xq1=0.55,
    Xd2=0.22, Xq2=0.3, Td01=8, Tq01=0.4, Td02=0.03, Tq02=0.05, S10=0.1, S12=0.6,
)  # fmt: skip
SALIENT = {name: x for name, x in MACHINE.values().items() if name not in ("Xq1", "Tq01")}
NEWER = [GENROE(**MACHINE.values()), GENSAL(**SALIENT), GENSAE(**SALIENT)]
MODELS = [simplified(MACHINE, model) for model in (Classical, TwoAxis, Subtransient)] + NEWER


def model_of(machine):
    return type(machine).__name__


@jax.jit
def residuals(machine, v, theta, p, q):
    x, tm, efd = machine.steady_state(v, theta, p, q)
    stator = machine.at_voltage(x, v, theta, efd)
    again = machine.at_current(x, *to_network(stator.id, stator.iq, x[0]), efd)
    others = [stator.p - p, stator.q - q, again.vd - stator.vd, again.vq - stator.vq]
    return jnp.concatenate([machine.rates(x, stator, tm, efd), jnp.stack(others)])


@pytest.mark.parametrize("machine", MODELS, ids=model_of)
@given(st.floats(0.85, 1.15), st.floats(-4, 4), st.floats(-0.2, 1.2), st.floats(-0.3, 0.8))
def test_the_steady_state_is_at_rest_and_delivers_its_power(machine, v, theta, p, q):
    assert np.abs(residuals(machine, v, theta, p, q)).max() < 1e-11


def test_a_stack_gives_each_machines_own_result():
    machines = [MACHINE, MACHINE.replace(Xq=1.2, S10=0)]
    rest = jax.jit(Subtransient.steady_state)
    point = np.array([[1.0, 1.05], [0.1, 0.2], [0.8, 0.5], [0.2, 0.0]])
    together = rest(stack(machines), *point).x
    for k, machine in enumerate(machines):
        np.testing.assert_allclose(together[:, k], rest(machine, *point[:, k]).x, atol=1e-14)


def test_the_windings_have_the_operational_reactances_of_their_data():
    m = MACHINE.replace(S10=0, S12=0)

    def windings(z):
        x = jnp.concatenate([jnp.array([0.0, 1.0]), z[:4]])
        stator = m.carrying(x, z[4], z[5])
        return jnp.concatenate([m.rates(x, stator, 0.0, 0.0)[2:], jnp.stack(stator[:2])])

    J = np.asarray(jax.jit(jax.jacfwd(windings))(jnp.ones(6)))
    for s, Xd, Xq in [(0, m.Xd, m.Xq), (1e9, m.Xd2, m.Xq2)]:
        Z = J[4:, 4:] + J[4:, :4] @ np.linalg.solve(s * np.eye(4) - J[:4, :4], J[:4, 4:])
        np.testing.assert_allclose(Z, [[-m.Rs, Xq], [-Xd, -m.Rs]], atol=1e-7)


def test_salient_poles_have_the_operational_reactances_of_one_winding_on_the_q_axis():
    def reactances(machine, s):
        def windings(z):
            x = jnp.concatenate([jnp.array([0.0, 1.0]), z[:-2]])
            stator = machine.carrying(x, *z[-2:])
            return jnp.concatenate([machine.rates(x, stator, 0.0, 0.0)[2:], jnp.stack(stator[:2])])

        n = len(machine.states) - 2
        J = np.asarray(jax.jit(jax.jacfwd(windings))(np.ones(n + 2)))
        Z = J[n:, n:] + J[n:, :n] @ np.linalg.solve(s * np.eye(n) - J[:n, :n], J[:n, n:])
        return -Z[1, 0], Z[0, 1]

    m, s = MACHINE.replace(S10=0, S12=0), 7j
    expected = reactances(m, s)[0], (m.Xq + s * m.Tq02 * m.Xq2) / (1 + s * m.Tq02)
    for machine in NEWER[1:]:
        np.testing.assert_allclose(reactances(machine.replace(S10=0, S12=0), s), expected)


@pytest.mark.parametrize("machine", NEWER, ids=model_of)
def test_the_open_circuit_curve_has_the_shape_of_its_model(machine):
    v = np.array([0.9, 1.0, 1.1, 1.2, 1.3])
    if type(machine) is GENSAL:
        ratio = np.sqrt(0.1 / (1.2 * 0.6))
        knee = (1 - 1.2 * ratio) / (1 - ratio)
        expected = v + 0.1 * ((v - knee) / (1 - knee)) ** 2
    else:
        expected = v * (1 + 0.1 * v ** (np.log(6) / np.log(1.2)))
    efd = jax.jit(type(machine).steady_state)(machine, v, 0 * v, 0 * v, 0 * v).efd
    np.testing.assert_allclose(efd, expected)
    np.testing.assert_allclose(efd[1:4:2], [1.1, 1.2 * 1.6])


def test_salient_poles_simplify_to_a_rotor_with_the_same_load_angle():
    simple = simplified(NEWER[1], TwoAxis)
    assert (type(simple), simple.Xq1, simple.Xd1) == (TwoAxis, MACHINE.Xq, MACHINE.Xd1)
    assert simplified(NEWER[2], Classical) == simplified(MACHINE, Classical)


def test_saturation_passes_through_its_points_and_vanishes_if_one_is_zero():
    e = jnp.array([0.3, 1.0, 1.2])
    np.testing.assert_allclose(saturation(e, 1.0, 0.1, 1.2, 0.8) / e, [0, 0.1, 0.8], atol=1e-15)
    assert not saturation(e, 1.0, 0.0, 1.2, 1.0).any()


@pytest.mark.parametrize(
    "machine", [MACHINE, MACHINE.replace(S10=0, S12=0), NEWER[2], NEWER[2].replace(S10=0, S12=0)]
)
def test_gradients_in_the_parameters_match_finite_differences(machine):
    gradient = field_gradient(machine)
    assert np.isfinite(jax.tree.leaves(gradient)).all()
    for name in ("Xd", "Xq", "Xd1", "Xq2", "H"):
        up, down = (machine.replace(**{name: getattr(machine, name) + h}) for h in (1e-6, -1e-6))
        slope = (kick(up) - kick(down)) / 2e-6
        np.testing.assert_allclose(getattr(gradient, name), slope, atol=1e-6)


@jax.jit
def kick(machine):
    x, tm, efd = machine.steady_state(1.05, 0.2, 0.8, 0.3)
    return machine.rates(x, machine.at_voltage(x, 0.9, 0.1), tm, efd).sum()


field_gradient = jax.jit(jax.grad(kick))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": 0}, "H is 0"),
        ({"Td01": np.nan}, "Td01 is nan"),
        ({"Xd1": 2}, "Xd1 is 2, but cannot exceed Xd"),
        ({"Xq2": 0.6}, "Xq2 is 0.6, but cannot exceed Xq1"),
        ({"Xl": 0.25}, "Xl is 0.25"),
        ({"Xl": 0.3, "Xd2": 0.3}, "Xl is 0.3, but must be below"),
        ({"S12": 0.05}, "S10 is 0.1"),
        ({"Xdd": 1}, "Unknown Subtransient parameter 'Xdd'"),
    ],
)
def test_impossible_values_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        MACHINE.replace(**change).check("here")
