"""ANDES, run here on the same raw and dyr files."""

import dataclasses
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.peers.comparison import compared, quietly_loaded
from jaxdse.grid import Fault, LoadStep, Trip, simulate

_OUTPUTS = {"efd": "vf", "tm": "tm", "omega": "omega", "delta": "delta"}
# Systems that ANDES ships, each with a fault.
SYSTEMS = {
    "ieee14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr", Fault(9, 0.5, 0.6, 0.1)),
    "wecc_full": ("wecc/wecc.raw", "wecc/wecc_full.dyr", Fault(7, 0.5, 0.6, 0.01)),
}
# A grid's machine, a load, and a 100 MVA inverter plant behind its transformer.
PLANT_RAW = """0, 100, 33, 0, 0, 60
inverter plant

1,'GRID',230,3,1,1,1,1.02,0
2,'LOAD',230,1,1,1,1,1,0
3,'HIGH',230,1,1,1,1,1,0
4,'PLANT',34.5,2,1,1,1,1.02,0
0 /
2,'1',1,1,1,400,60,0,0,0,0,1,1
0 /
0 /
1,'1',330,0,999,-999,1.02,0,600,0,0.25,0,0,1,1,100,999,0,1,1
4,'1',70,0,999,-999,1.02,0,100,0,0.8,0,0,1,1,100,999,0,1,1
0 /
1,2,'1',0.002,0.03,0,0,0,0,0,0,0,0,1,1,0,1,1
2,3,'1',0.005,0.06,0,0,0,0,0,0,0,0,1,1,0,1,1
4,3,'1',0.002,0.08,0,0,0,0,0,0,0,0,1,1,0,1,1
0 /
0 /
Q
"""
GRID_DYR = """1 'GENROU' 1 8 .03 .4 .05 5 0 1.8 1.7 .3 .55 .25 .2 0 0 /
1 'SEXS' 1 .2 10 100 .05 -5 5 /
1 'TGOV1' 1 .05 .5 1 0 2 7 0 /
"""
_CONVERTER = "4 'REGCA1' 1 {} .02 3 .9 .4 1.22 1.2 .8 .3 -1.3 .02 .7 99 -99 .7 /\n"
_LOOPS = ".05 .6 -.6 1.2 .8 .5 2 2 20"
_ORDERS = ".02 99 -99 1 0 1.1 .05"
_CURVES = ".1 .9 .4 1 .7 1.1 1.2 1.15 .1 .4 .5 .7 .8 1.05 1.2 1.1"
PLANT_CONTROL = (
    "4 'REPCA1' 1 3 4 3 '1' 0 {} 1 .05 1 2 0 .1 0 0 0 .05 .1 -.1 0 0 .6 -.6 .4 1.2 .1 "
    "-.0003 .0003 1 -1 1 -1 .1 20 20 /\n"
)
# Reactive priority for the solar plant, active for the second, and the wind plant's timers.
_DIP = ".9 1.2 .02 -.05 .05 2 1 -1 0"
_SOLAR = f"4 'REECB1' 1 0 0 0 0 0 {_DIP} {_LOOPS} {_ORDERS} /\n" + PLANT_CONTROL.format(1)
_WIND = f"4 'REECA1' 1 0 0 1 0 0 0 {_DIP} .15 .3 0 {_LOOPS} 0 {_ORDERS} {_CURVES} /\n"
PLANTS = {
    "REECB1": _SOLAR,
    "REECB1 with LVPL": _SOLAR,
    "REECB1 with P first": f"4 'REECB1' 1 0 1 0 0 1 {_DIP} {_LOOPS} {_ORDERS} /\n",
    "REECA1": _WIND + PLANT_CONTROL.format(0),
}
DIP = Fault(2, 0.5, 0.7, 0.042)
SHORTAGE = LoadStep(2, 50, 1.5)


def andes_cases():
    return Path(find_spec("andes").origin).parent / "cases"


def prepared(raw, dyr, events, duration, step=None):
    """ANDES's system after its power flow, with these faults and steps of load and no others."""
    import andes

    andes.config_logger(stream_level=50)
    peer = andes.load(str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True)
    peer.Toggle.u.v = [0] * peer.Toggle.n
    for event in events:
        if isinstance(event, Fault):
            peer.add(
                "Fault",
                {"bus": event.bus, "tf": event.start, "tc": event.end, "xf": event.reactance},
            )
        else:
            kv = peer.Bus.Vn.v[peer.Bus.idx2uid(event.bus)]
            shunt = peer.add("Shunt", {"bus": event.bus, "Vn": kv, "g": event.p / 100, "u": 0})
            peer.add("Toggle", {"model": "Shunt", "dev": shunt, "t": event.start})
    peer.setup()
    peer.PFlow.run()
    peer.TDS.config.tf, peer.TDS.config.no_tqdm, peer.TDS.config.criteria = duration, 1, 0
    if step is not None:
        peer.TDS.config.tstep = step
    return peer


def series(peer, variable):
    return np.asarray(peer.dae.ts.x if variable.v_code == "x" else peer.dae.ts.y)[:, variable.a]


def at_the_peers_voltages(case, peer):
    """ANDES solves a raw file anew without reactive limits, where we keep the file's solution."""
    voltage = dict(zip(peer.Bus.idx.v, peer.Bus.v.v, strict=True))
    buses = tuple(dataclasses.replace(bus, v=float(voltage[bus.number])) for bus in case.buses)
    return dataclasses.replace(case, buses=buses)


def _instants(events):
    return [time for event in events for time in (event.start, event.end)]


def against_stored_andes(data, convention="andes"):
    """Generator 1 of Kundur's system, through a fault and a trip."""
    folder = andes_cases() / "kundur"
    case = quietly_loaded(folder / "kundur.raw", folder / "kundur_full.dyr", convention=convention)
    table = pd.read_csv(data / "generator" / "kundur_g1_truth.csv")
    time = table.pop("time").to_numpy()
    table["delta"] = np.degrees(table["delta"])
    events = [Fault(7, 1.004, 1.104, reactance=0.01), Trip(8, 9, 2.004, circuit="2")]
    run = simulate(case, events, duration=time[-1])
    return list(compared("Kundur", case, run, time, dict(table.add_suffix("_1").items()), []))


def against_andes_system(name, duration=3.0, step=1 / 120):
    """Every machine's angle, speed, torque and field voltage."""
    raw, dyr, fault = SYSTEMS[name]
    raw, dyr = andes_cases() / raw, andes_cases() / dyr
    peer = prepared(raw, dyr, [fault], duration, step)
    case = at_the_peers_voltages(quietly_loaded(raw, dyr, convention="andes"), peer)
    assert peer.TDS.run()
    theirs = {}
    for quantity, variable in _OUTPUTS.items():
        values = series(peer, getattr(peer.GENROU, variable))
        values = np.degrees(values) if quantity == "delta" else values
        values = values * case.mva / peer.GENROU.Sn.v if quantity == "tm" else values
        theirs |= {
            f"{quantity}_{bus}": x for bus, x in zip(peer.GENROU.bus.v, values.T, strict=True)
        }
    run = simulate(case, [fault], duration=duration, rate=300, step=None)
    return list(compared(name, case, run, peer.dae.ts.t, theirs, _instants([fault]), 5e-3))


def plant_files(folder, name):
    raw, dyr = folder / "plant.raw", folder / "plant.dyr"
    raw.write_text(PLANT_RAW)
    dyr.write_text(GRID_DYR + _CONVERTER.format(int(name.endswith("LVPL"))) + PLANTS[name])
    return raw, dyr


def against_andes_plant(name, convention="andes", duration=3.0, step=2e-3):
    """An inverter plant through a dip to 0.5 pu, and then a fall of frequency."""
    with tempfile.TemporaryDirectory() as folder:
        raw, dyr = plant_files(Path(folder), name)
        peer = prepared(raw, dyr, [DIP, SHORTAGE], duration, step)
        case = quietly_loaded(raw, dyr, convention=convention)
    # ANDES's step is a conductance, which draws its MW at 1 pu.
    first_v = peer.Bus.v.v[peer.Bus.idx2uid(SHORTAGE.bus)]
    events = [DIP, LoadStep(SHORTAGE.bus, SHORTAGE.p * first_v**2, SHORTAGE.start)]
    assert peer.TDS.run()
    converter = peer.REGCA1
    variables = {"p_4": converter.Pe, "q_4": converter.Qe, "v_4": converter.v}
    theirs = {key: series(peer, variable)[:, 0] for key, variable in variables.items()}
    run = simulate(case, events, duration=duration, rate=1000)
    return list(compared(name, case, run, peer.dae.ts.t, theirs, _instants(events), 2.5 * step))
