"""Plants with clean records that other simulators made."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.peers import andes_runs, psse
from experiments.peers.comparison import quietly_loaded
from jaxdse.grid import Fault, LoadStep, Plant
from tests.generator_records import measured
from tests.plant_records import beyond, record_of


def multigen(data, label="102_WG"):
    """A unit of PSS/E's MultiGen runs. It shares its transformer, so it is given one of its own."""
    records, frames, transformer = [], np.arange(1201) / 60, (0.0, 0.12)
    for name in ("MultiGen unit trip", "MultiGen line trip"):
        case, time, series = psse.stored(data, name, {"angle_102": 49})
        series["angle_102"] = np.unwrap(np.radians(series["angle_102"]))
        keys = "bus_102", "angle_102", f"p_{label}", f"q_{label}"
        signals = (np.interp(frames - 0.0101, time, series[key]) for key in keys)
        records.append(beyond(measured(*signals, 60.0, noise=0), transformer))
    return Plant(case.unit(label), transformer), records


def inverter(name="REECB1"):
    """ANDES's run of an inverter plant, through a dip to 0.5 pu and then a fall of frequency."""
    events = [Fault(2, 1.505, 1.705, 0.042), LoadStep(2, 50, 4.01)]
    with tempfile.TemporaryDirectory() as folder:
        raw, dyr = andes_runs.plant_files(Path(folder), name)
        peer = andes_runs.prepared(raw, dyr, events, duration=12.0, step=1 / 240)
        case = quietly_loaded(raw, dyr, convention="andes")
    assert peer.TDS.run()
    v, angle = (andes_runs.series(peer, x) for x in (peer.Bus.v, peer.Bus.a))
    frames, voltages = np.arange(721) / 60, v * np.exp(1j * angle)
    far, near = (np.interp(frames, peer.dae.ts.t, voltages[:, k]) for k in (2, 3))
    transformer = 0.002, 0.08
    current = (near - far) / complex(*transformer)
    return Plant(case.unit(4), transformer), [record_of(far, current, 60.0)]
