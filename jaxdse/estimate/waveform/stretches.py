"""The slow stretches of a waveform record whose samples show no wave."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxdse.io.records.waveform import WaveformRecord

_SLOWER = 1.5  # than the record's fast rate
_FAINT = 0.05  # of the largest usual value


def is_lone(intervals: Float[np.ndarray, " T"], frequency: float) -> Bool[np.ndarray, " T"]:
    """The samples that are so far from any other that they would alias."""
    is_far = intervals > 0.45 / frequency
    return is_far & np.append(is_far[1:], True)


def is_envelope(record: WaveformRecord, frequency: float) -> Bool[np.ndarray, " T"]:
    """The samples that hold magnitudes, as some recorders write while they sample slowly.

    All channels then keep one sign for over a cycle, although elsewhere they change it.
    """
    found, steps = np.zeros(len(record.time), bool), np.diff(record.time)
    fast_step = np.partition(steps, min(10, len(steps) - 1))[:11].max()
    is_long = steps > _SLOWER * fast_step
    is_slow = np.append(is_long, False) | np.append(False, is_long)
    if is_slow.all() or not (is_long[1:] & is_long[:-1]).any():
        return found
    channels = -np.diff(record.voltages, axis=1) if record.line_to_line else record.voltages
    least, most = np.fmin.reduce(channels, axis=1), np.fmax.reduce(channels, axis=1)
    faint = _FAINT * np.quantile(np.nan_to_num(np.fmax(most, -least))[~is_slow], 0.99)
    # A recorder with a negative multiplier writes negative magnitudes.
    for low, high in ((least, most), (-most, -least)):
        changes_sign = low < -faint
        if not changes_sign[~is_slow].any():
            continue
        for (rows,) in ndimage.find_objects(ndimage.label(is_slow & ~changes_sign)[0]):
            is_lasting = np.ptp(record.time[rows]) * frequency > 1 and rows.stop - rows.start > 2
            found[rows] |= is_lasting and (high[rows] > faint).sum() > 2
    return found
