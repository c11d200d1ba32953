"""Synchronization on 15 fault recordings: intact, with samples dropped, and with fading."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import Experiment

import jaxdse as dse
from jaxdse.estimate.waveform.phasors import Tracker
from jaxdse.io import WaveformRecord, read_waveform_record
from jaxdse.report.style import COLOURS, legend, panels
from jaxdse.studies.sync.recorded import recorded
from jaxdse.studies.sync.scenario import sensors

DATA = Path(__file__).parents[2] / "shared" / "data"
COMTRADE = {"pycomtrade/test2": "VA_GC1,VB_GC1,VC_GC1", "go_comtrade/test1": None, "wisp/3": None}
# Without fading, ftekf-repaired is the EKF.
CONDITIONS = {
    "intact": (("none",), ("ftekf-repaired", "tracker", "dft", "pll")),
    "30 % dropped": (("none", 1, 0.3), ("ftekf-repaired", "tracker", "dft", "pll")),
    "unknown fading": (("uniform",), ("ftekf", "ftekf-repaired", "dft", "pll")),
    "known fading": (("uniform",), ("rftekf", "rftekf-repaired", "dft-known")),
}
SCORES = ["tve_median", "tve_p95", "fe_median", "fe_p95"]


def records():
    for name, channels in COMTRADE.items():
        yield name, read_waveform_record(DATA / "comtrade" / f"{name}.cfg", channels=channels)
    # RTE's faults: v1 to v3, then the currents, at 6400 samples/s and 18.31 V a count.
    for k, counts in enumerate(np.load(DATA / "waveforms/rte/DATA_S2.npz")["DATA_S2"]):
        time, volts = np.arange(counts.shape[1]) / 6400, 18.31 * counts[:3].T
        yield f"RTE {k + 1}", WaveformRecord(time, volts, "V", ("v1", "v2", "v3"), False, 50.0, ())


def scores(name, record, conditions, seeds):
    tracker = Tracker(record)
    for condition, (fading, filters) in conditions.items():
        scenario = recorded(tracker, sensors(*fading))
        result = dse.studies.compare(scenario, filters, seeds=seeds, progress=False)
        for filter, entry in result.filters.items():
            place = {"record": name, "condition": condition, "filter": filter}
            yield place | entry["accuracy"] | {"diverged": entry["diverged"]}


def figure(table):
    conditions = table["condition"].unique()
    inks = dict(zip(table["filter"].unique(), [*COLOURS, "black"], strict=False))
    with panels(1, len(conditions), size=(2.6, 3.6), sharex=True, sharey=True) as (drawn, axes):
        for panel, condition in zip(axes[0], conditions, strict=True):
            for name, rows in table[table["condition"] == condition].groupby("filter", sort=False):
                style = {"color": inks[name], "label": name, "ms": 4, "alpha": 0.85}
                panel.plot(rows["tve_median"], rows["record"], "o", **style)
            panel.set(xscale="log", title=condition, xlabel="median TVE [%]")
        axes[0, 0].invert_yaxis()
        legend(drawn, 8)
    return drawn


if __name__ == "__main__":
    experiment = Experiment("waveform-records", __doc__)
    if not DATA.is_dir():
        print("The recordings in ../shared/data are absent, so there is nothing to score.")
        sys.exit()
    chosen, conditions, seeds = dict(records()), CONDITIONS, 4
    if experiment.quick:
        chosen, seeds = {"wisp/3": chosen["wisp/3"]}, 2
        conditions = {"unknown fading": (("uniform",), ("ftekf-repaired", "dft"))}
    table = pd.DataFrame(row for item in chosen.items() for row in scores(*item, conditions, seeds))
    summary = table.groupby(["condition", "filter"], sort=False).agg(
        **{name: (name, "median") for name in SCORES},
        worst_tve_median=("tve_median", "max"),
        diverged=("diverged", "sum"),
    )
    experiment.table("by_record", table)
    experiment.table("medians", summary.reset_index())
    experiment.figure("sync_records", figure(table))
