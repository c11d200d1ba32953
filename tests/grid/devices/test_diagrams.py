"""Each device at rest, and against the transfer function of its published block diagram."""

import numpy as np
import pytest
from scipy.optimize import brentq

from jaxdse import InputError
from jaxdse.grid.devices.exciters.rectifier import rectified, supply_for
from jaxdse.grid.devices.roles import MODELS
from tests.grid.devices import examples as e
from tests.grid.devices.bench import CURRENT, LOAD_ANGLE, MVA, REST, Linearised

V, P, Q, IFD, EFD = REST["v"], REST["p"], REST["q"], REST["ifd"], 2.0
SATURATED = {"E1": 1.5, "SE1": 0.1, "E2": 3.0, "SE2": 0.4}
COMPOUND = {"KI": 1.1, "XL": 0.08, "THETAP": 25}
FREQUENCIES = (0.1j, 3j, 40j)


def lag(T, s):
    return 1 / (1 + s * T)


def lead(Ta, Tb, s):
    return (1 + s * Ta) / (1 + s * Tb)


def slope(function, x):
    return (function(x + 1e-5) - function(x - 1e-5)) / 2e-5


def fex(current):
    """IEEE Std 421.5, annex D, with its constants unrounded."""
    if current <= 0.433:
        return 1 - max(current, 0) / np.sqrt(3)
    return np.sqrt(0.75 - current**2) if current < 0.75 else np.sqrt(3) * max(1 - current, 0)


def scrx(c, s):
    regulator = -c.K * lead(c.TA_TB * c.TB, c.TB, s) * lag(c.TE, s)
    return regulator if c.CSWITCH else V * regulator + EFD / V


def alternator(c, s):
    """The responses to the voltage and to the field current."""

    def efd(ve, ifd=IFD):
        return ve * fex(c.KC * ifd / ve)

    ve = brentq(lambda ve: efd(ve) - EFD, 1, 20, xtol=1e-14)
    stiffness = c.KE
    if c.E1:  # E S(E) = B (E - A)²
        ratio = np.sqrt(c.E1 * c.SE1 / (c.E2 * c.SE2))
        knee = (c.E1 - ratio * c.E2) / (1 - ratio)
        stiffness = c.KE + 2 * c.E1 * c.SE1 / (c.E1 - knee) ** 2 * (ve - knee)
    regulator = c.KA * lag(c.TA, s) * lead(c.TC, c.TB, s)
    loop = 1 + regulator * s * c.KF * lag(c.TF, s)
    gain = slope(efd, ve) / (s * c.TE + loop * stiffness)
    by_current = slope(lambda ifd: efd(ve, ifd), IFD) - gain * loop * c.KD
    return {"v": -gain * regulator * lag(c.TR, s), "ifd": by_current}


def compound(c, s):
    def bridge(v=V, ifd=IFD):
        K = c.KP * np.exp(1j * np.radians(c.THETAP))
        voltage = v * (np.sin(LOAD_ANGLE) + 1j * np.cos(LOAD_ANGLE))
        ve = abs(K * voltage + 1j * (c.KI + K * c.XL) * CURRENT)
        return ve * fex(c.KC * ifd / ve)

    if hasattr(c, "KM"):
        outer, inner = c.KA * lead(c.TC, c.TB, s), c.KM * lag(c.TM, s)
    else:
        outer, inner = c.KPR + c.KIR / s, c.KPM + c.KIM / s
    vb = bridge()
    loop = 1 + vb * inner * c.KG
    by_reference = vb * inner * outer * lag(c.TA, s) / loop
    return {
        "vs": by_reference,
        "v": EFD / vb * slope(bridge, V) / loop - by_reference * lag(c.TR, s),
        "ifd": EFD / vb * slope(lambda ifd: bridge(ifd=ifd), IFD) / loop,
    }


def ieeeg1(c, s):
    stages = np.cumprod([lag(T, s) for T in (c.T4, c.T5, c.T6, c.T7)])
    shares = np.array([c.K1, c.K3, c.K5, c.K7])
    turbine = lag(c.T3, s) * (shares @ stages)
    return {"slip": -c.K * lead(c.T2, c.T1, s) * turbine, "ref": turbine / shares.sum()}


def hygov(c, s):
    gate = 0.8 / c.At + c.qNL
    governor = (1 + s * c.Tr) / (c.r * c.Tr * s) * lag(c.Tf, s)
    servo = governor / (1 + c.R * governor) * lag(c.Tg, s)
    column = c.At * (1 - (gate - c.qNL) * c.TW * s) / (1 + gate * c.TW * s / 2)
    return {"slip": -servo * column - c.Dturb * gate, "ref": c.R / c.At * servo * column}


def gast(c, s):
    return {"slip": -lag(c.T1, s) * lag(c.T2, s) / c.R - c.Dturb}


def ggov1(c, s):
    size = c.Trate / MVA or 1
    pid = c.Kpgov + c.Kigov / s + s * c.Kdgov * lag(c.Tdgov, s)
    # The stroke is fed back a step of 5 ms late, and the engine's delay is Padé's.
    fed_back = {-1: lag(c.Tact, s), -2: lag(0.005, s)}.get(float(c.Rselect), 0)
    valve = pid * lag(c.Tact, s) / (1 + pid * c.R * fed_back)
    half, square = s * c.Teng / 2, (s * c.Teng) ** 2 / 12
    turbine = c.Kturb * lead(c.Tc, c.Tb, s) * (1 - half + square) / (1 + half + square)
    fuel = c.Flag * (0.8 / size / c.Kturb + c.Wfnl) - valve
    droop = c.R * (c.Rselect == 1) + c.Kimw / s
    return {
        "slip": size * (turbine * fuel - max(c.Dm, 0)),
        "p": -turbine * valve * droop * lag(c.Tpelec, s),
    }


def stab1(c, s):
    leads = lead(c.T1_T3 * c.T3, c.T3, s) * lead(c.T2_T4 * c.T4, c.T4, s)
    return {"slip": c.K_T * c.T * s * lag(c.T, s) * leads}


def st2cut(c, s):
    leads = lead(c.T5, c.T6, s) * lead(c.T7, c.T8, s) * lead(c.T9, c.T10, s)
    shared = (s * c.T3 or 1) * lag(c.T4, s) * leads
    return {"slip": c.K1 * lag(c.T1, s) * shared, "p": c.K2 * lag(c.T2, s) * shared}


def pss2(c, s):
    def washouts(*times):
        return np.prod([s * T * lag(T, s) for T in times if T])

    ramp = ((1 + s * c.T8) * lag(c.T9, s) ** c.M) ** c.N
    leads = c.Ks1 * lead(c.T1, c.T2, s) * lead(c.T3, c.T4, s)
    leads *= lead(c.T10, c.T11, s) if hasattr(c, "T10") else 1
    return {
        "slip": washouts(c.Tw1, c.Tw2) * lag(c.T6, s) * ramp * leads,
        "p": washouts(c.Tw3, c.Tw4) * c.Ks2 * lag(c.T7, s) * (c.Ks3 * ramp - 1) * leads,
    }


def regca1(c, s):
    return {"ref": lag(c.Tg, s), "qref reactive": lag(c.Tg, s), "v": 0, "v reactive": 0}


def electrical(c, s):
    sensor = lag(c.Trv, s)
    divisor = 1 if c.VtFlag else sensor
    support = 0 if hasattr(c, "Thld") else -c.Kqv * sensor  # REECA1 gives it only in a dip
    inner, outer = c.Kvp + c.Kvi / s, c.Kqp + c.Kqi / s
    if c.QFlag:
        by_order, by_voltage = inner * (outer if c.VFlag else 1), -inner * sensor
    else:
        by_order, by_voltage = lag(c.Tiq, s) / V, -Q / V**2 * divisor * lag(c.Tiq, s)
    return {
        "ref": lag(c.Tpord, s) / V,
        "v": -P / V**2 * divisor,
        "qref reactive": by_order * (1 - c.PfFlag),
        "p reactive": by_order * c.PfFlag * Q / P * lag(c.Tp, s),
        "q reactive": -inner * outer * c.QFlag * c.VFlag,
        "v reactive": by_voltage + support,
    }


def repca1(c, s):
    def held(v=V, q=Q):
        if not c.RefFlag:
            return q
        return abs(v - (c.Rc + 1j * c.Xc) * (P - 1j * q) / v) if c.VCFlag else v + c.Kc * q

    reactive = (c.Kp + c.Ki / s) * lead(c.Tft, c.Tfv, s)
    active = (c.Kpg + c.Kig / s) * lag(c.Tg, s) * c.FFlag
    frequency = s / (2 * np.pi * 60) * lag(c.Tfreq, s) * lag(c.Tfreq2, s)
    return {
        "qref reactive": reactive,
        "v reactive": -reactive * lag(c.Tfltr, s) * slope(held, V),
        "q reactive": -reactive * lag(c.Tfltr, s) * slope(lambda q: held(q=q), Q),
        "ref": active if c.FFlag else 1,
        "p": -active * lag(c.Tp, s),
        "angle": -active * c.Ddn * frequency,
    }


MODES = [{}, {"PfFlag": 1}, {"VtFlag": 1}, {"QFlag": 1}, {"QFlag": 1, "VFlag": 1}]
MODES += [{"QFlag": 1, "VFlag": 1, "PfFlag": 1, "PQFlag": 1}]
DIAGRAMS = [
    (e.SCRX, lambda c, s: {"v": scrx(c, s)}, [{}, {"CSWITCH": 1}, {"TE": 0}]),
    (
        e.EXAC1,
        alternator,
        [{}, SATURATED, {"KC": 0.8}, {"KC": 2, "VRMAX": 9}, {"TA": 0, "TB": 0, "TC": 0}],
    ),
    (e.ESAC1A, alternator, [{}, SATURATED, {"TA": 0, "TR": 0}]),
    (e.ESST3A, compound, [{}, COMPOUND, {"TM": 0, "TA": 0}, {"KC": 0.9}]),
    (e.ESST4B, compound, [{}, COMPOUND, {"KIM": 0, "KG": 0}, {"KIR": 0}, {"KPM": 0, "TA": 0}]),
    (e.IEEEG1, ieeeg1, [{}, {"T1": 0, "T2": 0, "T4": 0, "T6": 0}]),
    (e.HYGOV, hygov, [{}, {"Tg": 0}]),
    (e.GAST, gast, [{}, {"T1": 0}, {"T2": 0}]),
    (e.GGOV1, ggov1, [{"Rselect": code} for code in (1, 0, -1, -2)]),
    (
        e.GGOV1,
        ggov1,
        [{"Flag": 1, "Dm": 0.4}, {"Dm": -2, "Teng": 0.1}, {"Trate": 170, "Kimw": 0.01}],
    ),
    (
        e.GGOV1,
        ggov1,
        [{"Kpload": 0}, {"Kpload": 0, "Kiload": 0, "Ka": 0}, {"Kpgov": 0}, {"Kigov": 0}],
    ),
    (e.STAB1, stab1, [{}]),
    (e.ST2CUT, st2cut, [{}, {"T3": 0, "T1": 0}]),
    (e.PSS2A, pss2, [{}, {"M": 2, "N": 4}, {"M": 0, "N": 0}, {"Tw2": 0, "Tw4": 0, "T6": 0}]),
    (e.PSS2B, pss2, [{}, {"M": 4, "N": 2, "T10": 0, "T11": 0}]),
    (e.REGCA1, regca1, [{}, {"Lvplsw": 1}]),
    (e.REECB1, electrical, MODES),
    (e.REECA1, electrical, [*MODES, {"QFlag": 1, "Vbias": 0.3}]),
    (
        e.REPCA1,
        repca1,
        [{}, {"FFlag": 0}, {"RefFlag": 1}, {"RefFlag": 1, "VCFlag": 1, "Tfreq2": 0.02}],
    ),
]
CASES = [
    pytest.param(device.replace(**changes), diagram, id=f"{type(device).__name__} {changes}")
    for device, diagram, variants in DIAGRAMS
    for changes in variants
]


def test_every_control_has_an_example():
    controls = {name for role in MODELS.keys() - {"machine"} for name in MODELS[role]}
    assert e.ALL.keys() == controls - {"constant_power"}
    for name, device in e.ALL.items():
        device.check(name)


@pytest.mark.parametrize(("device", "diagram"), CASES)
def test_a_device_has_the_transfer_functions_of_its_diagram(device, diagram):
    found = Linearised(device)
    assert found.unrest < 1e-11
    for s in FREQUENCIES:
        for path, expected in diagram(device, s).items():
            source, *reactive = path.split()
            response = found.response(source, s, output=len(reactive))
            assert response == pytest.approx(expected, rel=1e-6, abs=1e-8), path


@pytest.mark.parametrize("slip", [-0.004, 0.003])
def test_every_device_starts_at_rest_off_nominal_speed(slip):
    variants = [case.values[0] for case in CASES]
    for device in [*e.ALL.values(), *variants, e.DC1A.replace(SPEED=1)]:
        assert Linearised(device, slip=slip, v=0.97, q=-0.1).unrest < 1e-11, device


def excluding():
    """Each pair of limits, moved wholly above the operating point and wholly below it."""
    for name, device in e.ALL.items():
        modes = MODES if name.startswith("REEC") else [{}]
        pairs = [pair for pair in device.ordered if "max" in pair[0].lower()]
        pairs += [("VIMAX", "VIMIN"), ("VAMAX", "VAMIN")] if name in ("ST1A", "EXST1") else []
        for (high, low), mode in ((pair, mode) for pair in pairs for mode in modes):
            yield device.replace(**mode, **{high: 60, low: 50})
            yield device.replace(**mode, **{high: -50, low: -60})


CURVES = {f"V{axis}{k}": 0.4 * k for axis in "pq" for k in (1, 2, 3)}
CURVES |= {f"I{axis}{k}": 0.05 * k for axis in "pq" for k in (1, 2, 3)}


def test_a_limit_that_excludes_the_operating_point_is_moved_to_it():
    others = [e.GAST.replace(AT=0.5), e.GGOV1.replace(Ldref=0.5), e.DC1A.replace(VEMIN=3)]
    others += [e.REGCA1.replace(Iolim=0.5), e.REGCA1.replace(Lvplsw=1, Brkpt=1.1, Lvpl1=0.5)]
    others += [c.replace(Imax=0.5, PQFlag=flag) for c in (e.REECB1, e.REECA1) for flag in (0, 1)]
    others += [e.REECA1.replace(**CURVES, **mode) for mode in MODES]
    for device in [*excluding(), *others]:
        assert Linearised(device).unrest < 1e-10, device.values()


@pytest.mark.parametrize("name", e.ALL)
def test_limits_that_admit_the_operating_point_stay(name):
    given, started = e.ALL[name], Linearised(e.ALL[name]).device
    moved = {key for key, value in given.values().items() if value != started.values()[key]}
    assert moved <= {"Vref0"}


@pytest.mark.parametrize("device", [e.REECB1, e.REECA1], ids=["REECB1", "REECA1"])
def test_a_plant_that_holds_its_power_factor_starts_at_rest_without_active_power(device):
    for mode in ({}, {"QFlag": 1, "VFlag": 1}):
        assert Linearised(device.replace(PfFlag=1, **mode), p=0.0).unrest < 1e-11


def test_a_plant_that_holds_a_voltage_has_no_use_for_a_power_factor():
    holding = e.REECB1.replace(QFlag=1, VFlag=0)
    found, expected = Linearised(holding.replace(PfFlag=1)), Linearised(holding)
    np.testing.assert_array_equal(found.jacobian, expected.jacobian)


def test_the_rectifier_follows_the_standards_curve_and_can_be_inverted():
    load = np.linspace(-0.2, 1.2, 57)
    direct = np.asarray(rectified(2.0, 2 * load))
    np.testing.assert_allclose(direct / 2, [fex(current) for current in load], atol=1e-12)
    np.testing.assert_allclose(supply_for(direct, 2 * load)[load < 1], 2)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (e.ESST4B.replace(KPR=0, KIR=0), "KPR and KIR are both 0"),
        (e.IEEEG1.replace(K1=0, K3=0, K5=0, K7=0), "the turbine has no power"),
        (e.GGOV1.replace(Rselect=2), "Rselect is 2"),
        (e.HYGOV.replace(GMIN=1), "GMIN is 1, but cannot exceed GMAX"),
        (e.PSS2A.replace(M=5, N=2), "M N at most 8"),
        (e.ST2CUT.replace(MODE2=6), "MODE2 is 6"),
        (e.REGCA1.replace(Tg=0), "Tg is 0"),
        (e.REECB1.replace(PQFlag=2), "PQFlag is 2, but must be 0 or 1"),
    ],
)
def test_impossible_devices_are_refused(device, message):
    with pytest.raises(InputError, match=message):
        device.check("here")
