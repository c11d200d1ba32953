"""Newton's power flow in polar form. Reactive limits are not enforced, and taps do not move."""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError
from jaxdse.grid.admittance import bus_admittance
from jaxdse.grid.case import Case

PerBus = Float[Array, " buses"]
_MAX_ITERATIONS = 30


class OperatingPoint(NamedTuple):
    """Voltages (pu, rad) and net injections (pu, generation positive) at every bus."""

    v: PerBus
    theta: PerBus
    p: PerBus
    q: PerBus
    converged: Bool[Array, ""]


class PowerFlow(eqx.Module):
    """The power flow of a case as a function of its injections, for `jit`, `vmap` and `grad`.

    `p` and `q` are the scheduled injections; `v` and `theta` are the set-points and the first
    guess. The unknowns are the angles of the buses `free_theta` and the magnitudes of `free_v`.
    """

    Y: Complex[Array, "buses buses"]
    v: PerBus
    theta: PerBus
    p: PerBus
    q: PerBus
    free_theta: tuple[int, ...] = eqx.field(static=True)
    free_v: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, case: Case) -> Self:
        power = _scheduled(case)
        v, angle = np.array([(bus.v, bus.angle) for bus in case.buses], float).T
        Y, v, theta, p, q = jax.device_put(
            (bus_admittance(case), v, np.radians(angle), power.real, power.imag)
        )
        free_theta = tuple(k for k, bus in enumerate(case.buses) if bus.type != "slack")
        free_v = tuple(k for k, bus in enumerate(case.buses) if bus.type == "pq")
        return cls(Y, v, theta, p, q, free_theta, free_v)

    @property
    def _free(self) -> np.ndarray:
        """The unknowns within (theta, v), which are also the equations within (p, q)."""
        return np.array([*self.free_theta, *(len(self.v) + k for k in self.free_v)], int)

    def _injections(self, state: Float[Array, " 2*buses"]) -> Float[Array, " 2*buses"]:
        theta, v = jnp.split(state, 2)
        voltage = v * jnp.exp(1j * theta)
        power = voltage * (self.Y @ voltage).conj()
        return jnp.concatenate([power.real, power.imag])

    def _jacobian(self, state: Float[Array, " 2*buses"]) -> Float[Array, "free free"]:
        # Written out: it costs one pass over Y, where `jacfwd` makes one per unknown.
        theta, v = jnp.split(state, 2)
        voltage = v * jnp.exp(1j * theta)
        shares = voltage[:, None] * (self.Y * voltage[None, :]).conj()
        own = jnp.diag(shares.sum(axis=1))
        slopes = jnp.hstack([1j * (own - shares), (own + shares) / v[None, :]])[:, self._free]
        return jnp.vstack([slopes.real, slopes.imag])[self._free]

    @jax.jit
    def solve(
        self, p: PerBus | None = None, q: PerBus | None = None, start: OperatingPoint | None = None
    ) -> OperatingPoint:
        """The solution under these injections, sought from the case's voltages or from `start`.

        Derivatives come from the implicit function theorem, not through the iterations.
        """
        free, given = self._free, jnp.concatenate([self.theta, self.v])
        guess = given if start is None else jnp.concatenate([start.theta, start.v])
        wanted = jnp.concatenate([self.p if p is None else p, self.q if q is None else q])
        rounding = jnp.finfo(given.dtype).eps * jnp.abs(self.Y).max()
        tolerance = jnp.maximum(1e-10, 50 * jax.lax.stop_gradient(rounding))

        def mismatch(x: Array) -> Array:
            return (self._injections(given.at[free].set(x)) - wanted)[free]

        def newton(f: Callable, x: Array) -> Array:
            def unfinished(carry: tuple) -> Array:
                return (jnp.abs(carry[1]) > tolerance).any() & (carry[2] < _MAX_ITERATIONS)

            def improve(carry: tuple) -> tuple:
                x, residual, count = carry
                x -= jnp.linalg.solve(self._jacobian(given.at[free].set(x)), residual)
                return x, f(x), count + 1

            return jax.lax.while_loop(unfinished, improve, (x, f(x), 0))[0]

        def invert(linear: Callable, b: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

        state = given.at[free].set(jax.lax.custom_root(mismatch, guess[free], newton, invert))
        (theta, v), power = jnp.split(state, 2), self._injections(state)
        converged = (jnp.abs(power - wanted)[free] <= 2 * tolerance).all() & (v > 0).all()
        return OperatingPoint(v, theta, power[: len(v)], power[len(v) :], converged)

    @jax.jit
    def series(self, p: Float[Array, "T buses"], q: Float[Array, "T buses"]) -> OperatingPoint:
        """A solution for each row of injections, each sought from the last that converged."""

        def advance(last: OperatingPoint, power: tuple) -> tuple[OperatingPoint, OperatingPoint]:
            point = self.solve(*power, start=last)
            return jax.tree.map(lambda a, b: jnp.where(point.converged, a, b), point, last), point

        first = OperatingPoint(self.v, self.theta, self.p, self.q, jnp.array(False))
        return jax.lax.scan(advance, first, (p, q))[1]

    @jax.jit
    def sensitivities(self, point: OperatingPoint) -> Float[Array, "2*buses 2*buses"]:
        """d(theta, v) / d(p, q) at a solution. Held voltages and free injections give zeros."""
        inverse = jnp.linalg.inv(self._jacobian(jnp.concatenate([point.theta, point.v])))
        return jnp.zeros((2 * len(self.v),) * 2).at[np.ix_(self._free, self._free)].set(inverse)


def _scheduled(case: Case) -> Complex[np.ndarray, " buses"]:
    power = np.array([-complex(bus.pd, bus.qd) for bus in case.buses])
    for generator in case.generators:
        power[case.index(generator.bus)] += complex(generator.p, generator.q)
    return power / case.mva


def stored_mismatch(case: Case) -> Float[np.ndarray, " buses"]:
    """How far the case's own voltages are from a solution, in pu of power at each bus."""
    voltage = np.array([bus.v * np.exp(1j * np.radians(bus.angle)) for bus in case.buses])
    excess = voltage * (bus_admittance(case) @ voltage).conj() - _scheduled(case)
    types = np.array([bus.type for bus in case.buses])
    return np.hypot(excess.real * (types != "slack"), excess.imag * (types == "pq"))


def power_flow(case: Case) -> OperatingPoint:
    """The case's operating point, sought from its own voltages and then from a flat start."""
    require_precision()
    with jax.core.eval_context():  # the case is plain data, even where its machines are traced
        problem = PowerFlow.of(case)
        point = problem.solve()
        if not point.converged:
            slack = next(bus for bus in case.buses if bus.type == "slack")
            level = jnp.full_like(point.theta, np.radians(slack.angle))
            point = problem.solve(start=point._replace(v=jnp.ones_like(point.v), theta=level))
        if not point.converged:
            mismatch = stored_mismatch(case) * case.mva
            raise InputError(
                f"{case.name}: the power flow does not converge: the network may be unable to "
                f"carry its load. At the case's own voltages the largest mismatch is "
                f"{mismatch.max():.4g} MVA, at bus {case.buses[mismatch.argmax()].number}."
            )
    return point


def generation(case: Case, point: OperatingPoint) -> Complex[np.ndarray, " generators"]:
    """Each generator's power, in pu on the system base.

    What a bus delivers beyond its schedule is shared in proportion to scheduled active power.
    """
    at = np.array([case.index(generator.bus) for generator in case.generators], int)
    scheduled = np.array([complex(g.p, g.q) for g in case.generators]) / case.mva
    load = np.array([complex(bus.pd, bus.qd) for bus in case.buses]) / case.mva
    excess = np.asarray(point.p) + 1j * np.asarray(point.q) + load
    np.subtract.at(excess, at, scheduled)
    weight = np.abs(scheduled.real) + 1e-14  # equal shares where nothing is scheduled
    return scheduled + excess[at] * weight / np.bincount(at, weight)[at]
