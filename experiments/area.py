"""A whole area from a few PMUs: on the peer's run, on ANDES's records, and in the area study.

Writes the tables and the figure of docs/results/area.md. The settings were chosen on faults at the
buses in CHOSEN_ON, and the method was mended on the first ten of the others. None of those is used
here. `--data DIR` is the folder of other people's records.
The peer is timed if PowerDynamicEstimator is installed. Run `--only pde long` on an idle machine.
"""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import Experiment

sys.path.insert(0, str(Path(__file__).parents[1]))

import jaxdse as dse
from experiments.peers import areas
from jaxdse.estimate import estimate_system, place_pmus, system_problem
from jaxdse.grid import Fault, LoadStep, Trip, simulate
from jaxdse.grid.network.area import area_of, cut_off
from jaxdse.io import save_case
from jaxdse.report.style import TRUTH, band, legend, panels
from jaxdse.studies import compare
from jaxdse.studies.area import OUTLINE
from jaxdse.studies.area.sample import miswritten, noisy, phasor_record, polar_table, turned
from tests.area_records import THIRTEEN, rms, scores

CHOSEN_ON, MENDED_ON = (4, 17, 23, 33), 10
START, CLEARED = 3.004, 3.087
ROUGH = {"loads": 0.1, "dispatch": 0.05}  # how wrong every case here is
STUDY_COLUMNS = {
    "V [1e-3 pu]": ("rmse", "v", 1e3),
    "angle [mrad]": ("rmse", "delta", 1e3),
    "z of angle": ("angle", "z", 1),
    "speed [1e-5 pu]": ("rmse", "omega", 1e5),
}
ieee39 = functools.cache(areas.ieee39_case)


@functools.cache
def fault_run(k):
    """The k-th of the faults, drawn at random, with a trip, and a step of load at 8 s."""
    case, generator, k = ieee39(), np.random.default_rng(100), MENDED_ON + k
    area = area_of(case)
    meshed = [branch for branch in case.branches if not cut_off(area, branch).any()]
    ends = {bus for branch in meshed for bus in (branch.from_bus, branch.to_bus)}
    bus = int(generator.permutation(sorted(ends - {*CHOSEN_ON, *map(int, case.machines)}))[k])
    own = [branch for branch in meshed if bus in (branch.from_bus, branch.to_bus)]
    branch, stepped = (
        own[k % len(own)],
        int(generator.permutation(area.numbers[area.is_loaded])[k - MENDED_ON]),
    )
    events = [Fault(bus, START, CLEARED, 0.015), Trip(branch.from_bus, branch.to_bus, CLEARED)]
    return areas.ieee39_run([*events, LoadStep(stepped, 100, 8.005)], 100 + k)


def recorded(truth, seed, pmus=THIRTEEN):
    return noisy(phasor_record(ieee39(), truth.time, truth.voltage, truth.events, pmus), 1e-3, seed)


def estimated(truth, seed, pmus=THIRTEEN, wrong=None, declared=None, smooth=False):
    case = miswritten(ieee39(), seed, **ROUGH, **(wrong or {}))
    record = recorded(truth, seed, pmus)
    return estimate_system(record, case, uncertainty=declared, smooth=smooth, progress=False)


def places_of(estimate, kind):
    found = estimate.events["place"][estimate.events["event"] == kind]
    return " ".join(place.split()[-1] for place in found) or "none"


def brief(estimate, truth):
    found = scores(estimate, ieee39(), truth)
    return {name: x for name, x in found.items() if not name.startswith(("angle", "speed"))}


def tracks_figure(estimate, truth):
    case, (fault, *_) = ieee39(), truth.events
    with panels(1, 3, size=(3.6, 2.7)) as (figure, axes):
        for axis, label in zip(axes[0], ("33", "36"), strict=False):
            true = truth.delta[:, case.machine_index(label)]
            error = 1e3 * (estimate.mean[f"delta_{label}"] - true)
            band(axis, truth.time[10:], error[10:], 1e3 * estimate.sd[f"delta_{label}"][10:])
            seen = "unseen" if label in estimate.unseen else "seen"
            axis.set(title=f"Machine {label}, {seen}", ylabel="error of the angle [mrad]")
            axis.axhline(0, color="black", linewidth=0.8)
        name, last = f"v_{fault.bus}", axes[0, 2]
        band(last, truth.time, estimate.mean[name], estimate.sd[name], label="estimate")
        last.plot(
            truth.time, np.abs(truth.voltage[:, case.index(fault.bus)]), label="ANDES", **TRUTH
        )
        last.set(title=f"The faulted bus, {fault.bus}", ylabel="voltage [pu]")
        for axis in axes.flat:
            axis.set_xlabel("time [s]")
        legend(figure)
    return figure


def faults(experiment):
    rows, findings = [], []
    for k in range(10):
        estimate = estimated(truth := fault_run(k), 100 + k)
        fault, trip, step = truth.events
        rows.append({"fault": fault.bus} | brief(estimate, truth))
        findings.append(
            {
                "fault": fault.bus,
                "found at": places_of(estimate, "fault"),
                "trip": f"{trip.from_bus}-{trip.to_bus}",
                "found on": places_of(estimate, "branch opens"),
                "load step": step.bus,
                "step found at": places_of(estimate, "load changes"),
                "false suspects": len(estimate.suspects),
            }
        )
        if k == 0:
            experiment.figure("area_tracks", tracks_figure(estimate, truth))
    pooled = {name: rms(x) for name, x in pd.DataFrame(rows).items()} | {"fault": "all"}
    experiment.table("faults", pd.DataFrame([*rows, pooled]))
    experiment.table("findings", pd.DataFrame(findings))


def terminals(experiment):
    rows = []
    for bus, watched in {
        35: "at the terminal",
        37: "beyond the transformer",
        38: "neither",
    }.items():
        truth = areas.ieee39_run([Fault(bus, START, CLEARED, 0.02)], 100 + bus)
        estimate = estimated(truth, 100 + bus)
        row = {"fault": bus, "PMU": watched, "found at": places_of(estimate, "fault")}
        rows.append(row | brief(estimate, truth))
    experiment.table("terminals", pd.DataFrame(rows))


def sensors(experiment):
    truth, rows = areas.ieee39_run([], 100, duration=5.0), []
    for bus in THIRTEEN:
        record = turned(recorded(truth, 100 + bus), bus, np.radians(5), 2.0)
        estimate = estimate_system(record, miswritten(ieee39(), bus, **ROUGH), progress=False)
        found = {"suspects": " ".join(estimate.suspects["channel"]), "events": len(estimate.events)}
        rows.append({"turned PMU": bus} | found | brief(estimate, truth))
    experiment.table("sensors", pd.DataFrame(rows))


def wrong_data(experiment):
    machines, lines, rows = {"machines": 0.1}, {"lines": 0.02}, []
    for name, wrong in {"machines": machines, "lines": lines, "both": machines | lines}.items():
        for declared in (wrong, None):
            runs = [(fault_run(k), 100 + k) for k in range(3)]
            found = pd.DataFrame(
                brief(estimated(x, s, THIRTEEN, wrong, declared), x) for x, s in runs
            )
            row = {"wrong": name, "declared": "yes" if declared else "no"}
            row |= {name: rms(x) for name, x in found.items()}
            rows.append(row | {"worst z": found.filter(like="z of").max(axis=None)})
    experiment.table("wrong_data", pd.DataFrame(rows))


def smoothing(experiment):
    rows = []
    for name, wrong in {"exact": None, "10 % wrong, and declared": {"machines": 0.1}}.items():
        for smooth in (False, True):
            runs = [(fault_run(k), 100 + k) for k in range(3)]
            found = pd.DataFrame(
                scores(estimated(x, s, THIRTEEN, wrong, wrong, smooth), ieee39(), x)
                for x, s in runs
            )
            row = {"machine data": name, "estimates": "smoothed" if smooth else "filtered"}
            rows.append(row | {name: rms(x) for name, x in found.items()})
    experiment.table("smoothing", pd.DataFrame(rows))


def placement(experiment):
    case, generator = ieee39(), np.random.default_rng(100)

    def error(pmus):
        return scores(estimated(fault_run(0), 100, pmus), case, fault_run(0))["angle [mrad]"]

    numbers = [bus.number for bus in case.buses]
    random = [error(generator.choice(numbers, 13, replace=False).tolist()) for _ in range(11)]
    errors = {"placed": error(place_pmus(case, 13)["bus"].tolist()), "best random": min(random)}
    errors |= {"median random": np.median(random), "worst random": max(random)}
    experiment.table("placement", pd.DataFrame(errors.items(), columns=["13 PMUs", "angle [mrad]"]))


def peers_step():
    """In seconds, by its own timer."""
    from pydynamicestimator.config import config
    from pydynamicestimator.run import run

    return float(np.mean(run(config.updated(plot=False))[0].time_full))


def pde(experiment):
    truth, case = areas.pde_tracks(experiment.data, "truth"), areas.pde_case()
    record = experiment.data / "reference" / "pde" / "pmu.csv"
    # The peer is told the set-points, and nothing of the loads.
    doubts = {"loads": 0.2, "dispatch": 0}
    p = system_problem(record, miswritten(case, 100, loads=0.2), uncertainty=doubts)
    arguments, found = (p.filter, p.model, p.prior, p.y, p.u), {}
    found["PowerDynamicEstimator"] = areas.pde_tracks(experiment.data, "estimates")[1:4]
    drivers = {"jaxdse": dse.run} | ({} if experiment.quick else {"smoothed": dse.smooth})
    for name, driver in drivers.items():
        x = driver(*arguments, keep=("mean",)).mean
        own = jax.jit(jax.vmap(p.quantities))(x, p.u)
        found[name] = own["v"] * np.exp(1j * own["theta"]), x[:, :4], x[:, 4:8]
    rows, late = [], truth.time >= 2
    for name, (voltage, delta, omega) in found.items():
        row = {
            "estimator": name,
            "V [1e-4 pu]": 1e4 * rms((voltage - truth.voltage)[late]) / 2**0.5,
        }
        row["angle [mrad]"] = 1e3 * rms((delta - truth.delta)[late])
        row["speed [1e-5 pu]"] = 1e5 * rms((omega - truth.omega)[late])
        rows.append(
            row | {"angle from 7 s [mrad]": 1e3 * rms((delta - truth.delta)[truth.time >= 7])}
        )
    experiment.table("pde", pd.DataFrame(rows))

    def our_step():
        start = time.perf_counter()
        jax.block_until_ready(dse.run(*arguments, keep=("mean",)))
        return (time.perf_counter() - start) / len(p.y)

    if importlib.util.find_spec("pydynamicestimator") and not experiment.quick:
        before, theirs, after = [our_step() for _ in range(3)], peers_step(), our_step()
        ours = np.median([*before, after])
        row = {"jaxdse [ms]": 1e3 * ours, "peer [ms]": 1e3 * theirs, "times faster": theirs / ours}
        experiment.table("pde_speed", pd.DataFrame([row]))


def long(experiment):
    """The whole command, from reading to figures, with an empty cache."""
    case, rows = ieee39(), []
    for minutes in (1, 10):
        events = [Fault(16, t + 0.004, t + 0.087, 0.03) for t in range(30, 60 * minutes, 60)]
        run = simulate(case, events, duration=60 * minutes, rate=60)
        record = noisy(phasor_record(case, run.time, run.bus_voltage, events, THIRTEEN), 1e-3, 100)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            polar_table(record).to_csv(folder / "pmus.csv", index=False, float_format="%.9g")
            save_case(miswritten(case, 100, **ROUGH), folder / "case.toml")
            command = [sys.executable, "-m", "jaxdse", "estimate", "system", "pmus.csv"]
            start = time.perf_counter()
            child = subprocess.Popen(
                [*command, "--system", "case.toml", "--out", "."],
                cwd=folder,
                env=os.environ | {"JAXDSE_CACHE": "off"},
                stdout=subprocess.DEVNULL,
            )
            peak = peak_memory(child)
            seconds = time.perf_counter() - start
            found = (pd.read_csv(folder / "events.csv")["event"] == "fault").sum()
            speed = pd.read_csv(folder / "estimates.csv", usecols=["omega_33"])["omega_33"]
        row = {"record [s]": 60 * minutes, "command [s]": seconds, "peak memory [MB]": peak}
        row["faults found"] = found
        rows.append(row | {"speed [1e-5 pu]": 1e5 * rms(speed - np.asarray(run["omega_33"]))})
    experiment.table("long", pd.DataFrame(rows))


def peak_memory(child):
    """In MB, on Linux. The count that `wait` gives would include this process's own."""
    peak = 0
    while child.poll() is None:
        for line in Path(f"/proc/{child.pid}/status").read_text().splitlines():
            peak = int(line.split()[1]) / 1e3 if line.startswith("VmHWM") else peak
        time.sleep(0.2)
    assert child.returncode == 0
    return peak


def study(experiment):
    rows = []
    for system in OUTLINE.systems:
        for case in OUTLINE.cases:
            found = compare("area", system=system, case=case, seeds=2, progress=False).tidy()
            for name, own in found.groupby("filter", sort=False):
                value = own.set_index(["metric", "quantity"])["value"]
                row = {"system": system, "case": case, "filter": name}
                for heading, (metric, quantity, scale) in STUDY_COLUMNS.items():
                    row[heading] = scale * value.get((metric, quantity), np.nan)
                rows.append(row)
            jax.clear_caches()
        experiment.table("study", pd.DataFrame(rows))


PARTS = {
    x.__name__: x
    for x in (pde, faults, terminals, sensors, wrong_data, smoothing, placement, long, study)
}


def main():
    experiment = Experiment("area", __doc__, tuple(PARTS), data=True)
    for name in ["pde"] if experiment.quick else experiment.parts:
        PARTS[name](experiment)


if __name__ == "__main__":
    main()
