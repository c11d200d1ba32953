"""Compare the power flow, the simulator and the modes with other tools and published values.

    python experiments/verification.py --data ../shared/data --out DIR [--quick]

Writes the figures and tables of docs/verification.md. A comparison whose outside data is absent
is skipped, and says so.
"""

import argparse
import dataclasses
import importlib
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))  # the tests import this script from there too

import jaxdse as dse
from experiments.peers import andes_runs, openipsl, psse
from experiments.peers.andes_runs import andes_cases
from experiments.peers.comparison import draw, largest_differences
from jaxdse.grid import bundled, modes, power_flow
from jaxdse.io.cases.adapter import import_raw
from jaxdse.report.tables import markdown, save_table

# Sauer and Pai's eigenvalues, and Singh and Pal's inter-area frequencies and damping ratios.
WSCC9_MODES = np.array([-0.1908 + 8.3672j, -0.7209 + 12.7486j])
NETS68_MODES = np.array([(0.314, 0.335), (0.520, 0.036), (0.591, 0.096), (0.779, 0.034)])
PYPOWER_CASES = {"ne39": "case39", "ieee14": "case14", "ieee57": "case57", "ieee118": "case118"}
# The peer, and the runs and quantities to draw.
FIGURES = {
    "psse": (
        "PSS/E",
        [
            ("GENROU", "delta"),
            ("HYGOV", "delta"),
            ("inverter", "q"),
            ("MultiGen unit trip", "omega"),
        ],
    ),
    "openipsl": (
        "OpenIPSL",
        [("SCRX", "efd"), ("ESST4B", "efd"), ("IEEEG1", "tm"), ("GGOV1", "tm")],
    ),
    "andes": ("ANDES", [("Kundur", "efd"), ("ieee14", "omega"), ("wecc_full", "delta")]),
    "andes_inverters": (
        "ANDES",
        [("REECB1", "p"), ("REECB1", "q"), ("REECA1", "p"), ("REECA1", "q")],
    ),
}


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


def transient_tables(data, out, first):
    """Each peer's table. The figures show a few of its runs."""

    def gathered(compare, names):
        return [comparison for name in list(names)[first] for comparison in compare(name)]

    runs = {
        "psse": gathered(lambda name: psse.against_psse(data, name), psse.RUNS),
        "openipsl": gathered(lambda name: openipsl.against_openipsl(data, name), openipsl.RUNS),
        "andes": andes_runs.against_stored_andes(data),
    }
    if first.stop is None:
        runs["andes"] += gathered(andes_runs.against_andes_system, andes_runs.SYSTEMS)
        runs["andes_inverters"] = gathered(andes_runs.against_andes_plant, andes_runs.PLANTS)
    for name, comparisons in runs.items():
        tool, shown = FIGURES[name]
        draw(comparisons, shown, tool, out / f"verification_{name}.png")
    return {name: largest_differences(comparisons) for name, comparisons in runs.items()}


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
        print("There is no --data folder, so the other simulators are skipped.")
    else:
        files = list(solved_files(options.data).items())[first]
        rows = [(name, against_stored(path)) for name, path in files]
        tables["solved_files"] = pd.DataFrame(rows, columns=["file", "largest difference [pu]"])
        tables |= transient_tables(options.data, options.out, first)
    for name, table in tables.items():
        save_table(table, options.out / f"{name}.csv")
        print(f"\n{name}\n\n{markdown(table)}")


if __name__ == "__main__":
    main()
