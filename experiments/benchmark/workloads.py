"""The problems that every library solves. All but the power systems are written as a user would."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdse as dse


@dataclasses.dataclass(frozen=True)
class Workload:
    """`q` and `r` are the diagonals of Q and R. The prior's covariance is Q."""

    f: Callable
    h: Callable
    q: np.ndarray
    r: np.ndarray
    start: np.ndarray
    u: object
    seeds: int
    samples: int
    cubature: bool = False
    learns_f: bool = False  # the gradient is in the arrays of f, and not in q and r

    def records(self) -> np.ndarray:
        def simulate(key: jax.Array) -> jax.Array:
            def step(x: jax.Array, frame: tuple) -> tuple[jax.Array, jax.Array]:
                u, noise = frame
                x = self.f(x, u) + np.sqrt(self.q) * noise[: len(x)]
                return x, self.h(x, u) + np.sqrt(self.r) * noise[len(x) :]

            noise = jax.random.normal(key, (self.samples, len(self.q) + len(self.r)))
            return jax.lax.scan(step, self.start, (self.u, noise))[1]

        keys = jax.random.split(jax.random.key(0), self.seeds)
        return np.asarray(jax.jit(jax.vmap(simulate))(keys))


def rotate(x: jax.Array, u: None) -> jax.Array:
    cos, sin = jnp.cos(x[4]), jnp.sin(x[4])
    turn = jnp.array([[cos, -sin], [sin, cos]])
    return jnp.concatenate([turn @ x[0:2], turn @ x[2:4], x[4:]])


def alpha_and_beta(x: jax.Array, u: None) -> jax.Array:
    return jnp.array([x[0], x[2]])


def sync(seeds: int = 200, samples: int = 600) -> Workload:
    """Five states of a three-phase voltage, and two channels."""
    start, q = np.array([1.4, 0, 0, -1.4, 2 * np.pi / 40]), np.array([1e-6] * 4 + [1e-8])
    return Workload(rotate, alpha_and_beta, q, np.full(2, 1e-4), start, None, seeds, samples)


def stator(x: jax.Array, u: jax.Array) -> tuple[jax.Array, ...]:
    delta, _, eq1, ed1 = x
    id_ = u[2] * jnp.sin(delta) - u[3] * jnp.cos(delta)
    iq = u[2] * jnp.cos(delta) + u[3] * jnp.sin(delta)
    return ed1 + 0.55 * iq, eq1 - 0.3 * id_, id_, iq


def rates(x: jax.Array, u: jax.Array) -> jax.Array:
    vd, vq, id_, iq = stator(x, u)
    acceleration = (u[0] - vd * id_ - vq * iq - 20 * (x[1] - 1)) / 13
    fluxes = (u[1] - x[2] - 1.5 * id_) / 8, (1.15 * iq - x[3]) / 0.4
    return jnp.array([377 * (x[1] - 1), acceleration, *fluxes])


def heun(x: jax.Array, u: jax.Array) -> jax.Array:
    slope = rates(x, u)
    return x + 0.01 * (slope + rates(x + 0.02 * slope, u))


def terminal(x: jax.Array, u: jax.Array) -> jax.Array:
    vd, vq, _, _ = stator(x, u)
    sin, cos = jnp.sin(x[0]), jnp.cos(x[0])
    return jnp.array([x[0], x[1], vd * sin + vq * cos, vq * sin - vd * cos])


def generator(seeds: int = 200, samples: int = 250) -> Workload:
    """A two-axis generator that its terminal current drives: four states and four channels."""
    # A current a little ahead of the rotor's q axis, at which the machine is stable by itself.
    id_, iq, efd = 0.2, 0.6, 2.0
    start = np.array([np.pi / 2, 1, efd - 1.5 * id_, 1.15 * iq])
    tm = (start[3] + 0.55 * iq) * id_ + (start[2] - 0.3 * id_) * iq
    u = np.array([tm, efd, id_, iq]) * (1 + 0.01 * np.sin(0.1 * np.arange(samples)))[:, None]
    q, r = np.array([1e-6, 1e-8, 1e-6, 1e-6]), np.full(4, 1e-4)
    return Workload(heun, terminal, q, r, start, u, seeds, samples, cubature=True)


def npcc140(seeds: int = 4, samples: int = 75) -> Workload:
    """48 machines through a fault: 150 states, 192 channels, and seven Heun steps to a frame."""
    scenario = dse.studies.scenario("fading", "npcc140", duration=samples / 50)
    model, u = scenario.model, jax.tree.map(jnp.asarray, scenario.u)
    q, r, start = np.diag(model.Q), np.diag(model.R), np.asarray(scenario.prior.mean)
    return Workload(model.f, model.h, q, r, start, u, seeds, samples)


def network(system: str = "ieee118", seeds: int = 4, samples: int = 24) -> Workload:
    """Bus voltages that wander. The 118-bus system has 235 states and 402 channels."""
    model = dse.studies.scenario("forecast", system).model
    point = dse.grid.power_flow(dse.grid.bundled(system))
    start = np.asarray(model.h.state(point.theta, point.v))
    q, r = np.full(len(start), 1e-6), np.full(model.R.shape[0], 1e-5)
    return Workload(model.f, model.h, q, r, start, None, seeds, samples)


def swing(states: int, seeds: int, samples: int, cubature: bool = False) -> Workload:
    """Machines that are each tied to every other, with as many channels as states."""
    count = states // 2
    ties = np.random.default_rng(0).uniform(0.5, 1.5, (count, count)) / count
    ties = (ties + ties.T) / 2

    def power(delta: jax.Array) -> jax.Array:
        sin, cos = jnp.sin(delta), jnp.cos(delta)
        return sin * (ties @ cos) - cos * (ties @ sin)

    def f(x: jax.Array, u: None) -> jax.Array:
        delta, omega = x[:count], x[count:]
        omega += 0.02 * (-20 * power(delta) - omega)
        return jnp.concatenate([delta + 0.02 * omega, omega])

    def h(x: jax.Array, u: None) -> jax.Array:
        return jnp.concatenate([jnp.sin(x[:count]), power(x[:count])])

    start = np.r_[np.linspace(-0.3, 0.3, count), np.zeros(count)]
    q, r = np.full(states, 1e-4), np.full(states, 1e-2)
    return Workload(f, h, q, r, start, None, seeds, samples, cubature)


class WithNetwork(eqx.Module):
    """A transition, and a layer of tanh units that corrects it."""

    known: Callable = eqx.field(static=True)
    inner: jax.Array
    bias: jax.Array
    outer: jax.Array

    def __call__(self, x: jax.Array, u: None) -> jax.Array:
        return self.known(x, u) + 0.02 * self.outer @ jnp.tanh(self.inner @ x + self.bias)


def neural(states: int = 4, seeds: int = 64, samples: int = 200, units: int = 32) -> Workload:
    """`swing` with a network in f."""
    plain, rng = swing(states, seeds, samples), np.random.default_rng(0)
    shapes = (units, states), (units,), (states, units)
    f = WithNetwork(plain.f, *(jnp.asarray(rng.normal(0, 0.2, shape)) for shape in shapes))
    return dataclasses.replace(plain, f=f, learns_f=True)


WORKLOADS = {"sync": sync, "generator": generator, "npcc140": npcc140, "ieee118": network}
WORKLOADS |= {"swing": swing, "neural": neural}
