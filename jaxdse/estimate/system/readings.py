"""A record made ready for an area: the channels that it can use, and how noisy they are."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float

from jaxdse._errors import InputError, listed, notify
from jaxdse.estimate.scatter import NOISE_FLOOR, scatter
from jaxdse.estimate.system.openings import Death, deaths_in
from jaxdse.grid.network.area import Area, cut_off
from jaxdse.grid.network.pmus import SMALL_PHASOR, Channel
from jaxdse.io.records.area import PhasorRecord

_LEAST_RATE, _LEAST_FRAMES = 10, 10
_START, _START_FRAMES = 0.5, 5  # seconds in which the first readings are looked for, and how many
_STRIDE, _COLOURED, _MOST_COLOURED = 3, 1.4, 10.0  # frames, and ratios of scatters


class Start(NamedTuple):
    """The first readings, NaN where there are none, and the frequency's deviation in pu."""

    phasors: Complex[np.ndarray, " channels"]
    noise: Float[np.ndarray, " channels"]
    slip: float


@dataclasses.dataclass(frozen=True)
class Readings:
    """`level` is the deviation of each part of a phasor that has its `typical` size."""

    record: PhasorRecord
    level: Float[np.ndarray, " channels"]
    typical: Float[np.ndarray, " channels"]
    deaths: list[Death]

    @property
    def channels(self) -> list[Channel]:
        return list(self.record.channels)

    @property
    def pmus(self) -> list[int]:
        return sorted({channel.bus for channel in self.channels})

    def y(self, frames: slice = slice(None)) -> Float[np.ndarray, "frames 2*channels"]:
        values = self.record.values[frames]
        return np.hstack([values.real, values.imag])

    def noise(self, frames: slice = slice(None)) -> Float[np.ndarray, "frames channels"]:
        return self.level * np.fmax(np.abs(self.record.values[frames]) / self.typical, 1)

    def start(self, frequency: float) -> Start:
        count = max(round(_START / self.record.dt), _START_FRAMES)
        values, time = self.record.values[:count], self.record.time[:count] - self.record.time[0]
        voltages = values[:, [channel.to is None for channel in self.channels]]
        if not np.isfinite(voltages).any():
            raise InputError(f"{self.record.name}: no voltage is read in its first {_START:g} s.")
        lag = len(values) // 4
        turns = np.angle(voltages[lag:] * voltages[:-lag].conj())
        speed = np.nanmedian(turns) / time[lag] if np.isfinite(turns).any() else 0.0
        steady = values * np.exp(-1j * speed * time)[:, None]
        is_first = np.isfinite(steady).cumsum(axis=0) <= _START_FRAMES
        first = np.where(is_first, steady, complex(np.nan, np.nan))
        real, imaginary = (pd.DataFrame(x).median().to_numpy() for x in (first.real, first.imag))
        return Start(real + 1j * imaginary, self.level, speed / (2 * np.pi * frequency))


def readings_of(record: PhasorRecord, area: Area) -> Readings:
    """Without the channels outside the area, and with NaN where a reading of zero says nothing."""
    if len(record.time) < _LEAST_FRAMES or record.dt > 1.01 / _LEAST_RATE:
        raise InputError(
            f"{record.name}: it has {len(record.time)} frames, {1 / record.dt:.3g} a second. At "
            f"least {_LEAST_FRAMES} are needed, and {_LEAST_RATE} a second to follow the machines."
        )
    record = _inside(record, area)
    values, is_voltage = record.values, np.array([c.to is None for c in record.channels])
    values = np.where(_is_silent(record), complex(np.nan, np.nan), values)
    typical = np.fmax(pd.DataFrame(np.abs(values)).median().to_numpy(), SMALL_PHASOR)
    scatters = np.array([np.hypot(_scatter(x.real), _scatter(x.imag)) / 2**0.5 for x in values.T])
    level = np.maximum(_colouring(np.abs(values[:, is_voltage])) * scatters, NOISE_FLOOR * typical)
    deaths = deaths_in(dataclasses.replace(record, values=values), level, area)
    for death in deaths:
        # Only a branch that leads nowhere else is left in the model, where its zero is a reading.
        if not (death.is_opening and cut_off(area, death.branch).any()):
            values[death.first : death.end, death.channel] = complex(np.nan, np.nan)
    return Readings(dataclasses.replace(record, values=values), level, typical, deaths)


def _scatter(x: Float[np.ndarray, " frames"], stride: int = 1) -> float:
    return scatter(x, stride, floor=NOISE_FLOOR / 10)


def _colouring(magnitudes: Float[np.ndarray, "frames voltages"]) -> float:
    """The factor on the noise that differences show, if a PMU's filter has smoothed it.

    It allows both for the noise that they miss, and for the frames that repeat each other.
    """
    ratio = float(np.median([_scatter(x, _STRIDE) / _scatter(x) for x in magnitudes.T]))
    return min(ratio, _MOST_COLOURED) * 2**0.5 if ratio > _COLOURED else 1.0


def _inside(record: PhasorRecord, area: Area) -> PhasorRecord:
    buses = {None, *area.numbers.tolist()}
    is_inside = np.array([{channel.bus, channel.to} <= buses for channel in record.channels])
    kept = [channel for channel, inside in zip(record.channels, is_inside, strict=True) if inside]
    if not any(channel.to is None for channel in kept):
        raise InputError(f"{record.name}: it holds no voltage of a bus in the area.")
    if outside := [channel for channel in record.channels if channel not in kept]:
        notify(f"{record.name}: left out for lying beyond the area: {listed(outside)}.")
    return dataclasses.replace(record, channels=kept, values=record.values[:, is_inside])


def _is_silent(record: PhasorRecord) -> Bool[np.ndarray, "frames channels"]:
    """Where a PMU sends nothing but exact zeros, as many do for a frame that is lost."""
    buses = np.array([channel.bus for channel in record.channels])
    return ~((np.abs(record.values) > 0) @ (buses[:, None] == buses))
