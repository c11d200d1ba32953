"""Machines with fast damper windings and saturation: round rotors, and salient poles."""

from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxdse.grid.devices.machines import Machine, Stator, TwoAxis
from jaxdse.grid.devices.parameters import (
    Real,
    States,
    exponential_saturation,
    magnitude,
    parameter,
    saturation,
)


class _Axis(NamedTuple):
    """A slow and a fast winding, with the states e1 and psi, and the signs of the d axis."""

    X: Real
    X1: Real
    X2: Real
    Xl: Real

    def emf(self, e1: Real, psi: Real) -> Real:
        return e1 - (self.X1 - self.X2) / (self.X1 - self.Xl) * (e1 - psi)

    def imbalance(self, e1: Real, psi: Real, current: Real) -> Real:
        """How far psi is from its value at rest."""
        return e1 - psi - (self.X1 - self.Xl) * current

    def slow_current(self, e1: Real, psi: Real, current: Real) -> Real:
        """In the slow winding, without saturation."""
        coupling = (self.X - self.X1) * (self.X1 - self.X2) / (self.X1 - self.Xl) ** 2
        return e1 + (self.X - self.X1) * current + coupling * self.imbalance(e1, psi, current)


def _air_gap_saturation(
    machine: "Subtransient | GENSAE", ed: Real, eq: Real, curve: Callable[[Real], Real]
) -> tuple[Real, Real]:
    """The extra magnetising current on the d axis and on the q axis, per unit of its flux."""
    flux = magnitude(ed, eq)
    factor = curve(flux) / flux
    return factor, factor * ((machine.Xq - machine.Xl) / (machine.Xd - machine.Xl))


def _saturated_alignment(
    machine: "Subtransient | GENSAL", v: Real, p: Real, q: Real
) -> tuple[Real, Stator]:
    """The load angle and the stator at rest.

    Saturation lowers Xq, which turns the rotor. Only if Xd2 and Xq2 differ does that move the flux
    in turn, and then so little that the repetition converges at once.
    """

    def realign(_: int, guess: tuple[Real, Stator]) -> tuple[Real, Stator]:
        eq, ed = machine._behind(guess[1], machine.Xd2, machine.Xq2)
        factor = machine._saturation(ed, eq)[1]
        return machine._aligned(v, p, q, machine.Xq2 + (machine.Xq - machine.Xq2) / (1 + factor))

    return jax.lax.fori_loop(0, 20, realign, machine._aligned(v, p, q, machine.Xq))


class Subtransient(TwoAxis):
    """The two-axis machine with a fast damper winding on each axis, and saturation.

        Td02 d psi1d/dt = eq1 - psi1d - (Xd1 - Xl) id
        Tq02 d psi2q/dt = -ed1 - psi2q - (Xq1 - Xl) iq

    Xl is the leakage reactance, and Xd2 and Xq2 are the subtransient ones, in pu. Td02 and Tq02 are
    the open-circuit time constants, in seconds. S10 and S12 are the saturation at 1.0 and 1.2 pu of
    flux. With Xd2 = Xq2 it is PSS/E's GENROU.
    """

    Xl: Real = parameter("pu", "not negative")
    Xd2: Real = parameter("pu", "positive")
    Xq2: Real = parameter("pu", "positive")
    Td02: Real = parameter("s", "positive")
    Tq02: Real = parameter("s", "positive")
    S10: Real = parameter("pu", "not negative", 0.0)
    S12: Real = parameter("pu", "not negative", 0.0)

    states: ClassVar = ("delta", "omega", "eq1", "ed1", "psi1d", "psi2q")
    ordered: ClassVar = (("Xd", "Xd1", "Xd2", "Xl"), ("Xq", "Xq1", "Xq2", "Xl"), ("S12", "S10"))

    @property
    def reactances(self) -> tuple[Real, Real]:
        return self.Xd2, self.Xq2

    @property
    def _d(self) -> _Axis:
        return _Axis(self.Xd, self.Xd1, self.Xd2, self.Xl)

    @property
    def _q(self) -> _Axis:
        return _Axis(self.Xq, self.Xq1, self.Xq2, self.Xl)

    def emf(self, x: States, efd: Real | None = None) -> tuple[Real, Real]:
        return self._q.emf(x[3], -x[5]), self._d.emf(x[2], x[4])

    def _curve(self, flux: Real) -> Real:
        return saturation(flux, 1.0, self.S10, 1.2, self.S12)

    def _saturation(self, ed: Real, eq: Real) -> tuple[Real, Real]:
        return _air_gap_saturation(self, ed, eq, self._curve)

    def field_current(self, x: States, stator: Stator) -> Real:
        ed, eq = self.emf(x)
        return self._d.slow_current(x[2], x[4], stator.id) + self._saturation(ed, eq)[0] * eq

    def _damper_current(self, x: States, stator: Stator) -> Real:
        ed, eq = self.emf(x)
        return self._q.slow_current(x[3], -x[5], -stator.iq) + self._saturation(ed, eq)[1] * ed

    def _flux_rates(self, x: States, stator: Stator, efd: Real) -> list[Real]:
        d = self._d.imbalance(x[2], x[4], stator.id)
        q = -self._q.imbalance(x[3], -x[5], -stator.iq)
        return [*super()._flux_rates(x, stator, efd), d / self.Td02, q / self.Tq02]

    def _rest(self, v: Real, p: Real, q: Real) -> tuple[Real, Stator, list[Real]]:
        angle, stator = _saturated_alignment(self, v, p, q)
        eq1, ed1 = self._behind(stator, self.Xd1, self.Xq1)
        eq_leak, ed_leak = self._behind(stator, self.Xl, self.Xl)
        return angle, stator, [eq1, ed1, eq_leak, -ed_leak]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        if self.Xl in (self.Xd1, self.Xq1):
            yield f"Xl is {float(self.Xl):g}, but must be below Xd1 and Xq1"


class GENROE(Subtransient):
    """`Subtransient` with exponential saturation.

        S(flux) = S10 flux^x,  where x makes S(1.2) = S12

    Reactances are in pu, and time constants in seconds.
    """

    def _curve(self, flux: Real) -> Real:
        return exponential_saturation(flux, self.S10, self.S12)


class GENSAL(Machine):
    """A salient-pole machine: the d axis of `Subtransient`, and one fast winding on the q axis.

        Tq02 d ed2/dt = -ed2 + (Xq - Xq2) iq

    Only the d axis saturates, by a quadratic in eq1 through S10 at 1.0 pu and S12 at 1.2 pu.
    Reactances are in pu, and time constants in seconds. PSS/E's model has Xd2 = Xq2.
    """

    Xd: Real = parameter("pu", "positive")
    Xq: Real = parameter("pu", "positive")
    Xd1: Real = parameter("pu", "positive")
    Td01: Real = parameter("s", "positive")
    Xl: Real = parameter("pu", "not negative")
    Xd2: Real = parameter("pu", "positive")
    Xq2: Real = parameter("pu", "positive")
    Td02: Real = parameter("s", "positive")
    Tq02: Real = parameter("s", "positive")
    S10: Real = parameter("pu", "not negative", 0.0)
    S12: Real = parameter("pu", "not negative", 0.0)

    states: ClassVar = ("delta", "omega", "eq1", "ed2", "psi1d")
    ordered: ClassVar = (("Xd", "Xd1", "Xd2", "Xl"), ("Xq", "Xq2", "Xl"), ("S12", "S10"))

    @property
    def reactances(self) -> tuple[Real, Real]:
        return self.Xd2, self.Xq2

    @property
    def _d(self) -> _Axis:
        return _Axis(self.Xd, self.Xd1, self.Xd2, self.Xl)

    def emf(self, x: States, efd: Real | None = None) -> tuple[Real, Real]:
        return x[3], self._d.emf(x[2], x[4])

    def _saturation(self, ed: Real, eq: Real) -> tuple[Real, Real]:
        """That of the air gap's flux, of which this model has none."""
        return jnp.zeros_like(eq), jnp.zeros_like(ed)

    def _magnetising(self, x: States) -> Real:
        """The field current that saturation takes."""
        return saturation(x[2], 1.0, self.S10, 1.2, self.S12)

    def field_current(self, x: States, stator: Stator) -> Real:
        return self._d.slow_current(x[2], x[4], stator.id) + self._magnetising(x)

    def _flux_rates(self, x: States, stator: Stator, efd: Real) -> list[Real]:
        ed, eq = self.emf(x)
        damper = ed * (1 + self._saturation(ed, eq)[1]) - (self.Xq - self.Xq2) * stator.iq
        return [
            (efd - self.field_current(x, stator)) / self.Td01,
            -damper / self.Tq02,
            self._d.imbalance(x[2], x[4], stator.id) / self.Td02,
        ]

    def _rest(self, v: Real, p: Real, q: Real) -> tuple[Real, Stator, list[Real]]:
        angle, stator = _saturated_alignment(self, v, p, q)
        eq1, ed2 = self._behind(stator, self.Xd1, self.Xq2)
        eq_leak, _ = self._behind(stator, self.Xl, self.Xl)
        return angle, stator, [eq1, ed2, eq_leak]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        if self.Xl == self.Xd1:
            yield f"Xl is {float(self.Xl):g}, but must be below Xd1"


class GENSAE(GENSAL):
    """`GENSAL` with the saturation of `GENROE`, which acts on both axes.

        S(flux) = S10 flux^x,  where x makes S(1.2) = S12

    Reactances are in pu, and time constants in seconds.
    """

    def _curve(self, flux: Real) -> Real:
        return exponential_saturation(flux, self.S10, self.S12)

    def _saturation(self, ed: Real, eq: Real) -> tuple[Real, Real]:
        return _air_gap_saturation(self, ed, eq, self._curve)

    def _magnetising(self, x: States) -> Real:
        ed, eq = self.emf(x)
        return self._saturation(ed, eq)[0] * eq
