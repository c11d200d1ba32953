"""PSS/E's runs, from the benchmarks of NREL's PowerSimulationsDynamics.jl."""

import dataclasses
import io

import numpy as np

from experiments.peers.comparison import compared, quietly_loaded
from jaxdse.grid import PSS2A, PSS2B, SEXS, Subtransient, Trip, UnitTrip, VoltageStep, simulate


@dataclasses.dataclass(frozen=True)
class Run:
    folder: str
    dyr: str
    results: str
    columns: dict  # of the result file, by the names that `track` takes
    event: object = Trip(101, 102, 1.0)
    loads: tuple = (1, 0, 0)
    reference: float | None = None  # to which machine 1's voltage reference steps, as the event


def _three_bus(folder, dyr, results, **columns):
    return Run(folder, f"ThreeBus_{dyr}", results, columns)


def _renewable(dyr, results, **columns):
    return Run(
        "RENA", f"ThreeBus_REN_A_{dyr}", f"TEST_RENA_{results}", columns, Trip(101, 103, 1.0)
    )


_FOUR_BUS = {"bus_1": 1, "bus_2": 2, "bus_3": 3, "bus_4": 4, "omega_2": 5}
_LOAD_BUSES = {"bus_102": 1, "bus_103": 3}
_MACHINES = ("101", *(f"102_{name}" for name in ("EG", "ND", "RG", "S", "SG", "SH", "SW", "WG")))
_MULTIGEN = {f"bus_{101 + k}": 46 + 2 * k for k in range(4)} | {
    f"{quantity}_{label}": 5 * k + column
    for k, label in enumerate(_MACHINES)
    for quantity, column in {"delta": 1, "p": 2, "q": 3, "omega": 4}.items()
    if quantity in "pq" or label not in ("102_S", "102_SW")
}
RUNS = {
    "GENROU": _three_bus("GENROU", "GENROU", "TEST_GENROU", delta_102=1),
    "GENROU_NO_SAT": _three_bus("GENROU", "GENROU_NO_SAT", "TEST_GENROU_NO_SAT", delta_102=1),
    "GENROE": _three_bus("GENROE", "GENROE", "TEST_GENROE", delta_102=1),
    "GENSAL": _three_bus("GENSAL", "GENSAL", "TEST_GENSAL", delta_102=1),
    "GENSAE": _three_bus("GENSAE", "GENSAE", "TEST_GENSAE", delta_102=1),
    "SEXS": _three_bus("SEXS", "SEXS", "SEXS_RESULTS", v_102=1, efd_102=6),
    "IEEEST": _three_bus("IEEEST", "IEEEST", "IEEEST_SEXS_RESULTS_NOFILT", v_102=2, efd_102=1),
    "ESAC1A": _three_bus("AC1A", "ESAC1A", "TEST_ESAC1A", delta_102=1, v_102=2),
    "GAST": _three_bus("GAST", "GAST", "GAST_TEST", delta_102=1),
    "HYGOV": _three_bus("HYGOV", "HYGOV", "HYGOV_RESULTS", v_102=1, delta_102=2, omega_102=3),
    "EXST1": Run(
        "EXST1",
        "TVC_System",
        "results_PSSe",
        _FOUR_BUS | {"efd_2": 6},
        Trip(1, 4, 1.0, circuit="1"),
    ),
    "EXAC1": Run("EXAC1", "TVC_System", "results_PSSe", _FOUR_BUS, Trip(1, 4, 1.0, circuit="1")),
    "STAB1": Run(
        "STAB1",
        "OMIB_SSS",
        "results_PSSe",
        {"v_1": 1, "omega_1": 2, "delta_1": 3},
        reference=1.0472,
    ),
    "PSS2A": Run(
        "PSS2A",
        "OMIB_GENCLS",
        "results_PSSe",
        {"p_1": 1, "v_1": 2, "omega_1": 3},
        reference=1.04691,
    ),
    "PSS2B": Run(
        "PSS2A",
        "OMIB_GENCLS",
        "results_PSSe",
        {"p_1": 1, "v_1": 2, "omega_1": 3},
        reference=1.04691,
    ),
    "constant power": Run("LOAD", "ThreeBus_GENROU", "constantpower", _LOAD_BUSES, loads=(0, 0, 1)),
    "constant current": Run(
        "LOAD", "ThreeBus_GENROU", "constantcurrent", _LOAD_BUSES, loads=(0, 1, 0)
    ),
    "inverter": _renewable("DEFAULT_FLAG", "DEFAULT_FLAGS", p_103=1, q_103=2, v_103=3),
    "inverter with FFlag": _renewable("FREQ_FLAG", "FREQ_FLAG", p_103=1, q_103=2, v_103=3),
    "inverter with RefFlag": _renewable("NOFREQFLAG_with_REF_FLAG", "NOFREQ_REF_FLAG", v_103=2),
    "MultiGen line trip": Run(
        "MultiGen", "FourBus_multigen", "line_trip_results", _MULTIGEN, Trip(101, 103, 1.0)
    ),
    "MultiGen unit trip": Run(
        "MultiGen", "FourBus_multigen", "gen_trip_results", _MULTIGEN, UnitTrip("102_SW", 1.0)
    ),
}


def _with_pss2a(case):
    """The benchmark's dyr file lacks this unit, whose values are in its test case 52."""
    windings = {"Td01": 7, "Td02": 999, "Tq01": 0.4, "Tq02": 999, "Xd": 2.2, "Xq": 2.2, "Xl": 0.2}
    windings |= dict.fromkeys(("Xd1", "Xq1", "Xd2", "Xq2"), 0.3)
    washouts = {"Tw1": 1.5, "Tw2": 1.5, "Tw3": 1.5, "T7": 1.5, "Ks2": 0.1875, "T8": 0.5, "T9": 0.1}
    leads = {"Ks1": 2, "T1": 0.59451, "T2": 0.0447, "T3": 0.59451, "T4": 0.0447}
    for device in (
        Subtransient(mva=case.machines["1"].mva, frequency=case.frequency, H=4, **windings),
        SEXS(TA_TB=1, TB=1, K=120, TE=0.4, EMIN=-10, EMAX=10),
        PSS2A(**washouts, **leads, VSTMAX=0.1, VSTMIN=-0.1),
    ):
        case = case.with_device(1, device)
    return case


def _with_pss2b(case):
    """With its third lead bypassed and its inputs unlimited, it is a PSS2A."""
    case = _with_pss2a(case)
    limits = {"VS1MAX": 9, "VS1MIN": -9, "VS2MAX": 9, "VS2MIN": -9}
    return case.with_device(1, PSS2B(**case.unit(1).stabiliser.values(), **limits))


def _at_60_hz(case):
    """The raw file says 50 Hz, but the stored angle turns at 60 Hz times the stored slip."""
    return case.with_machine(1, frequency=60)


_AMENDED = {"PSS2A": _with_pss2a, "PSS2B": _with_pss2b, "STAB1": _at_60_hz}


def _reference_step(case, reference):
    rest = simulate(case, duration=0.01, rate=100)
    first = rest["v_1"][0] + rest["efd_1"][0] / case.unit(1).exciter.K
    return VoltageStep(1, reference - float(first), 1.0)


def stored(data, name, more_columns=None):
    """The case, and PSS/E's times and series, per unit on each unit's base."""
    run = RUNS[name]
    folder = data / "reference" / "psse_sienna" / run.folder
    case = quietly_loaded(next(folder.glob("*.raw")), folder / f"{run.dyr}.dyr").with_loads(
        run.loads
    )
    lines = (folder / f"{run.results}.csv").read_text().splitlines()
    rows = [line for line in lines if not line.lstrip()[:1].isalpha()]
    table = np.loadtxt(io.StringIO("\n".join(rows)), delimiter=",")
    series = {}
    for key, column in (run.columns | (more_columns or {})).items():
        quantity, _, label = key.partition("_")
        values = table[:, column]
        if quantity in "pq":
            unit = case.unit(label)
            values = values * case.mva / (unit.machine or unit.converter).mva
        is_deviation = quantity == "omega" and abs(values[0]) < 0.5
        series[key] = values + is_deviation
    return _AMENDED[name](case) if name in _AMENDED else case, table[:, 0], series


def against_psse(data, name):
    case, time, series = stored(data, name)
    reference = RUNS[name].reference
    event = RUNS[name].event if reference is None else _reference_step(case, reference)
    run = simulate(case, [event], duration=round(time[-1]), rate=200, step=None)
    comparisons = list(compared(name, case, run, time, series, [1.0]))
    return _from_the_first_rotor(comparisons) if name.startswith("MultiGen") else comparisons


def _from_the_first_rotor(comparisons):
    """With no infinite bus, a slip of 1e-5 pu turns all rotors together by 4 degrees in 20 s."""
    first, *others = (c for c in comparisons if c.quantity == "delta")
    between = [
        dataclasses.replace(c, theirs=c.theirs - first.theirs, ours=c.ours - first.ours)
        for c in others
    ]
    common = dataclasses.replace(first, quantity="common angle")
    return [*between, common, *(c for c in comparisons if c.quantity != "delta")]
