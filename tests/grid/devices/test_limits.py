"""Every control, driven into each of its limits, against the value worked out from its diagram."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

from jaxdse.grid import ESST4B, EXST1
from tests.grid.devices import examples as e
from tests.grid.devices.bench import REST, at, driven

V, P, Q = REST["v"], REST["p"], REST["q"]
IP, IQ = P / V, Q / V
UP, DOWN = {"ref": 10}, {"ref": -10}
FAST, SLOW = {"slip": 0.05}, {"slip": -0.05}
MORE_Q, LESS_Q = {"qref": 10}, {"qref": -10}
# A parameter counts as a limit unless it is a gain (K...), has one of these units, or is named.
OTHER_UNITS = {"s", "s^2", "1/s", "code", "deg", "MW", "MVA", "kV", "Hz"}
OTHER_NAMES = {"TA_TB", "T1_T3", "T2_T4", "E1", "SE1", "E2", "SE2", "XL", "R", "r", "Dt", "Dturb"}
OTHER_NAMES |= {"At", "qNL", "Wfnl", "Dm", "Vref0", "Vbias", "Rc", "Xc", "Ddn", "Dup"}


def final(trace):
    return trace.y[-1]


def reactive(trace):
    return trace.reactive[-1]


def highest(trace):
    return trace.y.max()


def lowest(trace):
    return trace.y.min()


def steepest(state):
    return lambda trace: max(trace.rates[state], key=abs)


class Limit(NamedTuple):
    """With these changes of its inputs, the parameters in `names` hold `probe` at `expected`."""

    names: str
    device: object
    changes: dict
    expected: float
    probe: Callable = final
    rest: dict | None = None


def both(device, high, low, value, changes=(UP, DOWN), probes=(final, final), **limits):
    """An upper and a lower limit, where `value` gives what is expected from either."""
    device = device.replace(**limits)
    for name, change, probe in zip((high, low), changes, probes, strict=True):
        yield Limit(name, device, change, value(float(getattr(device, name))), probe)


def same(limit):
    return limit


def exciters():
    yield from both(e.SEXS, "EMAX", "EMIN", same)
    yield from both(e.SCRX, "EMAX", "EMIN", lambda limit: V * limit)
    yield from both(e.SCRX, "EMAX", "EMIN", same, CSWITCH=1)
    yield Limit("RC_RFD", e.SCRX, {"ifd": -2.3}, 10 * 0.3)
    yield Limit("EMIN", e.SCRX.replace(RC_RFD=0), {"ifd": -2.3} | DOWN, -V)
    for device, supply in [(e.DC1A, 1), (e.DC2A, V), (e.DC4B, V)]:
        yield from both(device, "VRMAX", "VRMIN", lambda vr, k=supply: k * vr / 0.9, VEMIN=-9)
        yield Limit("VEMIN", device.replace(VEMIN=0.4), DOWN, 0.4)
    for device, TA in itertools.product([e.ST1A, e.EXST1], [0.05, 0]):
        device = device.replace(TA=TA)
        yield from both(device, "VIMAX", "VIMIN", lambda vi: 40 * vi, VIMAX=0.1, VIMIN=-0.08)
        yield from both(device, "VAMAX", "VAMIN", same, VAMAX=3, VAMIN=-2)
        yield Limit("VRMAX", device, {"ref": 0.2}, 5 * V - 0.2)
        yield Limit("VRMIN", device, {"ref": -0.2}, -4 * V - 0.2 * isinstance(device, EXST1))
        yield Limit("ILR", device.replace(KLR=0.5, ILR=3), {"ifd": 2}, 2 - 0.5 * (4 - 3))

    def alternator(vr):
        return (vr - 0.38 * 2) / 0.9 - 0.2 * 2 / 3**0.5

    for device in (e.EXAC1, e.ESAC1A):
        yield from both(device, "VRMAX", "VRMIN", alternator, VRMIN=2)
        yield Limit("", device, DOWN, 0, lambda trace: trace.states["exciter_alternator"].min())
    yield from both(e.ESAC1A, "VAMAX", "VAMIN", alternator, VAMAX=4, VAMIN=2)

    vb = 3 * V - 0.1 * 2 / 3**0.5
    closed = 5 * vb / (1 + 5 * vb * 0.7)
    for device in (e.ESST3A, e.ESST3A.replace(TM=0)):
        yield from both(
            device, "VIMAX", "VIMIN", lambda vi: closed * 50 * vi, VIMAX=0.2, VIMIN=-0.1
        )
        yield from both(device, "VRMAX", "VRMIN", lambda vr: closed * vr)
        yield Limit("VGMAX", device.replace(VGMAX=3, VRMAX=4), UP, 5 * vb * (4 - 3))
    yield from both(e.ESST4B, "VRMAX", "VRMIN", lambda vr: vr / 0.7)
    for device in (e.ESST3A, e.ESST3A.replace(TM=0), e.ESST4B):
        yield from both(device, "VMMAX", "VMMIN", lambda vm: vb * vm, VMMAX=1, VMMIN=-0.8)
        yield Limit("VBMAX", device.replace(VMMAX=1, VBMAX=2.5), UP, 2.5)


def governors():
    yield from both(e.TGOV1, "VMAX", "VMIN", same)
    yield from both(e.IEEEG1, "PMAX", "PMIN", lambda valve: 0.9 * valve)
    yield from both(e.IEEEG1, "UO", "UC", same, probes=[steepest("governor_valve")] * 2)
    yield from both(e.HYGOV, "GMAX", "GMIN", lambda gate: 1.2 * (gate - 0.08))
    yield Limit("", e.HYGOV.replace(GMIN=0), DOWN, -1.2 * 0.08)
    yield Limit("VELM", e.HYGOV, UP, 0.2, steepest("governor_demand"))
    yield Limit("VELM", e.HYGOV, DOWN, -0.2, steepest("governor_demand"))
    yield from both(e.GAST, "VMAX", "VMIN", same)
    yield Limit("AT", e.GAST.replace(AT=0.9), UP, 0.9)

    proportional, speeds = e.GGOV1.replace(Kigov=0), (SLOW, FAST)
    yield from both(e.GGOV1, "Vmax", "Vmin", lambda valve: 1.5 * (valve - 0.18))
    yield from both(
        proportional, "maxerr", "minerr", lambda error: 0.8 + 15 * error, maxerr=0.01, minerr=-0.02
    )
    for sign in (1, -1):
        yield Limit(
            "db", proportional.replace(db=0.002), {"slip": sign * 0.005}, 0.8 - sign * 0.045
        )
    yield Limit("", proportional.replace(db=0.002), {"slip": 0.001}, 0.8)
    yield Limit("Ldref", e.GGOV1.replace(Ldref=0.9), UP, 0.9)
    yield Limit("Ldref", e.GGOV1.replace(Ldref=0.9, Trate=240), UP, 0.9 * 240 / 200)
    # With a negative Dm, a slower turbine is hotter for the same fuel.
    hot = e.GGOV1.replace(Ldref=1, Dm=-2)
    yield Limit("Ldref", hot, SLOW, 1.5 * ((1 / 1.5 + 0.18) * 0.95**2 - 0.18))
    valve, limiter = [steepest("governor_valve")] * 2, [steepest("governor_limiter")] * 2
    yield from both(e.GGOV1, "Ropen", "Rclose", same, speeds, valve, Ropen=0.1, Rclose=-0.2)
    yield from both(e.GGOV1, "Rup", "Rdown", same, speeds, limiter, Rup=0.1, Rdown=-0.2)
    yield Limit("Aset", e.GGOV1.replace(Aset=0.01), UP, 11 * 0.01, steepest("governor_stroke"))
    for sign in (1, -1):
        changes, resetting = {"p": -sign * 0.1}, e.GGOV1.replace(Kimw=0.1)
        yield Limit("R", resetting, changes, sign * 0.044, lambda t: t.states["governor_reset"][-1])


def stabilisers():
    swings = {"changes": (FAST, SLOW), "probes": (lambda t: t.y[5], lambda t: t.y[5])}
    for device in (e.IEEEST, e.ST2CUT):
        yield from both(device, "LSMAX", "LSMIN", same, **swings)
    yield Limit("HLIM", e.STAB1, FAST, 0.07, highest)
    yield Limit("HLIM", e.STAB1, SLOW, -0.07, lowest)
    for device in (e.PSS2A, e.PSS2B):
        yield from both(device, "VSTMAX", "VSTMIN", same, (FAST, SLOW), (highest, lowest))
    # IEEEST's cut-off is a voltage, and ST2CUT's is a change of voltage.
    for device in (e.IEEEST.replace(VCU=1.15, VCL=0.95), e.ST2CUT.replace(VCU=0.1, VCL=-0.1)):
        for name, sign in {"VCU": 1, "VCL": -1}.items():
            yield Limit(name, device, FAST | {"v": sign * 0.1005}, 0, highest)
            yield Limit(name, device, FAST | {"v": sign * 0.0995}, 0.1, highest)
    unwashed = e.PSS2B.replace(Tw1=0, Tw2=0, Tw3=0, Tw4=0, VSTMAX=9, VSTMIN=-9)
    speeds, powers = ({"slip": 0.2}, {"slip": -0.2}), ({"p": 1}, {"p": -1})
    yield from both(unwashed, "VS1MAX", "VS1MIN", lambda slip: 12 * slip, speeds)
    yield from both(unwashed, "VS2MAX", "VS2MIN", lambda p: 12 * 0.3 * (0.9 - 1) * (p - P), powers)


def to(v):
    return {"v": v - V}


def converters():
    c, rate = e.REGCA1, steepest("converter_reactive")
    yield Limit("Rrpwr", c, {"ref": 0.3}, 3, steepest("converter_active"))
    yield Limit("", c, {"ref": -0.3}, -0.3 / 0.02, steepest("converter_active"))
    yield Limit("Brkpt Zerox Lvpl1", c.replace(Lvplsw=1), to(0.6), 1.22 * 0.1 / 0.4)
    yield Limit("", c.replace(Lvplsw=1), to(0.48), 0)
    yield Limit("", c.replace(Lvplsw=1), {"ref": 1}, IP + 1)
    yield Limit("", c, to(0.6), IP)
    yield Limit("Lvpnt0 Lvpnt1", c, to(0.3), IP * 0.2 / 0.35)
    yield Limit("", c, to(0.0), 0)
    yield Limit("", c, to(0.0), IQ, reactive)
    yield Limit("Volim", c, to(1.4), IQ - 0.7 * 0.2, reactive)
    yield Limit("Iolim", c.replace(Khv=20), to(1.4), -1.3, reactive)
    # Only the limit on the side of the first reactive power is in force.
    yield Limit("Iqrmax", c, {"qref": 0.5}, 4, rate)
    yield Limit("", c, {"qref": -0.5}, -0.5 / 0.02, rate)
    yield Limit("Iqrmin", c, {"qref": -0.5}, -5, rate, {"q": -0.1})
    yield Limit("", c, {"qref": 0.5}, 0.5 / 0.02, rate, {"q": -0.1})


def electrical(c):
    for Tpord in (0.04, 0):
        yield from both(c, "Pmax", "Pmin", lambda p: p / V, Tpord=Tpord)
        slopes = [lambda trace: (at(trace.y, 0.2) - at(trace.y, 0.1)) / 0.1 * V] * 2
        yield from both(c, "dPmax", "dPmin", same, probes=slopes, Tpord=Tpord)
    # Just inside the band the orders are followed, and just outside it they are frozen.
    for device in (c.replace(Kqv=0), c.replace(Kqv=0, Tpord=0, Tiq=0)):
        orders = {"ref": 0.1, "qref": 0.1}
        for name, inside, outside in [("Vdip", 0.905, 0.895), ("Vup", 1.195, 1.205)]:
            yield Limit(name, device, to(inside) | orders, 0.9 / inside)
            yield Limit(name, device, to(outside) | orders, P / outside)
            yield Limit(name, device, to(outside) | orders, IQ, reactive)
    # So are both integrals, which leaves the proportional parts and the injection.
    unintegrated = IQ + 1.5 * (V + 0.1 * (0.5 - Q) - 0.8) + 2 * (V - 0.8)
    yield Limit("", c.replace(QFlag=1, VFlag=1), to(0.8) | MORE_Q, unintegrated, reactive)
    banded = c.replace(dbd1=-0.05, dbd2=0.08)
    yield Limit("dbd2", banded, to(0.8), IQ + 2 * (0.25 - 0.08), reactive)
    yield Limit("dbd1", banded, to(1.3), IQ - 2 * (0.25 - 0.05), reactive)
    yield from both(c, "Iqh1", "Iql1", lambda iq: IQ + iq, (to(0.5), to(1.5)), [reactive] * 2)

    loops = {"changes": (MORE_Q, LESS_Q), "probes": [reactive] * 2, "QFlag": 1, "Kvi": 0}
    yield from both(c, "Qmax", "Qmin", lambda q: IQ + 0.15 * (q - Q), **loops, VFlag=1, Kqi=0)
    for VFlag in (0, 1):
        yield from both(c, "Vmax", "Vmin", lambda v: IQ + 1.5 * (v - V), **loops, VFlag=VFlag)

    tight = c.replace(Imax=1.1)
    for QFlag, sign in itertools.product((0, 1), (1, -1)):
        device, push = tight.replace(QFlag=QFlag), {"qref": sign * 10}
        yield Limit("Imax", device, push, sign * 1.1, reactive)
        yield Limit("", device, push, 0)
        yield Limit("Imax", device.replace(PQFlag=1), push, sign * (1.21 - IP**2) ** 0.5, reactive)
        yield Limit("", device.replace(PQFlag=1), push, IP)
    yield Limit("Imax", tight, to(0.6), (1.21 - (IQ + 0.7) ** 2) ** 0.5)
    yield Limit("Imax", tight.replace(PQFlag=1), to(0.6), 1.1)
    yield Limit("", tight.replace(PQFlag=1), to(0.6), 0, reactive)
    yield Limit("", c.replace(Imax=0), to(0.1), P / 0.1)


def wind():
    voltages, currents = (0.2, 0.5, 0.8, 1.1), (0.3, 0.45, 0.9, 1.0)
    for axis, probe in {"p": final, "q": reactive}.items():
        points = {f"V{axis}{k}": v for k, v in enumerate(voltages, 1)}
        points |= {f"I{axis}{k}": current for k, current in enumerate(currents, 1)}
        device = e.REECA1.replace(**points, Vdip=-9, Vup=9, Pmax=9)
        between = {0.1: "I1", 0.3: "V1 I2", 0.6: "V2 I3", 0.9: "V3 V4", 1.3: "I4"}
        for v, names in between.items():
            names = " ".join(f"{name[0]}{axis}{name[1]}" for name in names.split())
            push = UP if axis == "p" else MORE_Q
            yield Limit(names, device, to(v) | push, np.interp(v, voltages, currents), probe)
        unused = device.replace(**{f"V{axis}4": 0, f"I{axis}4": 0})
        yield Limit(f"I{axis}3", unused, push, 0.9, probe)


def plants():
    c, flat, of_q = e.REPCA1, e.REPCA1.replace(Ki=0, Kig=0), [reactive] * 2
    yield from both(c, "Qmax", "Qmin", same, (MORE_Q, LESS_Q), of_q)
    yield from both(flat, "emax", "emin", lambda error: Q + 1.5 * error, (MORE_Q, LESS_Q), of_q)
    banded = flat.replace(dbd1=-0.02, dbd2=0.03, fdbd1=-0.001, fdbd2=0.002, Dup=10)
    yield Limit("dbd2", banded, {"qref": 0.05}, Q + 1.5 * 0.02, reactive)
    yield Limit("dbd1", banded, {"qref": -0.05}, Q - 1.5 * 0.03, reactive)
    yield Limit("Vfrz", c.replace(Vfrz=0.7), to(0.695) | MORE_Q, Q + 1.5 * 0.1, reactive)
    yield Limit("Vfrz", c.replace(Vfrz=0.7), to(0.705) | MORE_Q, 0.6, reactive)
    yield from both(c, "Pmax", "Pmin", same)
    yield from both(flat, "femax", "femin", lambda error: P + 0.4 * error)
    yield Limit("fdbd2", banded, {"slip": -0.005}, P + 0.4 * 10 * 0.003)
    yield Limit("fdbd1", banded, {"slip": 0.005}, P - 0.4 * 20 * 0.004)
    yield Limit("", banded, {"slip": -0.001}, P)


LIMITS = [*exciters(), *governors(), *stabilisers(), *converters()]
LIMITS += [*electrical(e.REECB1), *electrical(e.REECA1), *wind(), *plants()]


def label(limit):
    return f"{type(limit.device).__name__} {limit.names}"


@pytest.mark.parametrize("limit", LIMITS, ids=label)
def test_a_limit_holds_and_nothing_winds_up_behind_it(limit):
    def run(device):
        return driven(device, (0, limit.changes), rest=limit.rest)

    trace = run(limit.device)
    assert limit.probe(trace) == pytest.approx(limit.expected, abs=2e-6)
    moving = {name: rate[-1] for name, rate in trace.rates.items() if not abs(rate[-1]) < 1e-4}
    assert moving.keys() <= {"plant_angle"}
    for name in limit.names.split():  # it is this parameter that decides the value
        nearby = (
            limit.device.replace(**{name: k * getattr(limit.device, name)}) for k in (1.02, 0.98)
        )
        assert any(abs(limit.probe(run(device)) - limit.expected) > 1e-5 for device in nearby)


@pytest.mark.parametrize("model", e.ALL)
def test_each_limit_of_each_control_is_reached(model):
    device = e.ALL[model]
    limits = {
        field.name
        for field in dataclasses.fields(device)
        if field.metadata["unit"] not in OTHER_UNITS and not field.name.startswith("K")
    }
    own = [limit for limit in LIMITS if type(limit.device) is type(device)]
    reached = {name for limit in own for name in limit.names.split()}
    assert limits - OTHER_NAMES - reached == ({"Iqfrz"} if model == "REECA1" else set())


def through_a_dip(device):
    return driven(device, (1, to(0.6)), (1.2, {}))


@pytest.mark.parametrize(("Thld", "afterwards"), [(0.3, 0.15), (-0.3, 2 * 0.05), (0, 0)])
def test_a_wind_plant_injects_in_a_dip_and_for_a_set_time_after_it(Thld, afterwards):
    trace = through_a_dip(e.REECA1.replace(Thld=Thld, Iqfrz=0.15, Vref0=V + 0.05, Trv=0))
    found = [at(trace.reactive, time) - IQ for time in (0.9, 1.1, 1.21, 1.49, 1.51, 5)]
    np.testing.assert_allclose(found, [0, 0.7, afterwards, afterwards, 0, 0], atol=1e-9)


def test_a_wind_plant_keeps_the_dips_limit_of_active_current_for_a_set_time():
    trace = through_a_dip(e.REECA1.replace(Imax=1.1, Thld2=0.5, Trv=0))
    held = (1.1**2 - (IQ + 0.7) ** 2) ** 0.5
    found = [at(trace.y, time) for time in (0.9, 1.1, 1.21, 1.69, 1.71)]
    np.testing.assert_allclose(found, [IP, held, held, held, IP], atol=1e-9)


@pytest.mark.parametrize(
    ("device", "push", "output"),
    [
        (e.ESST4B, "ref", "y"),
        (e.ESST4B.replace(VMMAX=1, VRMAX=3), "ref", "y"),
        (e.DC4B, "ref", "y"),
        (e.HYGOV, "ref", "y"),
        (e.GGOV1, "ref", "y"),
        (e.GGOV1.replace(Ldref=0.9), "ref", "y"),
        (e.REECB1.replace(QFlag=1, VFlag=1, Imax=1.1), "qref", "reactive"),
        (e.REPCA1, "ref", "y"),
        (e.REPCA1, "qref", "reactive"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_an_integral_comes_back_alike_however_long_it_was_held(device, push, output):
    size = 0.5 if isinstance(device, ESST4B) else 1
    runs = [driven(device, (0, {push: 10 * size}), (end, {push: -size})) for end in (12, 17)]
    short, long = (getattr(run, output) for run in runs)
    np.testing.assert_allclose(short[6000:7500], long[8500:], atol=1e-4)
    assert long[-1] < long[8499] - 0.01
