"""Newton's power flow in polar form. Taps and switched shunts do not move."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxdse._config import require_precision
from jaxdse._errors import InputError, notify
from jaxdse._internals import eval_context
from jaxdse.grid.network.admittance import bus_admittance
from jaxdse.grid.network.case import Case
from jaxdse.grid.network.phase_shifts import no_load_angles
from jaxdse.grid.network.regulation import Regulation, Sides, scheduled_power, shared_within_limits

PerBus = Float[Array, " buses"]
State = Float[Array, " 2*buses"]  # every angle, then every magnitude
Unknowns = Float[Array, " free"]
_MAX_ITERATIONS = 30
_MAX_SWITCHINGS = 60


class OperatingPoint(NamedTuple):
    """The solution of a power flow, with a value for every bus in the case's order.

    Attributes:
        v: The voltage's magnitude, in pu.
        theta: Its angle, in radians.
        p: The net active injection, in pu on the system base. Generation is positive.
        q: The net reactive injection, likewise.
    """

    v: PerBus
    theta: PerBus
    p: PerBus
    q: PerBus
    converged: Bool[Array, ""]


class PowerFlow(eqx.Module):
    """The power flow of a case as a function of its injections, for `jit`, `vmap` and `grad`.

    `p` and `q` are the scheduled injections; `v` and `theta` are the set-points and the first
    guess. The unknowns are the angles of the buses `free_theta` and the magnitudes of `free_v`.
    Remote regulation holds in every solution, as do reactive limits if the case enforces them.
    Angles are radians, and the rest is per unit on the system base.
    """

    Y: Complex[Array, "buses buses"]
    v: PerBus
    theta: PerBus
    p: PerBus
    q: PerBus
    free_theta: tuple[int, ...] = eqx.field(static=True)
    free_v: tuple[int, ...] = eqx.field(static=True)
    regulation: Regulation | None = None

    @classmethod
    def of(cls, case: Case) -> Self:
        """The power flow of a case, at its scheduled injections."""
        power, regulation = _scheduled(case), Regulation.of(case)
        v = np.array([bus.v for bus in case.buses], float)
        arrays = bus_admittance(case), v, _first_angles(case), power.real, power.imag
        Y, v, theta, p, q = jax.device_put(arrays)
        plants = set() if regulation is None else set(regulation.at.tolist())
        free_theta = tuple(k for k, bus in enumerate(case.buses) if bus.type != "slack")
        free_v = tuple(k for k, bus in enumerate(case.buses) if bus.type == "pq" or k in plants)
        return cls(Y, v, theta, p, q, free_theta, free_v, jax.device_put(regulation))

    @property
    def _free(self) -> np.ndarray:
        """The unknowns within (theta, v), which are also the equations within (p, q)."""
        return np.array([*self.free_theta, *(len(self.v) + k for k in self.free_v)], int)

    def _state(self, x: Unknowns) -> State:
        return jnp.concatenate([self.theta, self.v]).at[self._free].set(x)

    def _injections(self, state: State) -> State:
        theta, v = jnp.split(state, 2)
        voltage = v * jnp.exp(1j * theta)
        power = voltage * (self.Y @ voltage).conj()
        return jnp.concatenate([power.real, power.imag])

    def _mismatch(self, x: Unknowns, wanted: State, sides: Sides | None) -> Unknowns:
        state = self._state(x)
        excess = self._injections(state) - wanted
        if self.regulation is not None:
            excess = self.regulation.mismatch(excess, state, sides)
        return excess[self._free]

    def _jacobian(self, state: State, sides: Sides | None) -> Float[Array, "free free"]:
        # Written out: it costs one pass over Y, where `jacfwd` makes one per unknown.
        theta, v = jnp.split(state, 2)
        voltage = v * jnp.exp(1j * theta)
        shares = voltage[:, None] * (self.Y * voltage[None, :]).conj()
        own = jnp.diag(shares.sum(axis=1))
        slopes = jnp.hstack([1j * (own - shares), (own + shares) / v[None, :]])[:, self._free]
        slopes = jnp.vstack([slopes.real, slopes.imag])
        if self.regulation is not None:
            slopes = self.regulation.slopes(slopes, jnp.eye(len(state))[:, self._free], sides)
        return slopes[self._free]

    def _is_small(self, mismatch: Unknowns, margin: float = 1.0) -> Bool[Array, ""]:
        rounding = jnp.finfo(mismatch.dtype).eps * jnp.abs(self.Y).max()
        return (jnp.abs(mismatch) <= margin * jnp.maximum(1e-10, 50 * rounding)).all()

    def _improved(self, x: Unknowns, residual: Unknowns, sides: Sides | None) -> Unknowns:
        return x - jnp.linalg.solve(self._jacobian(self._state(x), sides), residual)

    def _newton(self, f: Callable, x: Unknowns, sides: Sides | None) -> Unknowns:
        def unfinished(carry: tuple) -> Array:
            _, residual, count = carry
            is_finite = jnp.isfinite(residual).all()
            return is_finite & ~self._is_small(residual) & (count < _MAX_ITERATIONS)

        def improve(carry: tuple) -> tuple:
            x, residual, count = carry
            x = self._improved(x, residual, sides)
            return x, f(x), count + 1

        return jax.lax.while_loop(unfinished, improve, (x, f(x), 0))[0]

    def _find_limits(
        self, regulation: Regulation, guess: Unknowns, wanted: State
    ) -> tuple[Unknowns, Sides, Bool[Array, ""]]:
        """Solve and switch plants in turn. Returns a solution, its sides, and if they settled."""

        def unfinished(carry: tuple) -> Array:
            _, sides, settled, count = carry
            return ~settled & regulation.holds_every_island(sides) & (count < _MAX_SWITCHINGS)

        def switch(carry: tuple) -> tuple:
            _, sides, _, count = carry
            mismatch = functools.partial(self._mismatch, wanted=wanted, sides=sides)
            x = self._newton(mismatch, guess, sides)
            is_solved = self._is_small(mismatch(x)) & (jnp.split(self._state(x), 2)[1] > 0).all()
            # A set-point may be out of any reach. The first step still shows who strains for it.
            x = jnp.where(is_solved, x, self._improved(guess, mismatch(guess), sides))
            state = self._state(x)
            switched = regulation.switched(self._injections(state) - wanted, state, sides)
            return x, switched, (switched == sides).all(), count + 1

        first = guess, regulation.first_sides(), jnp.array(False), 0
        return jax.lax.while_loop(unfinished, switch, first)[:3]

    @jax.jit
    def solve(
        self, p: PerBus | None = None, q: PerBus | None = None, start: OperatingPoint | None = None
    ) -> OperatingPoint:
        """The solution under these injections, sought from the case's voltages or from `start`.

        Derivatives come from the implicit function theorem, not through the iterations. Where a
        plant regulates, a change of `q` is a change of its bus's load.
        """
        origin = self if start is None else start
        guess = jnp.concatenate([origin.theta, origin.v])[self._free]
        wanted = jnp.concatenate([self.p if p is None else p, self.q if q is None else q])
        sides, settled = None, jnp.array(True)
        if self.regulation is not None and self.regulation.has_limits:
            fixed = jax.lax.stop_gradient((self, self.regulation, guess, wanted))
            guess, sides, settled = PowerFlow._find_limits(*fixed)

        def invert(linear: Callable, b: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(b), b)

        mismatch = functools.partial(self._mismatch, wanted=wanted, sides=sides)
        newton = functools.partial(self._newton, sides=sides)
        x = jax.lax.custom_root(mismatch, guess, newton, invert)
        state = self._state(x)
        (theta, v), power = jnp.split(state, 2), self._injections(state)
        converged = settled & self._is_small(mismatch(x), margin=2) & (v > 0).all()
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
        state, sides = self._situation(point)
        response = jnp.linalg.inv(self._jacobian(state, sides))
        if self.regulation is not None:
            changes = jnp.eye(len(state))[:, self._free]
            response @= self.regulation.slopes(changes, 0 * changes, sides)[self._free]
        return jnp.zeros((len(state),) * 2).at[np.ix_(self._free, self._free)].set(response)

    def _situation(self, point: OperatingPoint) -> tuple[State, Sides | None]:
        """A solution's state, and the plants that are at a limit in it."""
        state = jnp.concatenate([point.theta, point.v])
        if self.regulation is None or not self.regulation.has_limits:
            return state, None
        excess = self._injections(state) - jnp.concatenate([self.p, self.q])
        return state, self.regulation.sides_at(excess, state)

    @jax.jit
    def _is_past_the_nose(self, point: OperatingPoint, no_load: OperatingPoint) -> Bool[Array, ""]:
        """The Jacobian's determinant changes sign where the load is the most that can be fed."""
        state, sides = self._situation(point)
        unloaded = jnp.concatenate([no_load.theta, no_load.v])
        signs = [jnp.linalg.slogdet(self._jacobian(at, sides)).sign for at in (state, unloaded)]
        return signs[0] * signs[1] < 0


def _scheduled(case: Case) -> Complex[np.ndarray, " buses"]:
    power = np.array([-complex(bus.pd, bus.qd) for bus in case.buses])
    for generator in case.generators:
        power[case.index(generator.bus)] += scheduled_power(case, generator)
    return power / case.mva


def stored_excess(
    case: Case, theta: Float[np.ndarray, " buses"] | None = None
) -> Complex[np.ndarray, " buses"]:
    """What each bus injects beyond its schedule (pu) at the case's voltages, or at other angles."""
    v, angle = np.array([(bus.v, bus.angle) for bus in case.buses], float).T
    voltage = v * np.exp(1j * (np.radians(angle) if theta is None else theta))
    return voltage * (bus_admittance(case) @ voltage).conj() - _scheduled(case)


def stored_mismatch(
    case: Case, theta: Float[np.ndarray, " buses"] | None = None
) -> Float[np.ndarray, " buses"]:
    """The size of that excess, without the parts that generators are there to take up."""
    excess, types = stored_excess(case, theta), np.array([bus.type for bus in case.buses])
    return np.hypot(excess.real * (types != "slack"), excess.imag * (types == "pq"))


def _first_angles(case: Case) -> Float[np.ndarray, " buses"]:
    """The case's own angles, unless those of its phase shifts are nearer to a solution."""
    stored = np.radians([float(bus.angle) for bus in case.buses])
    is_level = len({bus.angle for bus in case.buses if bus.type != "slack"}) == 1
    slack_is_turned = is_level and np.ptp(stored) > 0
    if not (slack_is_turned or any(branch.shift for branch in case.branches)):
        return stored
    return min(stored, no_load_angles(case), key=lambda at: stored_mismatch(case, at).sum())


class Solution(NamedTuple):
    """`point` is the case's own. `usual` differs only if the case stores a low-voltage solution."""

    point: OperatingPoint
    usual: OperatingPoint
    is_low: bool


def search(case: Case) -> Solution:
    """Solve from the case's voltages, and if that fails or looks low, from those at no load."""
    flow, theta = PowerFlow.of(case), no_load_angles(case)
    own = flow.solve()
    v, turned = np.asarray(own.v), np.asarray(own.theta) - theta
    if own.converged and v.min() > 0.9 and np.abs(turned).max() < np.radians(30):
        return Solution(own, own, is_low=False)
    no_load = own._replace(v=jnp.ones_like(own.v), theta=jnp.asarray(theta))
    fresh = flow.solve(start=no_load)
    rise = np.asarray(fresh.v) - v
    is_outdone = bool(fresh.converged) and rise.max() > 1e-3 and rise.sum() > 0
    if own.converged and is_outdone and np.abs(v - np.asarray(flow.v)).max() < 1e-3:
        return Solution(own, fresh, is_low=True)
    is_own_sound = own.converged and not is_outdone and not flow._is_past_the_nose(own, no_load)
    best = own if is_own_sound or not fresh.converged else fresh
    return Solution(best, best, is_low=bool(flow._is_past_the_nose(best, no_load)))


def _failure(case: Case) -> InputError:
    cause = "the network may be unable to carry its load"
    if case.reactive_limits:
        cause += " within the generators' reactive limits"
    if any(bus.regulates for bus in case.buses):
        cause += ", or a plant to hold the remote bus that it regulates"
    mismatch = stored_mismatch(case, _first_angles(case)) * case.mva
    return InputError(
        f"{case.name}: the power flow does not converge: {cause}. At the case's own voltages the "
        f"largest mismatch is {mismatch.max():.4g} MVA, at bus "
        f"{case.buses[mismatch.argmax()].number}."
    )


def power_flow(case: Case) -> OperatingPoint:
    """The case's operating point. One on the low-voltage branch comes with a notice."""
    require_precision()
    with eval_context():  # the case is plain data, even where its machines are traced
        point, _, is_low = search(case)
        if not point.converged:
            raise _failure(case)
    if is_low:
        v = np.asarray(point.v)
        notify(
            f"{case.name}: the power flow's solution is on the low-voltage branch, where no "
            f"network is run: bus {case.buses[v.argmin()].number} is at {v.min():.3f} pu. Check "
            "the case's voltages, phase shifts and loads."
        )
    return point


def generation(case: Case, point: OperatingPoint) -> Complex[np.ndarray, " generators"]:
    """Each generator's power, in pu on the system base.

    What a bus delivers beyond its schedule is shared in proportion to scheduled active power,
    as far as reactive limits allow where the case enforces them.
    """
    at = np.array([case.index(generator.bus) for generator in case.generators], int)
    scheduled = np.array([scheduled_power(case, g) for g in case.generators]) / case.mva
    load = np.array([complex(bus.pd, bus.qd) for bus in case.buses]) / case.mva
    excess = np.asarray(point.p) + 1j * np.asarray(point.q) + load
    np.subtract.at(excess, at, scheduled)
    weight = np.abs(scheduled.real) + 1e-14  # equal shares where nothing is scheduled
    power = scheduled + excess[at] * weight / np.bincount(at, weight)[at]
    if not case.reactive_limits:
        return power
    low, high = np.reshape([(g.q_min, g.q_max) for g in case.generators], (-1, 2)).T / case.mva
    return power.real + 1j * shared_within_limits(power.imag, at, weight, low, high)
