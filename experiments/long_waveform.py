"""`jaxdse estimate waveform` on one minute and on ten, at 10,000 samples/s: time and memory.

Each run is a process of its own, from reading the CSV file to the last figure. A short record goes
first: it fills the compile cache, and then shows what starting up costs.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Experiment

RATE, VOLTAGE = 10_000, 20_000 / np.sqrt(3)


def write_record(path, seconds):
    """Near 50 Hz, with noise, a fifth harmonic, and a dip in phase a every ten seconds."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time [s],Va [V],Vb [V],Vc [V]\n")
        for second in range(seconds):
            t = second + np.arange(RATE)[:, None] / RATE
            angle = 2 * np.pi * (50 * t - np.arange(3) / 3) + np.sin(0.3 * t)
            waves = np.cos(angle) + 0.02 * np.cos(5 * angle) + rng.normal(0, 0.002, angle.shape)
            waves[:, 0] *= np.where(abs(t[:, 0] % 10 - 5) < 0.1, 0.4, 1)
            rows = np.hstack([t, np.sqrt(2) * VOLTAGE * waves])
            file.write("%.4f,%.1f,%.1f,%.1f\n" * RATE % tuple(rows.ravel().tolist()))


def measure(seconds):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_record(folder / "record.csv", seconds)
        command = [sys.executable, "-m", "jaxdse", "estimate", "waveform", "record.csv", "--out=."]
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        elapsed, process.returncode = time.perf_counter() - start, status
        if status:
            sys.exit(f"The command failed on {seconds} s.")
        vp = pd.read_csv(folder / "estimates.csv", usecols=["vp"])["vp"]
    return {
        "record [s]": seconds,
        "rows": len(vp),
        "wall time [s]": elapsed,
        "times real time": seconds / elapsed,
        "peak memory [GB]": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "median error of vp [%]": 100 * (vp / VOLTAGE - 1).abs().median(),
    }


experiment = Experiment("long-waveform", __doc__)
if not experiment.quick:
    measure(1)
runs = pd.DataFrame(map(measure, (1, 2, 20) if experiment.quick else (1, 60, 600)))
experiment.table("runs", runs)
start_up, short, long = runs["wall time [s]"]
ratios = {"long over short": long / short, "less start-up": (long - start_up) / (short - start_up)}
experiment.table("ratios", pd.DataFrame([ratios]))
