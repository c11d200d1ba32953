"""Areas with records that other simulators made."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.peers.andes_runs import andes_cases
from jaxdse import grid
from jaxdse.grid import Branch, Bus, Case, Fault, Generator, LoadStep, Trip

RATE = 60
_CONSTANT_POWER, _WANDER = 0.4, 0.01  # of ANDES's loads. The second is per root second.


class Truth(NamedTuple):
    """`delta` and `omega` have a column for each machine, and `voltage` for each bus."""

    time: np.ndarray
    voltage: np.ndarray
    delta: np.ndarray
    omega: np.ndarray
    events: list


def _ieee39():
    import andes

    andes.config_logger(stream_level=50)
    file = andes_cases() / "ieee39" / "ieee39_full.xlsx"
    peer = andes.load(str(file), setup=False, no_output=True, default_config=True)
    peer.Toggle.u.v = [0] * peer.Toggle.n
    # As shipped, the subtransient reactances lie below the leakage, which no machine's can.
    leakage, transient = np.array(peer.GENROU.xl.v), np.array(peer.GENROU.xd1.v)
    for reactance in (peer.GENROU.xd2, peer.GENROU.xq2):
        reactance.v = list(leakage + 0.6 * (transient - leakage))
    return peer


def _rows(model, names, base="vin"):
    """Each device's parameters, by our names. `names` holds OURS or OURS=THEIRS."""
    pairs = [(name.partition("=")[0], name.rpartition("=")[2]) for name in names.split()]
    columns = {ours: getattr(model, theirs) for ours, theirs in pairs}
    table = pd.DataFrame({name: getattr(x, base, x.v) for name, x in columns.items()})
    return table.to_dict("records")


def ieee39_case():
    """ANDES's IEEE 39-bus system, with all its controls."""
    peer = _ieee39()
    peer.setup()
    peer.PFlow.run()
    loads = dict(zip(peer.PQ.bus.v, 100 * (peer.PQ.p0.v + 1j * peer.PQ.q0.v), strict=True))
    shunts = dict(zip(peer.Shunt.bus.v, 100 * peer.Shunt.b.v, strict=True))
    kinds = dict.fromkeys(peer.PV.bus.v, "pv") | dict.fromkeys(peer.Slack.bus.v, "slack")
    powers = {
        bus: 100 * p for x in (peer.PV, peer.Slack) for bus, p in zip(x.bus.v, x.p.v, strict=True)
    }
    buses = []
    for number, kv, v, angle in zip(
        peer.Bus.idx.v, peer.Bus.Vn.v, peer.Bus.v.v, peer.Bus.a.v, strict=True
    ):
        load, kind = loads.get(number, 0j), kinds.get(number, "pq")
        buses.append(
            Bus(
                number,
                kind,
                kv,
                v,
                np.degrees(angle),
                load.real,
                load.imag,
                bs=shunts.get(number, 0.0),
            )
        )
    branches = [
        Branch(**row) for row in _rows(peer.Line, "from_bus=bus1 to_bus=bus2 r x b tap", "v")
    ]

    reactances = "Rs=ra Xl=xl Xd=xd Xq=xq Xd1=xd1 Xq1=xq1 Xd2=xd2 Xq2=xq2"
    units = zip(
        peer.GENROU.bus.v,
        _rows(peer.GENROU, "mva=Sn H=M Td01=Td10 Tq01=Tq10 Td02=Td20 Tq02=Tq20"),
        _rows(peer.GENROU, reactances, "v"),
        _rows(peer.IEEEX1, "TR KA TA TB TC VRMAX VRMIN KE TE KF=KF1 TF=TF1 E1 SE1 E2 SE2"),
        _rows(peer.TGOV1N, "R T1 VMAX VMIN T2 T3"),
        _rows(peer.IEEEST, "MODE A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN"),
        strict=True,
    )
    generators = []
    for bus, own, on_100, exciter, governor, stabiliser in units:
        own |= {name: x * own["mva"] / 100 for name, x in on_100.items()} | {"H": own["H"] / 2}
        devices = grid.Subtransient(frequency=60, **own), grid.DC2A(**exciter)
        devices += grid.TGOV1(**governor), grid.IEEEST(**stabiliser)
        generators.append(Generator(bus, "1", powers[bus], 0.0, *devices))
    return Case("IEEE 39", tuple(buses), tuple(branches), tuple(generators))


def _add(peer, event):
    match event:
        case Fault():
            peer.add(
                "Fault",
                {"bus": event.bus, "tf": event.start, "tc": event.end, "xf": event.reactance},
            )
        case Trip():
            ends = [set(pair) for pair in zip(peer.Line.bus1.v, peer.Line.bus2.v, strict=True)]
            line = peer.Line.idx.v[ends.index({event.from_bus, event.to_bus})]
            peer.add("Toggle", {"model": "Line", "dev": line, "t": event.start})
        case LoadStep():
            kv = peer.Bus.Vn.v[peer.Bus.idx2uid(event.bus)]
            shunt = peer.add("Shunt", {"bus": event.bus, "Vn": kv, "g": event.p / 100, "u": 0})
            peer.add("Toggle", {"model": "Shunt", "dev": shunt, "t": event.start})


def ieee39_run(events, seed, duration=12.0):
    """By ANDES, with loads that are partly of constant power, and that wander."""
    peer = _ieee39()
    for event in events:
        _add(peer, event)
    peer.setup()
    loads = peer.PQ
    loads.config.p2p = loads.config.q2q = _CONSTANT_POWER
    loads.config.p2z = loads.config.q2z = 1 - _CONSTANT_POWER
    peer.PFlow.run()
    config = peer.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = duration, 1 / (2 * RATE), 1, 0
    peer.TDS.init()

    time = np.arange(round(duration * RATE) + 1) / RATE
    steps = np.random.default_rng(seed).standard_normal((len(time), 2, loads.n))
    active, reactive = np.moveaxis(1 + _WANDER / RATE**0.5 * steps.cumsum(axis=0), 1, 0)
    parts = [(loads.Ppf, active), (loads.Req, active), (loads.Qpf, reactive), (loads.Xeq, reactive)]
    first = [part.v.copy() for part, _ in parts]

    def wander(t, system):
        for (part, factors), value in zip(parts, first, strict=True):
            part.v[:] = value * factors[min(int(t * RATE), len(time) - 1)]

    peer.TDS.callpert = wander
    assert peer.TDS.run(), events

    def at_frames(values):
        return np.column_stack([np.interp(time, peer.dae.ts.t, x) for x in values.T])

    x, y = np.asarray(peer.dae.ts.x), np.asarray(peer.dae.ts.y)
    voltage = y[:, peer.Bus.v.a] * np.exp(1j * y[:, peer.Bus.a.a])
    tracks = voltage, x[:, peer.GENROU.delta.a], x[:, peer.GENROU.omega.a]
    return Truth(time, *map(at_frames, tracks), events)


# The area of PowerDynamicEstimator's standard scenario (Katanic, Lygeros and Hug, 2024).
_LOADS = {
    16: (329, 32.3),
    19: (0, 0),
    20: (680, 103),
    21: (274, 115),
    22: (0, 0),
    23: (247.5, 84.6),
    24: (308.6, -92.2),
}
_BRANCHES = """16 19 .0016 .0195 .304 1;  16 21 .0008 .0135 .2548 1;  16 24 .0003 .0059 .068 1;
    21 22 .0008 .014 .2565 1;  22 23 .0006 .0096 .1846 1;  23 24 .0022 .035 .361 1;
    36 23 .0005 .0272 0 1;  34 20 .0009 .018 0 .991;  33 19 .0007 .0142 0 .934;
    35 22 0 .0143 0 .976;  19 20 .0007 .0138 0 1.06"""
_UNITS = {  # MW, V, KF, and the machine on 100 MVA
    33: (560, 1.0, 0.08, 28.6, 0.0436, 0.166, 0.262, 0.258, 5.69, 1.5),
    34: (380, 1.01, 0.03, 26.0, 0.132, 0.166, 0.67, 0.62, 5.4, 0.44),
    35: (580, 1.03, 0.0754, 34.8, 0.05, 0.0814, 0.254, 0.241, 7.3, 0.4),
    36: (490, 1.055, 0.03, 26.4, 0.049, 0.186, 0.295, 0.292, 5.66, 1.5),
}


def pde_case():
    """With two-axis machines, as in the peer's estimator. Bus 16 leads to the rest of the grid."""
    buses = [Bus(number, pd=p, qd=q) for number, (p, q) in _LOADS.items()]
    buses[0] = dataclasses.replace(buses[0], type="slack", v=1.03)
    buses += [Bus(number, "pv", v=unit[1]) for number, unit in _UNITS.items()]
    rows = [row.split() for row in _BRANCHES.split(";")]
    branches = [Branch(int(a), int(b), "1", *map(float, values)) for a, b, *values in rows]
    generators = []
    for bus, (p, _, KF, *values) in _UNITS.items():
        names = "H", "Xd1", "Xq1", "Xd", "Xq", "Td01", "Tq01"
        machine = grid.TwoAxis(mva=100, frequency=50, **dict(zip(names, values, strict=True)))
        exciter = grid.DC1A(KA=20, TA=0.2, KF=KF, TF=0.35, KE=1, TE=0.314, VRMAX=99, VRMIN=-99)
        governor = grid.TGOV1(R=0.05, T1=0.2, T2=0, T3=0.4, VMAX=99, VMIN=-99)
        generators.append(Generator(bus, "1", p, 0.0, machine, exciter, governor))
    return Case("PDE's area", tuple(buses), tuple(branches), tuple(generators), frequency=50)


def pde_tracks(data, name):
    """The stored "truth", or the peer's "estimates"."""
    table, case = pd.read_csv(data / "reference" / "pde" / f"{name}.csv"), pde_case()
    voltage = [table[f"vre_{bus.number}"] + 1j * table[f"vim_{bus.number}"] for bus in case.buses]
    delta, slip = (table[[f"{x}_{bus}" for bus in _UNITS]].to_numpy() for x in ("delta", "omega"))
    return Truth(table["time"].to_numpy(), np.array(voltage).T, delta, 1 + slip, [])
