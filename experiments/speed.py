"""jaxdse beside other libraries, its live steps, how its cost grows, and its commands.

Run it on a quiet machine. It writes speed.json, and the tables of docs/speed.md.
"""

import importlib.metadata
import os
import platform

import jax
import pandas as pd
from benchmark import commands, sizes
from benchmark.contestants import Contestant, process, workload
from benchmark.live import step_time
from benchmark.race import race
from common import Experiment

from jaxdse._files import write_document

NAMES = ["sync", "generator", "npcc140", "ieee118"]
NAMES += ["sync-gradient", "generator-gradient", "ieee118-gradient"]
# A peer's gradient on 118 buses needs a gigabyte for every 20 samples.
SIZES = {name: {} for name in NAMES} | {"ieee118-gradient": {"seeds": 2}}
SMALL = {"seeds": 4, "samples": 20}
PEERS = ("dynamax", "cuthbert", "filterpy")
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


def peers(name: str) -> list[str]:
    # Batched factorisations of large matrices deadlock on two cores in JAX 0.10.
    can_vmap = name.startswith(("sync", "generator")) or jax.__version_info__ >= (0, 12)
    layouts = ("map", "vmap") if can_vmap else ("map",)
    in_jax = [f"{peer}/{layout}" for peer in PEERS[:2] for layout in layouts]
    return in_jax if name.endswith("-gradient") else [*in_jax, "filterpy"]


def times(races: dict[str, dict], peer: str) -> dict[str, float]:
    """How many times faster than the peer's better layout."""
    ratios = {}
    for name, costs in races.items():
        if layouts := [cost["times"] for key, cost in costs.items() if key.startswith(peer)]:
            ratios[name] = min(layouts)
    return ratios


def growth(name: str, axis: str, size: dict, seconds: float) -> dict:
    with process() as pool:
        ours = Contestant(pool, name, size, "jaxdse", workload(name, size).records())
        ours.time(seconds)
        label = "network" if axis == "system" else name
        return {"workload": label, "size": f"{axis} = {size[axis]}"} | ours.cost()


def live(study: str, system: str | None, name: str, seconds: float) -> dict:
    with process() as pool:
        found = pool.submit(step_time, study, system, name, seconds).result()
    return {"study": study, "system": system, "filter": name} | found


def main() -> None:
    run = Experiment("speed", __doc__, parts=("sizes", "peers", "live", "growth", "commands"))
    seconds = 0.01 if run.quick else 4.0
    report: dict = {
        "versions": {name: importlib.metadata.version(name) for name in ("jax", *PEERS)},
        "machine": {"python": platform.python_version(), "cores": os.cpu_count()},
    }

    def keep(found: dict, **tables: pd.DataFrame) -> None:
        report.update(found)
        write_document(run.out / "speed.json", "speed", 1, report)
        for name, table in tables.items():
            run.table(name, table)

    if "sizes" in run.parts:
        table = sizes.sweep(sizes.QUICK if run.quick else sizes.POINTS, seconds / 2)
        keep({"sizes": table.to_dict("records")}, sizes=table)
        run.figure("speed-sizes", sizes.figure(table))
    if "peers" in run.parts:
        chosen = dict.fromkeys(NAMES[:2], SMALL) if run.quick else SIZES
        races = {name: race(name, size, peers(name), seconds) for name, size in chosen.items()}
        ratios = {f"times_{peer}": times(races, peer) for peer in PEERS}
        rows = [{"workload": n, "library": k} | x for n in races for k, x in races[n].items()]
        table = pd.DataFrame(ratios).reset_index(names="workload")
        keep(ratios | {"workloads": races}, ratios=table, costs=pd.DataFrame(rows))
    if "live" in run.parts:
        rows = [live(*choice, seconds) for choice in (LIVE[:1] if run.quick else LIVE)]
        keep({"live": rows}, live=pd.DataFrame(rows).eval("share = step_s / period_s"))
    if "growth" in run.parts:
        rows = [
            growth(name, axis, fixed | {axis: value}, seconds / 2)
            for name, axis, values, fixed in ([("sync", "seeds", [2], {})] if run.quick else GROWTH)
            for value in values
        ]
        keep({"growth": rows}, growth=pd.DataFrame(rows))
    if "commands" in run.parts and not run.quick:
        table = commands.beside_release()
        keep({"commands": table.to_dict("records")}, commands=table)


if __name__ == "__main__":
    main()
