import jax
import numpy as np
import pytest

import jaxdse as dse
from jaxdse import grid
from jaxdse.models import two_axis_inputs, two_axis_model

VALUES = {"H": 3.5, "D": 2, "Xd": 2.0, "Xq": 1.9, "Xd1": 0.4, "Xq1": 0.6, "Td01": 6.7, "Tq01": 0.4}
MACHINE = grid.TwoAxis(mva=700, frequency=60, **VALUES)


def papers(x, u):
    """Equations (1) and (5) to (8) of Wang et al. (2019), with x'q in (7), by complex phasors."""
    H, D, Xd, Xq, Xd1, Xq1, Td01, Tq01 = VALUES.values()
    (delta, omega, eq, ed), (tm, efd, ir, ii) = x, u
    to_rotor = 1j * np.exp(-1j * delta)
    i = (ir + 1j * ii) * to_rotor
    v = ed + Xq1 * i.imag + 1j * (eq - Xd1 * i.real)
    rates = [
        120 * np.pi * (omega - 1),
        (tm - (v * i.conjugate()).real - D * (omega - 1)) / (2 * H),
        (efd - eq - (Xd - Xd1) * i.real) / Td01,
        (-ed + (Xq - Xq1) * i.imag) / Tq01,
    ]
    return np.array(rates), [delta, omega, (v / to_rotor).real, (v / to_rotor).imag]


def test_f_and_h_are_the_papers():
    rng, model = np.random.default_rng(0), two_axis_model(MACHINE, np.eye(4), np.eye(4))
    x, inputs = rng.uniform(0.5, 1.1, 4), rng.normal(size=(2, 4))
    u = jax.tree.map(lambda rows: rows[0], two_axis_inputs([1.0, 1.02], *inputs.T))
    first = papers(x, inputs[0])[0]
    second = papers(x + 0.02 * first, inputs[1])[0]
    np.testing.assert_allclose(jax.jit(model.f.__call__)(x, u), x + 0.01 * (first + second))
    np.testing.assert_allclose(jax.jit(model.h.__call__)(x, u), papers(x, inputs[1])[1])


def test_one_value_stands_for_every_frame():
    u = two_axis_inputs([0, 1, 3], 0.8, 2.0, [1, 2, 3], [4, 5, 6])
    np.testing.assert_array_equal(u["now"], [[0.8, 2, 2, 5], [0.8, 2, 3, 6]])


def test_what_does_not_fit_is_refused():
    with pytest.raises(dse.InputError, match=r"ir has shape \(2,\), but time has shape \(3,\)"):
        two_axis_inputs([0, 1, 2], 1, 1, [1, 2], 0)
    with pytest.raises(dse.InputError, match="Classical machine has no eq1"):
        two_axis_model(grid.Classical(mva=1, frequency=60, H=1, Xd1=0.3), np.eye(4), np.eye(4))
