"""Plants and their records, for the tests and the experiments."""

import dataclasses
from pathlib import Path

import numpy as np
from scipy.signal import convolve

from jaxdse import InputError
from jaxdse.grid import Plant, simulate
from jaxdse.io import load_plant, read_generator_record
from tests.generator_records import cut, measured

KUNDUR_DYR = Path(__file__).parent / "samples" / "kundur_1.dyr"
KUNDUR_EVENTS = ("fault", "line_trip", "load_trip")
_TRANSFORMER = 0.003, 0.12
PMU_SAMPLES = 960  # a second


def kundur():
    reading = {"mva": 900, "frequency": 60, "convention": "andes"}
    return load_plant(KUNDUR_DYR, transformer=(0.009, 0.108), **reading)


def kundur_record(data, name):
    return read_generator_record(data / "plant" / f"{name}.csv", mva=900, kv=None)


def scaled(plant, factors):
    values = plant.values()
    return plant.replace({name: values[name] * factor for name, factor in factors.items()})


def is_possible(plant):
    try:
        plant.check("")
    except InputError:
        return False
    return True


def record_of(voltage, current, rate):
    power = voltage * current.conj()
    return measured(abs(voltage), np.angle(voltage), power.real, power.imag, rate, noise=0)


def phasors(record):
    voltage = record.v * np.exp(1j * record.angle)
    return voltage, ((record.p + 1j * record.q) / voltage).conj()


def noisy(record, seed, rate=30.0):
    """With errors of 0.1 % and 1 mrad in both phasors."""
    signals = record.v, record.angle, record.p, record.q
    stride = round(record.rate / rate)
    return measured(*(x[::stride] for x in signals), rate, seed=seed)


def beyond(record, transformer):
    voltage, current = phasors(record)
    return record_of(voltage - complex(*transformer) * current, current, record.rate)


def simulated(case, label, events, rate=60.0, duration=10.0):
    """The unit behind a transformer, and its clean record of each list of events."""
    records = []
    for event in events:
        run = simulate(case, event, duration=duration, rate=rate)
        signals = (np.asarray(run[f"{name}_{label}"]) for name in ("v", "theta", "p", "q"))
        records.append(beyond(measured(*signals, rate, noise=0), _TRANSFORMER))
    return Plant(case.unit(label), _TRANSFORMER), records


def through_p_class(record, seed, rate=30.0, scale=2e-3, delay=0):
    """As the reference P-class PMU of IEEE C37.118.1 reports it, with errors of scale and phase.

    That PMU weighs two cycles with a triangle. `record` has its 960 samples a second, and `delay`
    is in those.
    """
    weights = 1 - np.abs(np.arange(-15, 16)) / 16
    errors = 1 + scale * np.random.default_rng(seed).choice([-1, 1], 3)
    voltage, current = (
        convolve(np.pad(x, (15 + delay, 15), "edge"), weights / weights.sum(), "valid")[: len(x)]
        for x in phasors(record)
    )
    turn = np.exp(1j * (errors[2] - 1))
    return noisy(
        record_of(errors[0] * voltage, errors[1] * turn * current, record.rate), seed, rate
    )


def with_frequency_alone(record, seed):
    """With no angle, but the frequency over two cycles, which has 1 mHz of noise."""
    frames = noisy(record, seed)
    later, sooner = (np.interp(frames.time + k / 60, record.time, record.angle) for k in (1, -1))
    noise = 1e-3 * np.random.default_rng(seed).standard_normal(len(later))
    frequency = 60 + (later - sooner) * 30 / (2 * np.pi) + noise
    return dataclasses.replace(frames, angle=np.nan * frames.angle, frequency=frequency)


def with_gaps(record, seed):
    """After the first second, a twentieth of the frames is lost, and half a second at 5 s."""
    frames = noisy(record, seed)
    is_lost = (np.random.default_rng(seed).random(len(frames.time)) < 0.05) & (frames.time > 1.3)
    return cut(frames, lost=is_lost | (abs(frames.time - 5) < 0.25))


FIELD_FAULTS = {
    "P-class PMU": through_p_class,
    "the same, 40 ms late": lambda record, seed: through_p_class(record, seed, delay=38),
    "gaps": with_gaps,
    "frequency alone": with_frequency_alone,
}
