"""jaxdse beside dynamax, cuthbert and filterpy, its live steps, and how its cost grows.

Run it on a quiet machine. It writes speed.json, and the tables of docs/speed.md.
"""

import importlib.metadata
import os
import platform

import numpy as np
import pandas as pd
from benchmark import measurements
from benchmark.measurements import isolated
from common import Experiment

from jaxdse._files import write_document

NAMES = ["sync", "generator", "npcc140", "ieee118"]
NAMES += ["sync-gradient", "generator-gradient", "ieee118-gradient"]
SIZES = {"ieee118-gradient": {"seeds": 2}}  # a peer needs a gigabyte for every 20 samples
LIBRARIES = ["jaxdse", "dynamax", "cuthbert", "filterpy"]
TOLERANCE = 1e-3  # dynamax adds 1e-9 to every variance that it inverts
LIVE = [
    ("sync", None, "rftekf"),
    ("fading", "wscc9", "ftekf"),
    ("fading", "ne39", "ftekf"),
    ("fading", "npcc140", "ftekf"),
    ("outliers", "ne39", "arckf"),
    ("forecast", "ieee118", "ahekf"),
    ("unknown-inputs", "nets68", "ukf-ui"),
    ("unknown-inputs", "nets68", "ckf-ui"),
]
GROWTH = [
    ("sync", "seeds", [200, 2000], {}),
    ("sync", "samples", [600, 6000], {}),
    ("generator-gradient", "samples", [100_000, 1_000_000], {"seeds": 1}),
    ("ieee118", "system", ["ieee14", "ieee118"], {}),
]


def race(name: str, size: dict, seconds: float) -> dict[str, dict]:
    """Each library's cost, and the largest difference of its results from ours."""
    ys = isolated(measurements.records, name, size)
    solved = {}
    for library in LIBRARIES[:-1] if name.endswith("-gradient") else LIBRARIES:
        solved |= isolated(measurements.solved, name, size, library, ys, seconds)
    costs = {}
    for key, (cost, results) in solved.items():
        pairs = zip(solved["jaxdse"][1], results, strict=True)
        gap = np.max([np.abs(a[: len(b)] - b).max() / np.abs(a).max() for a, b in pairs])
        if not gap < TOLERANCE:
            raise SystemExit(f"{name}: the results of {key} differ from ours by {gap:.2g}.")
        costs[key] = cost | {"difference": gap}
    print(name, {library: f"{cost['wall_s']:.3g} s" for library, cost in costs.items()}, flush=True)
    return costs


def times(races: dict[str, dict], peer: str) -> dict[str, float]:
    """How many times faster than the peer's better layout."""
    ratios = {}
    for name, costs in races.items():
        if theirs := [cost["wall_s"] for key, cost in costs.items() if key.startswith(peer)]:
            ratios[name] = min(theirs) / costs["jaxdse"]["wall_s"]
    return ratios


def growth(quick: bool) -> list[dict]:
    rows = []
    for name, axis, values, fixed in [("sync", "seeds", [2, 20], {})] if quick else GROWTH:
        for size in (fixed | {axis: value} for value in values):
            ys = isolated(measurements.records, name, size)
            cost, _ = isolated(measurements.solved, name, size, "jaxdse", ys, 1.0)["jaxdse"]
            label = "network" if axis == "system" else name
            rows.append({"workload": label, "size": f"{axis} = {size[axis]}"} | cost)
    for seeds in [] if quick else [10_000, 100_000]:
        cost = isolated(measurements.study, seeds)
        rows.append({"workload": "compare fading", "size": f"seeds = {seeds}"} | cost)
    return rows


def main() -> None:
    run = Experiment("speed", __doc__, parts=("peers", "live", "growth"))
    packages = ("jax", "dynamax", "cuthbert", "filterpy")
    report: dict = {"versions": {name: importlib.metadata.version(name) for name in packages}}
    report["machine"] = {"python": platform.python_version(), "cores": os.cpu_count()}
    if "peers" in run.parts:
        small, seconds = ({"seeds": 4, "samples": 20}, 0) if run.quick else ({}, 1.0)
        report["workloads"] = races = {
            name: race(name, small or SIZES.get(name, {}), seconds)
            for name in (NAMES[:2] if run.quick else NAMES)
        }
        ratios = {f"times_{peer}": times(races, peer) for peer in packages[1:]}
        report |= ratios
        run.table("ratios", pd.DataFrame(ratios).reset_index(names="workload"))
        rows = [
            {"workload": n, "library": k} | x for n, race in races.items() for k, x in race.items()
        ]
        run.table("costs", pd.DataFrame(rows))
    if "live" in run.parts:
        report["live"] = [
            dict(zip(("study", "system", "filter"), choice, strict=True))
            | isolated(measurements.live, *choice)
            for choice in (LIVE[:1] if run.quick else LIVE)
        ]
        run.table("live", pd.DataFrame(report["live"]).eval("share = step_s / period_s"))
    if "growth" in run.parts:
        report["growth"] = growth(run.quick)
        run.table("growth", pd.DataFrame(report["growth"]))
    write_document(run.out / "speed.json", "speed", 1, report)


if __name__ == "__main__":
    main()
