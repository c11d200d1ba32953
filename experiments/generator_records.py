"""The figures on outside records in docs/results/unknown-inputs.md.

They need the records in ../shared/data, and ANDES. Without the records, nothing is done.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import Experiment

from jaxdse import estimate, io
from jaxdse.report.calibration import calibration_figure

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
sys.path.insert(0, str(ROOT))
from tests import generator_records as records  # noqa: E402

run = Experiment("generator-records", __doc__, parts=("estimates", "calibration", "itaipu"))
if not DATA.is_dir():
    print(f"{DATA} is absent, so there is nothing to do.")
    sys.exit()

machine = io.load_machine(DATA / "generator" / "kundur_g1.toml")
kundur = io.read_generator_record(DATA / "generator" / "kundur_g1.csv", mva=900, kv=20)
truth = pd.read_csv(DATA / "generator" / "kundur_g1_truth.csv")


def scores(name: str, record, machine, truth, smooth: bool = True) -> dict:
    """The RMSE after the first second, and the share of errors within two deviations."""
    found = estimate.estimate_generator(record, machine, smooth=smooth)
    row, late = {"record": name}, found.time >= found.time[0] + 1
    for quantity in ("delta", "omega", "tm", "efd"):
        error = (found.mean[quantity] - np.asarray(truth[quantity]))[late]
        covered = np.mean(np.abs(error) < 2 * found.sd[quantity][late])
        row[quantity] = f"{np.sqrt(np.mean(error**2)):.2g} ({covered:.0%})"
    return row | {"warning": "yes" if found.misfit else "no"}


def outcome(name: str, calibration: estimate.Calibration, true=None) -> dict:
    row = {"record": name}
    for parameter, found in calibration.parameters.items():
        off = f" ({found.fitted / true.values()[parameter] - 1:+.1%})" if true else ""
        verdict = f" ± {found.sd:.2g}" if found.identifiable else f", no: {found.reason}"
        row[parameter] = f"{found.fitted:.4g}{off}{verdict}"
    return row


if "estimates" in run.parts:
    rows = [scores("Kundur, smoothed", kundur, machine, truth)]
    if not run.quick:
        rows.append(scores("Kundur, filtered", kundur, machine, truth, smooth=False))
        cuts = {
            "from 1.25 s, in mid-swing": (slice(150, None), slice(0)),
            "0.33 s lost, with the fault": (slice(None), slice(110, 150)),
            "30 frames/s": (slice(None, None, 4), slice(0)),
        }
        for name, (kept, lost) in cuts.items():
            rows.append(scores(name, records.cut(kundur, kept, lost), machine, truth[kept]))
        record, saturated, own_truth = records.saturated(machine)
        rows.append(scores("saturated", record, saturated, own_truth))
        rows.append(scores("saturated, with S10 = S12 = 0", record, machine, own_truth))
    run.table("estimates", pd.DataFrame(rows))

if "calibration" in run.parts and not run.quick:
    rows = []
    # Xd1 cannot start below Xd2, which is 17 % less.
    for start in ({"H": 5.2, "Xd1": 0.36, "Xq": 1.36}, {"H": 7.8, "Xd1": 0.25, "Xq": 2.04}):
        calibration = estimate.calibrate(kundur, machine.replace(**start))
        name = "Kundur, from " + ", ".join(map(str, start.values()))
        rows.append(outcome(name, calibration, machine))
        if len(rows) == 1:
            run.figure("unknown_calibration", calibration_figure(calibration))
    rows.append(outcome("at rest", estimate.calibrate(records.at_rest(), machine), machine))
    record, unit = records.torque_step()
    rows.append(outcome("torque step", estimate.calibrate(record, unit), unit))
    run.table("calibration", pd.DataFrame(rows))

if "itaipu" in run.parts and not run.quick:
    run.table(
        "itaipu", pd.DataFrame([outcome("Itaipu", estimate.calibrate(*records.itaipu(DATA)))])
    )
