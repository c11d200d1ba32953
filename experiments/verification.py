"""Compare the power flow, the simulator and the modes with other tools and published values.

    python experiments/verification.py --data ../shared/data --out DIR [--quick]

Writes the figures and tables of docs/verification.md. A comparison whose outside data is absent
is skipped, and says so.
"""

import argparse
import dataclasses
import importlib
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import jaxdse as dse
from jaxdse.grid import DC1A, DC2A, Fault, Trip, bundled, modes, power_flow, simulate
from jaxdse.io.cases import load_case
from jaxdse.io.cases.adapter import import_raw
from jaxdse.report.style import TRUTH, legend, panels, save_figure
from jaxdse.report.tables import markdown, save_table

# Each run's folder, its result file, and the columns that hold each quantity of machine 102.
PSSE_RUNS = {
    "GENROU": ("GENROU", "TEST_GENROU", {"delta": 1}),
    "GENROU_NO_SAT": ("GENROU", "TEST_GENROU_NO_SAT", {"delta": 1}),
    "SEXS": ("SEXS", "SEXS_RESULTS", {"v": 1, "efd": 6}),
    "IEEEST": ("IEEEST", "IEEEST_SEXS_RESULTS_NOFILT", {"v": 2, "efd": 1}),
}
# Sauer and Pai's eigenvalues, and Singh and Pal's inter-area frequencies and damping ratios.
WSCC9_MODES = np.array([-0.1908 + 8.3672j, -0.7209 + 12.7486j])
NETS68_MODES = np.array([(0.314, 0.335), (0.520, 0.036), (0.591, 0.096), (0.779, 0.034)])
PYPOWER_CASES = {"ne39": "case39", "ieee14": "case14", "ieee57": "case57", "ieee118": "case118"}


@dataclasses.dataclass
class Comparison:
    run: str
    quantity: str
    time: np.ndarray
    theirs: np.ndarray
    ours: np.ndarray

    @property
    def error(self):
        return np.abs(self.ours - self.theirs).max()

    @property
    def label(self):
        return f"{self.quantity} [{'deg' if self.quantity == 'delta' else 'pu'}]"


def against_psse(data, name):
    folder, results, columns = PSSE_RUNS[name]
    folder = data / "reference" / "psse_sienna" / folder
    case = load_case(folder / "ThreeBusMulti.raw", folder / f"ThreeBus_{name}.dyr")
    run = simulate(case, [Trip(101, 102, 1.0)], duration=20, rate=200)
    theirs = np.loadtxt(folder / f"{results}.csv", delimiter=",")
    theirs = theirs[np.abs(theirs[:, 0] - 1) > 1e-3]  # the switching instant has two rows
    for quantity, column in columns.items():
        ours = np.interp(theirs[:, 0], run.time, run[f"{quantity}_102"])
        ours = np.degrees(ours) if quantity == "delta" else ours
        yield Comparison(name, quantity, theirs[:, 0], theirs[:, column], ours)


class AndesEXDC2(DC1A):
    """ANDES gives EXDC2 fixed limits, and multiplies its output by the speed."""

    def __call__(self, x, setpoint, signals):
        efd, rates = super().__call__(x, setpoint, signals)
        return efd * (1 + signals.slip), rates


def andes_cases():
    return Path(find_spec("andes").origin).parent / "cases"


def against_andes(data, exciter=AndesEXDC2):
    folder = andes_cases() / "kundur"
    with warnings.catch_warnings(action="ignore", category=dse.Notice):
        case = load_case(folder / "kundur.raw", folder / "kundur_full.dyr")
    generators = [
        dataclasses.replace(g, exciter=exciter(**g.exciter.values())) for g in case.generators
    ]
    theirs = pd.read_csv(data / "generator" / "kundur_g1_truth.csv")
    time = theirs.pop("time").to_numpy()
    events = [Fault(7, 1.004, 1.104, reactance=0.01), Trip(8, 9, 2.004, circuit="2")]
    case = dataclasses.replace(case, generators=tuple(generators))
    run = simulate(case, events, duration=time[-1])
    for quantity, values in theirs.items():
        pair = np.array([values, run[f"{quantity}_1"]])
        yield Comparison(
            "Kundur", quantity, time, *np.degrees(pair) if quantity == "delta" else pair
        )


def against_pypower(case, ppc):
    """The largest difference between two solutions' complex voltages, in pu."""
    from pypower.api import ppoption, runpf

    solved, success = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    assert success
    theirs = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    return np.abs(phasors(power_flow(case)) - theirs).max()


def against_pandapower(case, ppc):
    """The same within reactive limits, except the slack's, which pandapower does not enforce."""
    import pandapower
    from pandapower.converter.pypower import from_ppc

    ppc["bus"][:, 9] = 100  # kV: without one base, branches would be converted to other elements
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc(ppc)
        options = {"trafo_model": "pi", "tolerance_mva": 1e-10, "numba": False}
        pandapower.runpp(net, enforce_q_lims=True, **options)
    generators = [
        dataclasses.replace(g, q_min=-np.inf, q_max=np.inf)
        if case.buses[case.index(g.bus)].type == "slack"
        else g
        for g in case.generators
    ]
    case = dataclasses.replace(case, generators=tuple(generators), reactive_limits=True)
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    return np.abs(phasors(power_flow(case)) - theirs.to_numpy()).max()


def against_stored(path):
    """The largest difference from a solved raw file's voltages, from a flat start within limits."""
    with warnings.catch_warnings(action="ignore", category=dse.Notice):
        stored, case = (import_raw(path, limits).case for limits in (False, True))
    held = {bus.regulates or bus.number for bus in case.buses if bus.type != "pq"}
    slack = next(bus for bus in case.buses if bus.type == "slack")
    flat = [
        dataclasses.replace(bus, v=bus.v if bus.number in held else 1.0, angle=slack.angle)
        for bus in case.buses
    ]
    point = power_flow(dataclasses.replace(case, buses=tuple(flat)))
    theirs = [bus.v * np.exp(1j * np.radians(bus.angle)) for bus in stored.buses]
    return np.abs(phasors(point) - theirs).max()


def solved_files(data):
    """Those with plants at a limit, or with remote regulation."""
    return {
        "ieee14": andes_cases() / "ieee14" / "ieee14.raw",
        "FourBusMulti": data / "reference" / "psse_sienna" / "MultiGen" / "FourBusMulti.raw",
        "wecc240": data / "psse_pairs" / "wecc240" / "wecc240.raw",
    }


def phasors(point):
    return np.asarray(point.v) * np.exp(1j * np.asarray(point.theta))


def pypower_case(name):
    return getattr(importlib.import_module(f"pypower.{name}"), name)()


def mode_table(quick):
    published = WSCC9_MODES.imag / (2 * np.pi), -WSCC9_MODES.real / np.abs(WSCC9_MODES)
    systems = [("wscc9", True, published), ("nets68", False, NETS68_MODES.T)]
    rows = []
    for name, constant_power, (frequency, damping) in systems[: 1 if quick else 2]:
        ours = modes(bundled(name), constant_power=constant_power).electromechanical()
        pairs = zip(frequency, ours.frequency, 100 * damping, 100 * ours.damping, strict=False)
        rows += [(name, *pair) for pair in pairs]
    columns = ["published [Hz]", "jaxdse [Hz]", "published damping [%]", "jaxdse damping [%]"]
    return pd.DataFrame(rows, columns=["system", *columns])


def draw(comparisons, tool, path):
    with panels(len(comparisons), 2, size=(4.8, 1.7), sharex=True) as (figure, grid):
        for (left, right), c in zip(grid, comparisons, strict=True):
            left.plot(c.time, c.ours, label="jaxdse")
            left.plot(c.time, c.theirs, label=tool, **TRUTH)
            left.set(title=c.run, ylabel=c.label)
            right.plot(c.time, c.ours - c.theirs)
            right.set(title=f"jaxdse minus {tool}", ylabel=c.label)
        for axes in grid[-1]:
            axes.set_xlabel("time [s]")
        legend(figure)
    save_figure(figure, path)
    rows = [(c.run, c.label, np.ptp(c.theirs), c.error) for c in comparisons]
    return pd.DataFrame(rows, columns=["run", "quantity", "range", "largest difference"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of other simulators' results")
    parser.add_argument("--out", type=Path, default=Path("jaxdse-verification"))
    parser.add_argument("--quick", action="store_true", help="one comparison of each kind")
    options = parser.parse_args()
    dse.configure()
    first = slice(1 if options.quick else None)

    flows = list(PYPOWER_CASES.items())[first]
    rows = [(name, against_pypower(bundled(name), pypower_case(ppc))) for name, ppc in flows]
    tables = {"power_flow": pd.DataFrame(rows, columns=["system", "largest difference [pu]"])}
    binding = [(name, ppc) for name, ppc in flows if name in ("ne39", "ieee118")]
    rows = [(name, against_pandapower(bundled(name), pypower_case(ppc))) for name, ppc in binding]
    tables["reactive_limits"] = pd.DataFrame(rows, columns=["system", "largest difference [pu]"])
    tables["modes"] = mode_table(options.quick)
    if options.data is None or not options.data.is_dir():
        print("There is no --data folder, so PSS/E and ANDES are skipped.")
    else:
        files = list(solved_files(options.data).items())[first]
        rows = [(name, against_stored(path)) for name, path in files]
        tables["solved_files"] = pd.DataFrame(rows, columns=["file", "largest difference [pu]"])
        psse = [c for name in list(PSSE_RUNS)[first] for c in against_psse(options.data, name)]
        tables["psse"] = draw(psse, "PSS/E", options.out / "verification_psse.png")
        andes = list(against_andes(options.data))
        tables["andes"] = draw(andes, "ANDES", options.out / "verification_andes.png")
        if not options.quick:
            rows = [(c.label, c.error) for c in against_andes(options.data, DC2A)]
            tables["andes_own_exdc2"] = pd.DataFrame(
                rows, columns=["quantity", "largest difference"]
            )
    for name, table in tables.items():
        save_table(table, options.out / f"{name}.csv")
        print(f"\n{name}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
