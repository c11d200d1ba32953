"""Whole commands beside those of the first release, which is taken from the git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd

RELEASE = "29c9fe1"
ROOT = Path(__file__).resolve().parents[2]
SIMULATE = "simulate wscc9 --fault 7@1:1.08 --duration 10 --rate 50 --noise 0.001 --out run"
COMMANDS = {
    "demo": "demo",
    "compare outliers": "compare outliers",
    "tune outliers": "tune outliers --filter arckf-repaired --case mixture",
    "estimate generator": "estimate generator run/pmu_2.csv --machine run/machine_2.toml --smooth",
}


def _seconds(command: str, source: Path, folder: Path, cache: Path) -> float:
    environment = {name: x for name, x in os.environ.items() if name != "JAXDSE_CACHE"}
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache)}
    start = time.perf_counter()
    arguments = [sys.executable, "-m", "jaxdse", *command.split()]
    subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start


def beside_release() -> pd.DataFrame:
    """Each command twice in each version, in turns: with an empty cache, and with a warm one."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxdse"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "release", filter="data")
        sources = {"release_s": folder / "release", "now_s": ROOT}
        _seconds(SIMULATE, sources["release_s"], folder, folder / "cache")
        for name, command in COMMANDS.items():
            for cache in ("empty", "warm"):
                times = {
                    version: _seconds(command, source, folder, folder / f"{name} {version}")
                    for version, source in sources.items()
                }
                share = times["now_s"] / times["release_s"]
                rows.append({"command": name, "cache": cache} | times | {"share": share})
                print(f"{name}, {cache} cache: {share:.2f} of the release's time", flush=True)
    return pd.DataFrame(rows)
