"""jaxdse beside dynamax, cuthbert and filterpy, its live steps, and how its cost grows.

Run it on a quiet machine. It writes speed.json, and the tables of docs/speed.md.
"""

import importlib.metadata
import os
import platform
import time

import jax
import numpy as np
import pandas as pd
from benchmark.contestants import Contestant, process, workload
from benchmark.live import step_time
from common import Experiment

from jaxdse._files import write_document

NAMES = ["sync", "generator", "npcc140", "ieee118"]
NAMES += ["sync-gradient", "generator-gradient", "ieee118-gradient"]
# A peer's gradient on 118 buses needs a gigabyte for every 20 samples.
SIZES = {name: {} for name in NAMES} | {"ieee118-gradient": {"seeds": 2}}
SMALL = {"seeds": 4, "samples": 20}
PEERS = ("dynamax", "cuthbert", "filterpy")
TOLERANCE = 1e-3  # dynamax adds 1e-9 to every variance that it inverts, which moves its gradients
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


def difference(ours: tuple, theirs: tuple) -> float:
    pairs = zip(ours, theirs, strict=True)
    return np.max([np.abs(a[: len(b)] - b).max() / np.abs(a).max() for a, b in pairs])


def race(name: str, size: dict, seconds: float) -> dict[str, dict]:
    """Each library's cost. A peer takes turns with us, so that both meet the same machine."""
    ys, costs = workload(name, size).records(), {}
    with process() as our_pool:
        ours = Contestant(our_pool, name, size, "jaxdse", ys)
        for library in peers(name):
            with process() as pool:
                peer = Contestant(pool, name, size, library, ys)
                if not (gap := difference(ours.results, peer.results)) < TOLERANCE:
                    raise SystemExit(f"{name}: {library} differs from jaxdse by {gap:.2g}.")
                turns, end = [], time.perf_counter() + seconds
                while not turns or time.perf_counter() < end:
                    before, theirs, after = (x.time(seconds / 20) for x in (ours, peer, ours))
                    turns.append(np.median(theirs) / np.median(before + after))
                costs[library] = peer.cost() | {"times": np.median(turns), "difference": gap}
            print(f"{name}: {costs[library]['times']:.3g} times {library}", flush=True)
        return {"jaxdse": ours.cost() | {"times": 1.0, "difference": 0.0}} | costs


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
    run = Experiment("speed", __doc__, parts=("peers", "live", "growth"))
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

    if "peers" in run.parts:
        sizes = dict.fromkeys(NAMES[:2], SMALL) if run.quick else SIZES
        races = {name: race(name, size, seconds) for name, size in sizes.items()}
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


if __name__ == "__main__":
    main()
