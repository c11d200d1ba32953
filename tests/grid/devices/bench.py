"""One device on a bench: linearised at rest, or driven by changes of its inputs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdse.grid import REECB1, REGCA1, REPCA1, Exciter, Governor, Signals
from jaxdse.grid.devices.inverters.signals import Currents, Metered, Orders, Output
from jaxdse.grid.devices.machines import Stator
from jaxdse.grid.devices.phasors import Phasor

# `ref` adds to a set-point. An inverter's devices have `ref` for the active part of theirs, and
# `qref` for the reactive part.
REST = {"v": 1.05, "slip": 0.0, "p": 0.8, "q": 0.21, "ifd": 2.0, "tm": 0.8, "vs": 0.0}
REST |= {"angle": 0.3, "ref": 0.0, "qref": 0.0}
LOAD_ANGLE, CURRENT, MVA = 0.6, 0.5 + 0.6j, 200.0
STEP, STEPS = 2e-3, 10_000
_NUDGE = 1e-6  # central differences compile in a third of the time of a Jacobian


def signals(u):
    vd, vq = u["v"] * np.sin(LOAD_ANGLE), u["v"] * np.cos(LOAD_ANGLE)
    stator = Stator(vd, vq, CURRENT.real, CURRENT.imag)
    return Signals(*(u[name] for name in Signals._fields[:6]), stator, MVA)


def _output(u):
    return Output(u["v"], u["p"], u["q"])


def _meter(u):
    current = Phasor(u["p"], -u["q"]).times(Phasor.polar(1 / u["v"], u["angle"]))
    return Metered(Phasor.polar(u["v"], u["angle"]), current, u["p"], u["q"], 60.0, u["slip"])


def _wanted(device, u):
    """What the device puts out at rest."""
    if isinstance(device, REPCA1):
        return Orders(u["p"], u["q"])
    if isinstance(device, REGCA1 | REECB1):
        return Currents(u["p"] / u["v"], u["q"] / u["v"])
    return (jnp.asarray({Exciter: 2.0, Governor: 0.8}.get(_role(device), 0.0)),)


def _role(device):
    return next((role for role in (Exciter, Governor) if isinstance(device, role)), None)


def _start(device, u):
    wanted = _wanted(device, u)
    if isinstance(device, REGCA1):
        return device.start(_output(u), u["angle"])
    if isinstance(device, REECB1):
        return device.start(wanted, _output(u))
    if isinstance(device, REPCA1):
        return device.start(wanted, _meter(u))
    return device.start(*wanted, signals(u))


def _call(device, x, setpoint, u):
    if not isinstance(device, REGCA1 | REECB1 | REPCA1):
        y, rates = device(x, setpoint + u["ref"], signals(u))
        return jnp.stack([y]), jnp.stack(rates)
    setpoint = setpoint._make([setpoint[0] + u["ref"], setpoint[1] + u["qref"]])
    if isinstance(device, REGCA1):
        voltage = Phasor.polar(u["v"], u["angle"])
        y = Phasor.polar(1.0, u["angle"]).times(device.current(x, voltage).conjugate)
        rates = device.rates(x, setpoint, voltage)
    else:
        y, rates = device(x, setpoint, _meter(u) if isinstance(device, REPCA1) else _output(u))
    return jnp.stack(y), jnp.stack(rates)


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _linearised(device, u):
    device, x, setpoint = _start(device, u)

    def equations(z):
        y, rates = _call(device, z[: len(x)], setpoint, dict(zip(REST, z[len(x) :], strict=True)))
        return jnp.concatenate([rates, y])

    z = jnp.stack([*x, *(u[name] for name in REST)])
    still = jnp.concatenate([np.zeros(len(x)), jnp.stack(_wanted(device, u))])
    nudges = _NUDGE * np.eye(len(z))
    values = jax.vmap(equations)(z + np.vstack([0 * nudges[0], nudges, -nudges]))
    above, below = jnp.split(values[1:], 2)
    return device, z[: len(x)], setpoint, values[0] - still, (above - below).T / (2 * _NUDGE)


class Linearised:
    """A device that is started at REST, or with other values for the inputs named."""

    def __init__(self, device, **rest):
        self.inputs = {name: np.float64(value) for name, value in (REST | rest).items()}
        found = jax.device_get(_linearised(device, self.inputs))
        self.device, self.x, self.setpoint, unrest, self.jacobian = found
        if isinstance(device, REPCA1):  # its meter follows an angle that turns with the slip
            turning = 2 * np.pi * 60 * self.inputs["slip"]
            unrest = unrest - turning * np.eye(len(unrest))[device.states.index("plant_angle")]
        self.unrest = np.abs(unrest).max()

    def response(self, source, s, output=0):
        n, J = len(self.x), self.jacobian
        k = n + list(REST).index(source)
        moved = np.linalg.solve(s * np.eye(n) - J[:n, :n], J[:n, k])
        return J[n + output, k] + J[n + output, :n] @ moved


class Trace(NamedTuple):
    """Every step of a run. An inverter's `y` is the active part, and `reactive` the other."""

    y: np.ndarray
    reactive: np.ndarray
    states: dict
    rates: dict


@jax.jit
def _driven(device, x, setpoint, inputs):
    def step(x, row):
        y, rates = _call(device, x, setpoint, dict(zip(REST, row, strict=True)))
        return x + STEP * rates, (y, x, rates)

    return jax.lax.scan(step, x, inputs)[1]


def driven(device, *phases, rest=None):
    """20 s by Euler's method. Each phase is a time, and the changes from rest from then on."""
    start = Linearised(device, **rest or {})
    inputs = {name: np.full(STEPS, value) for name, value in start.inputs.items()}
    for time, changes in phases:
        assert changes.keys() <= REST.keys()
        for name, track in inputs.items():
            track[round(time / STEP) :] = start.inputs[name] + changes.get(name, 0)
    inputs["angle"] += 2 * np.pi * 60 * STEP * np.cumsum(inputs["slip"])
    rows = np.stack(list(inputs.values()), axis=1)
    y, x, rates = jax.device_get(_driven(start.device, start.x, start.setpoint, rows))
    named = (dict(zip(device.states, tracks.T, strict=True)) for tracks in (x, rates))
    return Trace(y[:, 0], y[:, -1], *named)


def at(track, time):
    return track[round(time / STEP)]
