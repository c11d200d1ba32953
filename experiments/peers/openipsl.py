"""OpenIPSL's single-machine tests of five controls, as PowerDynamics.jl stores their runs.

The parameter values are those of OpenIPSL's tests.
"""

import numpy as np
import pandas as pd

from experiments.peers.comparison import compared
from jaxdse.grid import (
    DC1A,
    ESST4B,
    GENROE,
    GGOV1,
    IEEEG1,
    SCRX,
    ST1A,
    Branch,
    Bus,
    Case,
    Classical,
    Fault,
    Generator,
    Subtransient,
    simulate,
)

FAULT = Fault(3, 2.0, 2.15)


def _machine(kind, **values):
    return kind(mva=100, frequency=50, Td01=5, Xq1=0.6, Xd2=0.2, Xq2=0.2, Xl=0.12, **values)


_NAMES = "H", "Xd", "Xq", "Xd1", "Td02", "Tq01", "Tq02", "S10", "S12"
_LARGE = dict(zip(_NAMES, (4.28, 1.84, 1.75, 0.41, 0.07, 0.9, 0.09, 0.11, 0.39), strict=True))
_SMALL = dict(zip(_NAMES, (4, 1.41, 1.35, 0.3, 0.05, 0.7, 0.1, 0.1, 0.5), strict=True))
# fmt: off
GAS = GGOV1(
    Rselect=0, R=0, Tpelec=1, maxerr=0.05, minerr=-0.05, Kpgov=10, Kigov=2, Tdgov=1,
    Vmax=1, Vmin=0.15, Tact=0.5, Kturb=1.5, Wfnl=0.2, Tb=0.1, Ropen=0.1, Rclose=-0.1,
    Tfload=3, Kpload=2, Kiload=0.67, Ldref=1, Aset=0.1, Ka=10, Ta=0.1, Tsa=4, Tsb=5,
)
STEAM = IEEEG1(
    K=20, T1=0.15, T3=0.2, UO=0.1, UC=-0.1, PMAX=0.903, PMIN=0,
    T4=0.25, K1=0.25, T5=7.5, K3=0.25, T6=0.4, K5=0.5, T7=9999,
)
COMPOUND = ESST4B(
    TR=0.3, KPR=2.97, KIR=2.97, VRMAX=1, VRMIN=-0.87, TA=0.01, KPM=1, KIM=0.2,
    VMMAX=1, VMMIN=-0.87, KG=0.1, KP=6.73, KI=0.1, VBMAX=8.41, KC=0.1,
)
_STATIC = ST1A(
    TR=0.1, VIMAX=0.3, VIMIN=-0.3, TC=2, TB=10, TC1=0.08, TB1=0.083, KA=300, TA=0.1,
    VAMAX=7, VAMIN=-7, VRMAX=5.2, VRMIN=-5.2, KC=0.38, KF=1, TF=1, KLR=1, ILR=0,
)
_COMMUTATOR = DC1A(
    TR=0.06, KA=200, TA=0.001, VRMAX=2, VRMIN=-2, KE=0.1, TE=0.55, KF=0.06, TF=1,
    E1=2.85, SE1=0.3, E2=3.8, SE2=0.6,
)
# fmt: on
_SIMPLE = SCRX(TA_TB=0.1, TB=1, K=100, TE=0.005, EMIN=-10, EMAX=10)
# The devices, and the column of the control's output.
RUNS = {
    "SCRX": ([_machine(Subtransient, **_LARGE), _SIMPLE], {"efd_1": "sCRX.EFD"}),
    "ESST1A": ([_machine(GENROE, **_LARGE), _STATIC], {"efd_1": "eSST1A.EFD"}),
    "ESST4B": ([_machine(Subtransient, **_SMALL), COMPOUND], {"efd_1": "eSST4B.EFD"}),
    "IEEEG1": ([_machine(Subtransient, **_SMALL), _COMMUTATOR, STEAM], {"tm_1": "iEEEG1.PMECH_HP"}),
    "GGOV1": ([_machine(Subtransient, **_SMALL), GAS], {"tm_1": "gGOV1.PMECH"}),
}


def single_machine(devices):
    """One machine, a load, and two paths to an infinite bus."""
    buses = (
        *(Bus(1, "pv"), Bus(2, pd=50, qd=10, pd_current=1.0)),
        *(Bus(3), Bus(4), Bus(5, "slack")),
    )
    paths = [Branch(*ends, r=0.0005, x=0.1) for ends in ((2, 3), (3, 5), (2, 4), (4, 5))]
    infinite = Classical(mva=100, frequency=50, H=float("inf"), Xd1=0.2)
    generators = (
        Generator(1, p=40, machine=devices[0], turbine="power"),
        Generator(5, machine=infinite),
    )
    case = Case("SMIB", buses, (Branch(1, 2, r=0.001, x=0.2), *paths), generators, frequency=50)
    for device in devices[1:]:
        case = case.with_device(1, device)
    return case


def against_openipsl(data, name):
    devices, outputs = RUNS[name]
    table = pd.read_csv(data / "reference" / "openipsl" / f"{name}.csv.gz")
    machine = "gENROE" if name == "ESST1A" else "gENROU"
    series = {"delta_1": np.degrees(table[f"{machine}.delta"]), "v_1": table[f"{machine}.Vt"]}
    for key, column in outputs.items():
        series[key] = table[column] / (1 + table[f"{machine}.w"] if key == "tm_1" else 1)
    case = single_machine(devices)
    run = simulate(case, [FAULT], duration=10, rate=500, step=None)
    return list(compared(name, case, run, table["time"], series, [FAULT.start, FAULT.end], 3e-3))
