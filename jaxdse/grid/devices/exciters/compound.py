"""Static exciters that are fed from the terminal's voltage and current, with an inner loop."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxdse.grid.devices.blocks import (
    Exciter,
    Signals,
    lag,
    lead_lag,
    limit,
    limited_lag,
    limited_pi,
    per,
    pi_at_rest,
)
from jaxdse.grid.devices.exciters.rectifier import rectified
from jaxdse.grid.devices.parameters import Real, States, magnitude, parameter


class _Compound(Exciter):
    """The field voltage is the firing signal vm times the bridge's voltage vb."""

    TR: Real = parameter("s", "not negative", 0.0)
    TA: Real = parameter("s", "not negative")
    VRMAX: Real = parameter("pu")
    VRMIN: Real = parameter("pu")
    VMMAX: Real = parameter("pu")
    VMMIN: Real = parameter("pu")
    KG: Real = parameter("pu", "not negative")
    KP: Real = parameter("pu", "not negative")
    KI: Real = parameter("pu", "not negative", 0.0)
    VBMAX: Real = parameter("pu", "positive")
    KC: Real = parameter("pu", "not negative", 0.0)
    XL: Real = parameter("pu", "finite", 0.0)
    THETAP: Real = parameter("deg", "finite", 0.0)

    def _bridge(self, signals: Signals) -> Real:
        vd, vq, id, iq = signals.stator
        cos, sin = jnp.cos(jnp.radians(self.THETAP)), jnp.sin(jnp.radians(self.THETAP))
        # The whole phasor is turned back by THETAP, which leaves its magnitude as it is.
        resistance, reactance = self.KI * sin, self.KI * cos + self.KP * self.XL
        d = self.KP * vd + resistance * id - reactance * iq
        q = self.KP * vq + resistance * iq + reactance * id
        supply = jnp.where((self.KP == 0) & (self.KI == 0), 1, magnitude(d, q))
        return jnp.minimum(rectified(supply, self.KC * signals.ifd), self.VBMAX)

    def _admitting_both(self, vr: Real, vm: Real) -> Self:
        return self._admitting("VRMIN", "VRMAX", vr)._admitting("VMMIN", "VMMAX", vm)


class ESST3A(_Compound):
    """A compound-source exciter with a lead-lag regulator.

        error = vref - v / (1 + sTR) + vs,                       within VIMIN and VIMAX
        vr = KA / (1 + sTA) · (1 + sTC) / (1 + sTB) · error,     within VRMIN and VRMAX
        vm = KM / (1 + sTM) · (vr - min(KG efd, VGMAX)),         within VMMIN and VMMAX
        ve = |K V + j (KI + K XL) I|,  where K = KP exp(j THETAP)
        efd = vm min(ve FEX(KC ifd / ve), VBMAX)

    V and I are the terminal's phasors, and FEX is the rectifier's curve. If KP and KI are both
    zero, ve is 1. Time constants are in seconds, THETAP is in degrees, and the rest is per unit.
    """

    VIMAX: Real = parameter("pu")
    VIMIN: Real = parameter("pu")
    KM: Real = parameter("pu", "positive")
    TC: Real = parameter("s", "not negative", 0.0)
    TB: Real = parameter("s", "not negative", 0.0)
    KA: Real = parameter("pu", "positive")
    VGMAX: Real = parameter("pu")
    TM: Real = parameter("s", "not negative")

    states: ClassVar = ("exciter_sensor", "exciter_lead", "exciter_regulator", "exciter_firing")
    ordered: ClassVar = (("VIMAX", "VIMIN"), ("VRMAX", "VRMIN"), ("VMMAX", "VMMIN"))

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        vm = per(output, self._bridge(signals))
        vr = vm / self.KM + jnp.minimum(self.KG * output, self.VGMAX)
        error = vr / self.KA
        exciter = self._admitting_both(vr, vm)._admitting("VIMIN", "VIMAX", error)
        return exciter, [signals.v, error, vr, vm], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        sensed, sensor_rate = lag(x[0], signals.v, self.TR)
        error = limit(setpoint - sensed + signals.vs, self.VIMIN, self.VIMAX)
        shaped, lead_rate = lead_lag(x[1], error, self.TC, self.TB)
        vr, regulator_rate = limited_lag(x[2], self.KA * shaped, self.TA, self.VRMIN, self.VRMAX)

        # With TM = 0 the inner loop is algebraic, and this is its solution.
        vb = self._bridge(signals)
        direct = self.KM * jnp.maximum(vr / (1 + self.KM * self.KG * vb), vr - self.VGMAX)
        efd = vb * limit(jnp.where(self.TM > 0, x[3], direct), self.VMMIN, self.VMMAX)
        demand = self.KM * (vr - jnp.minimum(self.KG * efd, self.VGMAX))
        _, firing_rate = limited_lag(x[3], demand, self.TM, self.VMMIN, self.VMMAX)
        return efd, [sensor_rate, lead_rate, regulator_rate, firing_rate]


class ESST4B(_Compound):
    """A compound-source exciter with two PI regulators.

        vr = (KPR + KIR / s) · (vref - v / (1 + sTR) + vs),      within VRMIN and VRMAX
        vm = (KPM + KIM / s) · (vr / (1 + sTA) - KG efd),        within VMMIN and VMMAX

    The field voltage follows from vm as in `ESST3A`. Time constants are in seconds, KIR and KIM are
    in 1/s, THETAP is in degrees, and the rest is per unit.
    """

    KPR: Real = parameter("pu", "not negative")
    KIR: Real = parameter("1/s", "not negative")
    KPM: Real = parameter("pu", "not negative")
    KIM: Real = parameter("1/s", "not negative")

    states: ClassVar = ("exciter_sensor", "exciter_integral", "exciter_regulator", "exciter_firing")
    ordered: ClassVar = (("VRMAX", "VRMIN"), ("VMMAX", "VMMIN"))

    def start(self, output: Real, signals: Signals) -> tuple[Self, list[Real], Real]:
        vm = per(output, self._bridge(signals))
        firing, inner_error = pi_at_rest(vm, self.KPM, self.KIM)
        vr = inner_error + self.KG * output
        integral, error = pi_at_rest(vr, self.KPR, self.KIR)
        return self._admitting_both(vr, vm), [signals.v, integral, vr, firing], signals.v + error

    def __call__(self, x: States, setpoint: Real, signals: Signals) -> tuple[Real, list[Real]]:
        sensed, sensor_rate = lag(x[0], signals.v, self.TR)
        error = setpoint - sensed + signals.vs
        vr, integral_rate = limited_pi(x[1], error, self.KPR, self.KIR, self.VRMIN, self.VRMAX)
        va, regulator_rate = lag(x[2], vr, self.TA)

        # The inner loop is algebraic, and this is its solution.
        vb = self._bridge(signals)
        direct = (self.KPM * va + x[3]) / (1 + self.KPM * self.KG * vb)
        efd = vb * limit(direct, self.VMMIN, self.VMMAX)
        inner_error = va - self.KG * efd
        _, firing_rate = limited_pi(x[3], inner_error, self.KPM, self.KIM, self.VMMIN, self.VMMAX)
        return efd, [sensor_rate, integral_rate, regulator_rate, firing_rate]

    def _problems(self) -> Iterator[str]:
        yield from super()._problems()
        for gains in (("KPR", "KIR"), ("KPM", "KIM")):
            if not any(getattr(self, name) for name in gains):
                yield f"{' and '.join(gains)} are both 0, so nothing reaches the field"
