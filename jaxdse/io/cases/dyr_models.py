"""The dyr records that can be read, and what other tools make of them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxdse._errors import unknown
from jaxdse.grid.devices.exciters import (
    DC1A,
    DC2A,
    DC4B,
    ESAC1A,
    ESST3A,
    ESST4B,
    EXAC1,
    EXST1,
    SCRX,
    SEXS,
    ST1A,
)
from jaxdse.grid.devices.governors import GAST, GGOV1, HYGOV, IEEEG1, TGOV1
from jaxdse.grid.devices.inverters import REECA1, REECB1, REGCA1, REPCA1
from jaxdse.grid.devices.machines import Classical
from jaxdse.grid.devices.roles import role_of
from jaxdse.grid.devices.stabilisers import IEEEST, PSS2A, PSS2B, ST2CUT, STAB1
from jaxdse.grid.devices.subtransient import GENROE, GENSAE, GENSAL, Subtransient

Values = dict[str, float]
TEXT_FIELDS = ("circuit", "second_id")


class Layout(NamedTuple):
    """A record's values in order. Not every one of them is a parameter of the device."""

    device: Any
    names: str
    implied: Mapping[str, float] = {}  # parameters that the model's name decides

    @property
    def role(self) -> str:
        return role_of(self.device) or ""


_ROUND = "Td01 Td02 Tq01 Tq02 H D Xd Xq Xd1 Xq1 Xd2 Xl S10 S12"
_SALIENT = "Td01 Td02 Tq02 H D Xd Xq Xd1 Xd2 Xl S10 S12"
_SIMPLE = "TA_TB TB K TE EMIN EMAX"
_DC = "TR KA TA TB TC VRMAX VRMIN KE TE KF TF switch E1 SE1 E2 SE2"
_ALTERNATOR = "TE KF TF KC KD KE E1 SE1 E2 SE2"
_DUAL = "MODE remote MODE2 remote2 M N Tw1 Tw2 T6 Tw3 Tw4 T7 Ks2 Ks3 T8 T9 Ks1 T1 T2 T3 T4"
_DIP = "Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0"
_LOOPS = "Tp Qmax Qmin Vmax Vmin Kqp Kqi Kvp Kvi"
_ORDERS = "Tiq dPmax dPmin Pmax Pmin Imax Tpord"
MODELS = {
    "GENCLS": Layout(Classical, "H D"),
    "GENROU": Layout(Subtransient, _ROUND),
    "GENROE": Layout(GENROE, _ROUND),
    "GENSAL": Layout(GENSAL, _SALIENT),
    "GENSAE": Layout(GENSAE, _SALIENT),
    "SEXS": Layout(SEXS, _SIMPLE),
    "SCRX": Layout(SCRX, f"{_SIMPLE} CSWITCH RC_RFD"),
    "IEEET1": Layout(DC1A, _DC.replace(" TB TC", "")),
    "IEEEX1": Layout(DC1A, _DC),
    "EXDC1": Layout(DC1A, _DC),
    "ESDC1A": Layout(DC1A, _DC, {"VEMIN": 0.0}),
    "EXDC2": Layout(DC2A, _DC),
    "ESDC2A": Layout(DC2A, _DC, {"VEMIN": 0.0}),
    "DC4B": Layout(
        DC4B, "oel uel TR KP KI KD TD VRMAX VRMIN KA TA KE TE KF TF VEMIN E1 SE1 E2 SE2"
    ),
    "EXAC1": Layout(EXAC1, f"TR TB TC KA TA VRMAX VRMIN {_ALTERNATOR}"),
    "ESAC1A": Layout(ESAC1A, f"TR TB TC KA TA VAMAX VAMIN {_ALTERNATOR} VRMAX VRMIN"),
    "ESST1A": Layout(
        ST1A, "uel vos TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR"
    ),
    "EXST1": Layout(EXST1, "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF"),
    "ESST3A": Layout(
        ESST3A,
        "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM "
        "VMMAX VMMIN",
    ),
    "ESST4B": Layout(
        ESST4B, "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP"
    ),
    "TGOV1": Layout(TGOV1, "R T1 VMAX VMIN T2 T3 Dt"),
    "IEEEG1": Layout(
        IEEEG1,
        "second_bus second_id K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8",
    ),
    "HYGOV": Layout(HYGOV, "R r Tr Tf Tg VELM GMAX GMIN TW At Dturb qNL"),
    "GAST": Layout(GAST, "R T1 T2 T3 AT KT VMAX VMIN Dturb"),
    "GGOV1": Layout(
        GGOV1,
        "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb "
        "Tc Teng Tfload Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb Rup "
        "Rdown",
    ),
    "IEEEST": Layout(
        IEEEST, "MODE remote A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL"
    ),
    "STAB1": Layout(STAB1, "K_T T T1_T3 T3 T2_T4 T4 HLIM"),
    "ST2CUT": Layout(
        ST2CUT, "MODE remote MODE2 remote2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL"
    ),
    "PSS2A": Layout(PSS2A, f"{_DUAL} VSTMAX VSTMIN"),
    "PSS2B": Layout(PSS2B, f"{_DUAL} T10 T11 VS1MAX VS1MIN VS2MAX VS2MIN VSTMAX VSTMIN"),
    "REGCA1": Layout(
        REGCA1,
        "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin accel",
    ),
    "REECB1": Layout(REECB1, f"held_bus PfFlag VFlag QFlag PQFlag {_DIP} {_LOOPS} {_ORDERS}"),
    "REECA1": Layout(
        REECA1,
        f"held_bus PfFlag VFlag QFlag PFlag PQFlag {_DIP} Iqfrz Thld Thld2 {_LOOPS} Vbias "
        f"{_ORDERS} Vq1 Iq1 Vq2 Iq2 Vq3 Iq3 Vq4 Iq4 Vp1 Ip1 Vp2 Ip2 Vp3 Ip3 Vp4 Ip4",
    ),
    "REPCA1": Layout(
        REPCA1,
        "meter_bus from_bus to_bus circuit VCFlag RefFlag FFlag Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc "
        "emax emin dbd1 dbd2 Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 femax femin Pmax Pmin Tg Ddn Dup",
    ),
}
# Before these were part of PSS/E, it shipped them as user models with the same values.
USER_MODELS = {"REGCAU1": "REGCA1", "REECAU1": "REECA1", "REECBU1": "REECB1", "REPCAU1": "REPCA1"}


class Convention(NamedTuple):
    """How one tool reads the records."""

    turbine: str
    models: Mapping[str, Layout]
    # A device's values, from its model, its record's values, and its base over the system's.
    amended: Callable[[str, Values, float], Values]


def _as_andes(model: str, values: Values, size: float) -> Values:
    def divided(divisor: float, *names: str) -> Values:
        return {name: values[name] / (divisor or 1) for name in names}

    match model:
        case "IEEEG1":  # the shares add up to 1, and the servo's rates are on the system's base
            shares = [f"K{k}" for k in range(1, 9)]
            total = sum(values[name] for name in shares)
            return values | divided(total, *shares) | divided(size, "UO", "UC")
        case "ESST3A" | "ESST4B":  # the current is on the system's base
            return values | divided(1 / size, "KI", "XL")
        case "REGCA1":  # a limit on a rate holds for the rate times its lag's time constant
            return values | divided(values["Tg"], "Rrpwr", "Iqrmax", "Iqrmin")
        case "REECA1" | "REECB1":
            return values | divided(0.02, "dPmax", "dPmin")
    return values


def _implying(model: str, **implied: float) -> Layout:
    return MODELS[model]._replace(implied=implied)


CONVENTIONS = {
    "psse": Convention("power", MODELS, lambda model, values, size: values),
    "andes": Convention(
        "torque",
        MODELS
        | {
            "EXDC2": Layout(DC1A, _DC, {"SPEED": 1.0}),
            "IEEEX1": Layout(DC2A, _DC),
            "ESDC1A": _implying("ESDC1A", TR=0.0),
            "ESDC2A": _implying("ESDC2A", TR=0.0),
            "EXST1": _implying("EXST1", VRMAX=1e6, VRMIN=-1e6),
            "REECA1": _implying("REECA1", VtFlag=1.0),
            "REECB1": _implying("REECB1", VtFlag=1.0),
            "REPCA1": _implying("REPCA1", Tfreq=0.1, Tfreq2=0.02),
        },
        _as_andes,
    ),
}


def convention_named(name: str) -> Convention:
    if name.lower() not in CONVENTIONS:
        raise unknown("convention", name, CONVENTIONS)
    return CONVENTIONS[name.lower()]
