"""The first call and the later ones beside dynamax's, from 2 to 150 states."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import pandas as pd
from matplotlib.figure import Figure

from benchmark.race import race
from jaxdse.report.style import legend, panels

# Seeds and samples, which shrink so that dynamax's call stays near a second.
WORK = dict.fromkeys((2, 4, 6, 8), (200, 500))
WORK |= {12: (96, 300), 20: (64, 200), 40: (32, 100), 80: (16, 50), 150: (16, 20)}


class Point(NamedTuple):
    task: str
    workload: str
    size: dict


def _points(states: int, seeds: int, samples: int) -> list[Point]:
    size = {"states": states, "seeds": seeds, "samples": samples}
    return [
        Point("EKF", "swing", size),
        Point("CKF", "swing", size | {"cubature": True}),
        Point("EKF's gradient", "swing-gradient", size | {"seeds": max(16, seeds // 3 // 16 * 16)}),
        Point("EKF, one record", "swing", size | {"seeds": 1, "samples": 20 * samples}),
    ]


POINTS = [point for states, work in WORK.items() for point in _points(states, *work)]
POINTS += [
    Point(task, workload, {"states": states, "seeds": 64, "samples": 200})
    for task, workload in (("network in f", "neural"), ("network's gradient", "neural-gradient"))
    for states in (4, 12)
]
QUICK = [Point("network's gradient", "neural-gradient", {"states": 2, "seeds": 2, "samples": 9})]


def _layouts(size: dict) -> list[str]:
    # Batched factorisations of large matrices deadlock on two cores in JAX 0.10.
    can_vmap = size["seeds"] > 1 and (size["states"] <= 20 or jax.__version_info__ >= (0, 12))
    return ["dynamax/map", "dynamax/vmap"] if can_vmap else ["dynamax/map"]


def sweep(points: Sequence[Point], seconds: float) -> pd.DataFrame:
    """`later` and `first` say how many times faster we are than dynamax's better layout."""
    rows = []
    for task, workload, size in points:
        costs = race(workload, size, _layouts(size), seconds)
        ours = costs.pop("jaxdse")
        their_first = min(cost["first_s"] for cost in costs.values())
        rows.append(
            {"task": task}
            | {name: size[name] for name in ("states", "seeds", "samples")}
            | {
                "later": min(cost["times"] for cost in costs.values()),
                "first": their_first / ours["first_s"],
                "later_ms": 1e3 * ours["wall_s"],
                "first_s": ours["first_s"],
            }
        )
    return pd.DataFrame(rows)


def figure(table: pd.DataFrame) -> Figure:
    with panels(1, 2, size=(4.6, 3.0)) as (drawn, ((later, first),)):
        for panel, column in ((later, "later"), (first, "first")):
            for task, rows in table.groupby("task", sort=False):
                panel.loglog(rows["states"], rows[column], marker="o", markersize=4, label=task)
            panel.axhline(1, color="black", linewidth=0.8, linestyle="--")
            panel.set_xticks(list(WORK))
            panel.set_xticks([], minor=True)
            panel.set(xlabel="states", ylabel="times faster than dynamax")
        later.set_title("Later calls")
        first.set_title("The first call, with its compiling")
        legend(drawn, 3)
    return drawn
