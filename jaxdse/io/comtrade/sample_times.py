"""The times of a COMTRADE record's samples.

The stated rates are precise, so they give the steps. The stamps add what only they can show:
pauses, and how long the step at a change of rate is.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxdse._errors import InputError
from jaxdse.io.comtrade.cfg import Recording

_COUNTER_BITS = (15, 16, 24, 31, 32)

Samples = Float[np.ndarray, " samples"]
Steps = Float[np.ndarray, " samples-1"]


def sample_times(
    recording: Recording,
    numbers: Samples,
    stamps: Samples,
    rates: Float[np.ndarray, " segments"],
    ends: Float[np.ndarray, " segments"],
    notes: list[str],
) -> Samples:
    """Seconds from the first sample. Each rate holds up to its sample in `ends`."""
    tick = recording.cfg.time_base * recording.cfg.timemult
    used = np.diff(ends, prepend=0) > 0
    if used.any():
        rates, ends = rates[used], ends[used]
    if not rates.all():
        notes.append("time: from the samples' stamps, since no rate is stated.")
        return _from_stamps(recording, stamps) * tick
    index = _positions(numbers, stamps, ends[-1])
    # By the standard, a sample comes one period of its own rate after the sample before it.
    knots = np.concatenate([[0], ends[:-1] - 1])
    starts = np.concatenate([[0], np.cumsum(np.diff(knots) / rates[:-1])])
    segment = np.searchsorted(knots[1:], index)
    time = starts[segment] + (index - knots[segment]) / rates[segment]
    low, high = rates.min(), rates.max()
    notes.append(f"time: {low:.8g}{f' to {high:.8g}' * bool(high > low)} samples a second.")
    steps = np.diff(time)
    stamped = _stamp_steps(stamps, steps / tick) * tick
    time[1:] += np.cumsum(_delays(steps, stamped, 1 / rates[segment], tick, notes))
    return time


def _from_stamps(recording: Recording, stamps: Samples) -> Samples:
    steps = np.diff(stamps)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    steps = _stamp_steps(stamps, np.full(len(steps), usual))
    if not (rising := (steps > 0) & np.isfinite(steps)).all():
        raise InputError(
            f"{recording.dat}: no sampling rate is stated, and the time stamp of sample "
            f"{rising.argmin() + 2} is missing or no later than the one before."
        )
    return np.concatenate([[0.0], np.cumsum(steps)])


def _positions(numbers: Samples, stamps: Samples, declared: float) -> Samples:
    """Sample numbers show rows that were dropped, unless they are no proper count."""
    steps = np.diff(numbers)
    are_declared = numbers[-1] - numbers[0] < max(declared, len(numbers))
    are_the_only_clock = np.median(steps) == 1 and not (np.diff(stamps) > 0).any()
    if (steps >= 1).all() and (are_declared or are_the_only_clock):
        return numbers - numbers[0]
    return np.arange(len(numbers), dtype=float)


def _stamp_steps(stamps: Samples, expected: Steps) -> Steps:
    """The ticks from each stamp to the next, also where their counter runs over."""
    steps = np.diff(stamps)
    if not (falls := steps < 0).any():
        return steps
    span = np.nanmax(stamps) - np.nanmin(stamps)
    for size in (2.0**bits for bits in _COUNTER_BITS if span < 2**bits):
        fits = np.abs(steps + size - expected)[falls] <= 0.1 * expected[falls] + 1
        if 2 * fits.sum() >= len(fits):
            return steps + size * np.ceil((expected / 2 - steps) / size)
    # No burst is half an hour long, so such a fall is a pause in which the counter ran over.
    return np.where(steps < -(2**31), steps + 2**32, steps)


def _delays(steps: Steps, stamped: Steps, periods: Samples, tick: float, notes: list[str]) -> Steps:
    """How much longer each step is than the rates say."""
    excess = stamped - steps
    is_change = np.diff(periods) != 0
    rounding = _rounding(steps, stamped, ~is_change, tick)
    if rounding is None:
        return np.zeros_like(steps)
    is_back = np.where(is_change, stamped < -rounding, excess < -0.5 * steps - rounding)
    if is_back.any():
        notes.append(
            f"The stamps jump back at sample {is_back.argmax() + 2}, so only the rate was used. "
            "The record may be several bursts joined together."
        )
        return np.zeros_like(steps)
    # Recorders take the step at a change at the new rate, at the old one, or at neither.
    at_old_rate = -np.diff(periods)
    slack = 0.1 * np.minimum(periods[:-1], periods[1:]) + rounding
    is_off = is_change & (np.abs(excess) > slack) & (stamped > 0)
    is_old = is_off & (np.abs(excess - at_old_rate) <= slack)
    is_pause = excess > 0.5 * steps + np.maximum(at_old_rate, 0) + rounding
    if is_old.any():
        notes.append(f"Changes of rate whose step is at the old rate: {is_old.sum()}.")
    if is_pause.any():
        total = excess[is_pause].sum()
        notes.append(f"Pauses shown by the stamps: {is_pause.sum()}, {total:.6g} s.")
    return np.select([is_old, is_off | is_pause], [at_old_rate, excess], 0.0)


def _rounding(
    steps: Steps, stamped: Steps, is_plain: Bool[np.ndarray, " samples-1"], tick: float
) -> float | None:
    """The seconds by which a stamp may be off. None if they are missing or in another unit."""
    steps, stamped = steps[is_plain], stamped[is_plain]
    ticks = np.rint(stamped[(stamped > 0) & (stamped < 2**53 * tick)] / tick).astype(np.int64)
    if not len(ticks):
        return None
    for rounding in (0.0, tick * np.gcd.reduce(ticks)):
        agree = np.abs(stamped - steps) < 0.1 * steps + rounding
        if agree.mean() >= 0.9 and abs(stamped[agree].sum() / steps[agree].sum() - 1) < 0.1:
            return rounding
    return None
