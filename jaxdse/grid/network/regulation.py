"""Plants that hold a remote voltage, hold one together, or have reactive limits.

A plant is the generators of one bus. Its voltage is an unknown of the power flow, and the reactive
balance of its bus gives way to one of three equations:

    at a limit                                 q = q_min or q_max
    the leader: the first to regulate a bus    v[target] = v_set
    any other                                  q / share = the leader's q / share
"""

import collections
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Generator

PerPlant = Float[Array, " plants"]
Sides = Int[Array, " plants"]  # 1 at the upper limit, -1 at the lower, and 0 while regulating
Pair = Float[Array, " 2*buses"]  # (theta, v), or (p, q) injected beyond the schedule
_TOLERANCE = 1e-7  # pu


def scheduled_power(case: Case, generator: Generator) -> complex:
    """In MVA, and within the generator's reactive limits if the case enforces them."""
    q = generator.q
    if case.reactive_limits:
        q = min(max(q, generator.q_min), generator.q_max)
    return complex(generator.p, q)


class Regulation(eqx.Module):
    """Buses are given by position, and reactive generation is in pu on the system base."""

    at: Int[Array, " plants"]
    target: Int[Array, " plants"]
    island: Int[Array, " plants"]
    v_set: PerPlant
    share: PerPlant
    scheduled: PerPlant
    low: PerPlant
    high: PerPlant
    has_limits: bool = eqx.field(static=True)

    @classmethod
    def of(cls, case: Case) -> Self | None:
        """None where every plant simply holds its own voltage."""
        remote = {bus.regulates for bus in case.buses if bus.regulates not in (0, bus.number)}
        plants = [bus for bus in case.buses if bus.type != "pq"]
        if not case.reactive_limits:
            plants = [bus for bus in plants if (bus.regulates or bus.number) in remote]
        if not plants:
            return None
        units = collections.defaultdict(list)
        for g in case.generators:
            units[g.bus].append((scheduled_power(case, g).imag, g.q_min, g.q_max))
        unlimited = [(0.0, -np.inf, np.inf)]
        totals = np.array([np.sum(units[bus.number] or unlimited, axis=0) for bus in plants])
        at = np.array([case.index(bus.number) for bus in plants])
        target = np.array([case.index(bus.regulates or bus.number) for bus in plants])
        return cls(
            at=jnp.asarray(at),
            target=jnp.asarray(target),
            island=jnp.asarray(case.islands()[at]),
            v_set=jnp.asarray([float(case.buses[k].v) for k in target]),
            share=jnp.asarray([bus.share / 100 for bus in plants]),
            scheduled=jnp.asarray(totals[:, 0] / case.mva),
            low=jnp.asarray(totals[:, 1] / case.mva),
            high=jnp.asarray(totals[:, 2] / case.mva),
            has_limits=case.reactive_limits,
        )

    def _leaders(self, sides: Sides) -> tuple[Int[Array, " plants"], Bool[Array, " plants"]]:
        """Each plant's leader, and whether it has one: all of its fellows may be at limits."""
        fellows = (self.target[:, None] == self.target[None, :]) & (sides == 0)[None, :]
        return fellows.argmax(axis=1), fellows.any(axis=1)

    def _generation(self, excess: Pair) -> PerPlant:
        return self.scheduled + jnp.split(excess, 2)[1][self.at]

    def _voltage_error(self, state: Pair) -> PerPlant:
        return jnp.split(state, 2)[1][self.target] - self.v_set

    def mismatch(self, excess: Pair, state: Pair, sides: Sides | None) -> Pair:
        """`excess`, with the plants' equations in place of their buses' reactive balances."""
        sides = jnp.zeros_like(self.at) if sides is None else sides
        q, (leader, _) = self._generation(excess), self._leaders(sides)
        beyond_share = q - self.share * (q / self.share)[leader]
        regulating = jnp.where(
            leader == jnp.arange(len(q)), self._voltage_error(state), beyond_share
        )
        beyond_limit = q - jnp.select([sides > 0, sides < 0], [self.high, self.low])
        rows = len(excess) // 2 + self.at
        return excess.at[rows].set(jnp.where(sides == 0, regulating, beyond_limit))

    def slopes(
        self,
        excess: Float[Array, "2*buses columns"],
        state: Float[Array, "2*buses columns"],
        sides: Sides | None,
    ) -> Float[Array, "2*buses columns"]:
        """The slopes of `mismatch` from those of its arguments, in which it is linear."""
        origin = jnp.zeros(len(state))
        _, linear = jax.linearize(functools.partial(self.mismatch, sides=sides), origin, origin)
        return jax.vmap(linear, in_axes=1, out_axes=1)(excess, state)

    def first_sides(self) -> Sides:
        """Every plant regulates, except those that have no range to do it in."""
        return jnp.where(self.low == self.high, 1, 0)

    def sides_at(self, excess: Pair, state: Pair) -> Sides:
        """Where the plants are in a solution."""
        q, error = self._generation(excess), self._voltage_error(state)
        at_high = (q > self.high - _TOLERANCE) | (error < -_TOLERANCE)
        at_low = (q < self.low + _TOLERANCE) | (error > _TOLERANCE)
        return jnp.select([at_high, at_low], [1, -1])

    def _island_sum(self, values: Array) -> Array:
        return (self.island[:, None] == self.island[None, :]) @ values.astype(int)

    def holds_every_island(self, sides: Sides) -> Bool[Array, ""]:
        """Whether some plant of each island still regulates. If not, its voltage is adrift."""
        return (self._island_sum(sides == 0) > 0).all()

    def switched(self, excess: Pair, state: Pair, sides: Sides) -> Sides:
        """The sides to try next, given the solution with these. The same if that one is right."""
        q, (leader, is_led) = self._generation(excess), self._leaders(sides)
        short_of_share = self.share * (q / self.share)[leader] - q
        pull = jnp.where(is_led, short_of_share, -self._voltage_error(state))
        is_free, has_range = sides == 0, self.low < self.high
        over = jnp.where(is_free & (q > self.high + _TOLERANCE), 1, 0)
        under = jnp.where(is_free & (q < self.low - _TOLERANCE), -1, 0)
        freed = jnp.where(has_range & (sides * pull < -_TOLERANCE), -sides, 0)
        # One kind of move at a time, and lower limits last: a plant that is held at its lower
        # limit while its neighbours lose their excess would let the voltage collapse.
        moves = jnp.select([over.any(), freed.any()], [over, freed], under)
        sides += moves
        # When an island's last plant runs out, those at the opposite limit must take over.
        is_adrift = self._island_sum(sides == 0) == 0
        is_opposite = sides * self._island_sum(moves) < 0
        return jnp.where(is_adrift & is_opposite & has_range, 0, sides)


def shared_within_limits(
    q: Float[np.ndarray, " generators"],
    at: Int[np.ndarray, " generators"],
    weight: Float[np.ndarray, " generators"],
    low: Float[np.ndarray, " generators"],
    high: Float[np.ndarray, " generators"],
) -> Float[np.ndarray, " generators"]:
    """`q`, with what a generator cannot give passed on, by weight, to the others at its bus."""
    for _ in range(np.bincount(at).max(initial=0)):
        within = np.clip(q, low, high)
        left = np.bincount(at, q - within)[at]
        takers = weight * np.where(left > 0, within < high, within > low)
        total = np.bincount(at, takers)[at]
        q = np.where(total > 0, within + left * takers / np.where(total > 0, total, 1), q)
    return q
