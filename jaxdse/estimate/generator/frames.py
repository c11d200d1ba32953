"""A generator's record made ready for its filter: gaps bridged, noise measured, cut to size."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdse._errors import InputError
from jaxdse.io.records.generator import GeneratorRecord
from jaxdse.models.terminal import Terminal

# Windows come in few lengths, so that code compiled for one record serves the next.
SIZES = (320, 640, 1280, 2560)
MAX_FRAMES = 2_000_000
MIN_FRAMES = 10
MIN_RATE = 10.0  # frames/s
LONG_GAP = 0.5  # s, after which the filter starts afresh
_NOISE_FLOOR = 1e-4  # pu and rad: the model's own steps are no more exact
_SPEED_FLOOR = 1e-6
DEAD = 0.01  # pu of voltage, below which the power tells nothing of the current
_MOST_WINDOWS = 4


class PmuNoise(NamedTuple):
    """Deviations in pu and rad. Half of the current's variance is taken to grow with it."""

    voltage: Float[np.ndarray, ""]
    angle: Float[np.ndarray, ""]
    current: Float[np.ndarray, ""]
    typical_current: Float[np.ndarray, ""]
    speed: Float[np.ndarray, ""] | None


class Window(eqx.Module):
    """Frames of which the first `count` are real. No time passes in the rest."""

    terminal: Terminal
    count: Float[np.ndarray, ""]

    def samples(self) -> tuple[Float[Array, "T m"], dict[str, Array]]:
        u = self.terminal.inputs()
        u["dt"] *= np.arange(len(u["dt"])) < self.count
        speed = () if self.terminal.speed is None else ("speed",)
        return self.terminal.readings(("active", "reactive", *speed)), u


@dataclasses.dataclass(frozen=True)
class Frames:
    """The record from its first complete frame to its last, in `stretches` between long gaps."""

    time: Float[np.ndarray, " T"]
    rate: float
    signals: dict[str, Float[np.ndarray, " T"]]
    stretches: list[tuple[int, int]]
    noise: PmuNoise

    @property
    def size(self) -> int:
        longest = max(stop - start for start, stop in self.stretches)
        return next((size for size in SIZES if size >= longest), SIZES[-1])

    def window(self, start: int, stop: int, size: int) -> Window:
        def padded(name: str, x: np.ndarray) -> np.ndarray:
            filler = x[stop - 1] if name in ("v", "angle", "doubt") else np.nan
            return np.append(x[start:stop], np.full(size - (stop - start), filler))

        signals: dict[str, Any] = {name: padded(name, x) for name, x in self.signals.items()}
        return Window(Terminal(rate=self.rate, **signals), np.asarray(stop - start, float))

    def liveliest(self) -> list[tuple[int, int]]:
        """Where the few windows in which most happens start and stop, the liveliest first."""
        power, spans = np.stack([self.signals["p"], self.signals["q"]]), {}
        for start, stop in self.stretches:
            for first in range(start, stop, self.size):
                last = min(first + self.size, stop)
                (read,) = np.nonzero(~np.isnan(power[:, first:last]).any(axis=0))
                if len(read):
                    moves = power[:, first + read].var(axis=1).sum() * len(read)
                    spans[first + int(read[0]), first + int(read[-1]) + 1] = moves
        ranked = sorted(spans, key=spans.__getitem__, reverse=True)[:_MOST_WINDOWS]
        return [span for span in ranked if spans[span] >= spans[ranked[0]] / 10]


def usable_frames(record: GeneratorRecord, source: str | Path) -> Int[np.ndarray, " read"]:
    complete = np.isfinite(record.v + record.angle + record.p + record.q)
    (read,) = np.nonzero(complete & (record.v > DEAD))
    if len(read) < MIN_FRAMES:
        raise InputError(
            f"{source}: {len(read)} frames have a voltage and a power, and {MIN_FRAMES} are needed."
        )
    if len(record.time) > MAX_FRAMES:
        raise InputError(
            f"{source}: {len(record.time):,} frames are more than the limit of {MAX_FRAMES:,}. "
            "Split the record."
        )
    if record.rate < MIN_RATE:
        raise InputError(
            f"{source}: {record.rate:g} frames/s cannot follow a rotor's swings. At least "
            f"{MIN_RATE:g} are needed."
        )
    return read


def frames_of(record: GeneratorRecord, source: str | Path) -> Frames:
    read, has_voltage = usable_frames(record, source), np.isfinite(record.v + record.angle)
    kept = slice(read[0], read[-1] + 1)
    usable = np.isin(np.arange(len(record.time)), read)
    signals = bridged(record.v[kept], record.angle[kept], has_voltage[kept], record.rate)
    signals |= {name: np.where(usable, getattr(record, name), np.nan)[kept] for name in "pq"}
    if record.speed is not None and np.isfinite(record.speed).any():
        signals["speed"] = record.speed[kept]
    restarts = read[1:][np.diff(read) - 1 > LONG_GAP * record.rate] - read[0]
    edges = [0, *restarts.tolist(), len(signals["v"])]
    stretches = list(itertools.pairwise(edges))
    return Frames(record.time[kept], record.rate, signals, stretches, _noise(signals))


def bridged(
    v: np.ndarray, angle: np.ndarray, known: Bool[np.ndarray, " T"], rate: float
) -> dict[str, np.ndarray]:
    """Straight lines across the gaps, and the doubt that each filled frame deserves."""
    frames, (read,) = np.arange(len(v)), np.nonzero(known)
    v, angle = (np.interp(frames, read, x[read]) for x in (v, angle))
    seconds = np.minimum(np.diff(read) / rate, 1)
    # A smooth swing leaves a chord by the square of its length. A switching shows in the ends.
    miss = np.minimum(seconds**2 / 2, 0.1) + np.abs(np.diff(v[read])) / 2
    # The model's errors are independent, so each must be larger to add up to a lasting one.
    doubt = np.append(np.repeat(miss * np.sqrt(seconds * rate), np.diff(read)), 0)
    return {"v": v, "angle": angle, "doubt": np.where(known, 0, doubt)}


def _noise(signals: dict[str, np.ndarray]) -> PmuNoise:
    read = np.where(signals["doubt"] == 0, 1, np.nan)
    v, angle = signals["v"] * read, signals["angle"] * read
    with np.errstate(invalid="ignore"):
        current = (signals["p"] - 1j * signals["q"]) / v * np.exp(1j * angle)
    return PmuNoise(
        _scatter(v),
        _scatter(angle),
        _scatter(np.stack([current.real, current.imag])),
        np.asarray(max(np.nanmedian(np.abs(current)), 0.2)),
        _scatter(signals["speed"], _SPEED_FLOOR) if "speed" in signals else None,
    )


def _scatter(x: Float[np.ndarray, "*k T"], floor: float = _NOISE_FLOOR) -> Float[np.ndarray, ""]:
    """The deviation of white noise on a smooth signal, from its third differences."""
    steps = np.abs(np.diff(x, 3))
    steps = steps[np.isfinite(steps)]
    found = np.median(steps) / 0.6745 / 20**0.5 if len(steps) > 5 else 10 * floor
    return np.asarray(max(found, floor))
