"""Generator records for the tests and the experiments: noisy, cut, outside, and made by ANDES."""

import dataclasses

import numpy as np
from scipy.io import loadmat

from jaxdse.grid import Subtransient, TorqueStep, bundled, simulate
from jaxdse.io import GeneratorRecord

SIGNALS = ("v", "angle", "p", "q")


def measured(v, angle, p, q, rate=120.0, noise=1e-3, seed=0):
    """A record with errors of `noise` in each phasor's relative magnitude and in its angle."""
    errors = noise * np.random.default_rng(seed).standard_normal((4, len(v)))
    power = (p + 1j * q) * (1 + errors[0]) * (1 + errors[2]) * np.exp(1j * (errors[1] - errors[3]))
    voltage = v * (1 + errors[0]), np.unwrap(angle) + errors[1]
    time = np.arange(len(v)) / rate
    return GeneratorRecord(time, rate, *voltage, power.real, power.imag, None, None, ())


def cut(record, rows=slice(None), lost=slice(0)):
    """Some of a record's frames, with those in `lost` missing."""
    signals = {name: getattr(record, name)[rows].copy() for name in SIGNALS}
    for signal in signals.values():
        signal[lost] = np.nan
    rate = record.rate / (rows.step or 1)
    return dataclasses.replace(record, time=record.time[rows], rate=rate, **signals)


def at_rest(frames=1201, seed=0):
    return measured(*np.outer([1.0, 0.5, 0.8, 0.12], np.ones(frames)), seed=seed)


def torque_step(seed=0):
    """The record and the machine of the study's torque step."""
    case = bundled("nets68")
    run = simulate(case, [TorqueStep(5, 1.0, 2.0, 3.0)], step=None)
    signals = (np.asarray(run[f"{name}_5"]) for name in ("v", "theta", "p", "q"))
    return measured(*signals, seed=seed), case.machines["5"]


def itaipu(data):
    """A fault near a 737 MVA hydro unit (ALSETLab's RaPId), and typical values for such a unit."""
    folder = data / "pmu_generator" / "itaipu"
    imaginary, real = loadmat(folder / "dataIn.mat")["signal_in"].reshape(-1, 2)[:250].T
    p, q = loadmat(folder / "dataMeasuredO.mat")["signal"].reshape(-1, 2)[:250].T / 0.737
    machine = Subtransient(
        mva=737,
        frequency=60,
        H=4,
        Xd=0.95,
        Xq=0.65,
        Xd1=0.3,
        Xq1=0.65,
        Xl=0.12,
        Xd2=0.225,
        Xq2=0.25,
        Td01=8,
        Tq01=1,
        Td02=0.06,
        Tq02=0.1,
    )
    voltage = np.hypot(real, imaginary), np.arctan2(imaginary, real)
    return measured(*voltage, p, q, rate=60.0, noise=0), machine


def saturated(machine, seed=0):
    """Generator 1 of ANDES's Kundur system with S10 = 0.1 and S12 = 0.4, through a fault.

    Returns the record, `machine` with that saturation, and the true quantities.
    """
    import andes

    case = andes.get_case("kundur/kundur_full.xlsx")
    system = andes.load(case, setup=False, no_output=True, default_config=True)
    system.GENROU.S10.v[0], system.GENROU.S12.v[0] = 0.1, 0.4
    system.add("Fault", {"bus": 7, "tf": 1.004, "tc": 1.104, "xf": 0.01})
    system.setup()
    system.PFlow.run()
    system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 6.0, 1 / 240, 1
    system.TDS.run()
    series, unit, time = system.dae.ts, system.GENROU, np.arange(721) / 120

    def track(variable):
        values = series.x if variable.v_code == "x" else series.y
        return np.interp(time, series.t, values[:, variable.a[0]])

    record = measured(
        track(unit.v), track(unit.a), track(unit.Pe) / 9, track(unit.Qe) / 9, seed=seed
    )
    truth = {"delta": track(unit.delta), "omega": track(unit.omega)}
    truth |= {"tm": track(unit.tm) / 9, "efd": track(unit.vf)}
    return record, machine.replace(S10=0.1, S12=0.4), truth
