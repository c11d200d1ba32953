"""The counts that mark a missing value in a COMTRADE record.

    revision    ASCII       binary                  binary32    float32
    1991        999999      FFFF, which is -1
    1999        99999       8000
    2013        blank       8000                    80000000    the largest float, or NaN

Some marks are ordinary counts too, and recorders borrow the marks of other revisions. The
neighbouring samples then decide.
"""

import numpy as np
import scipy  # which loads ndimage only when it is needed
from jaxtyping import Bool, Float

from jaxdse.io.comtrade.cfg import Recording

_LOWEST = {"BINARY": -(2**15), "BINARY32": -(2**31)}
_LARGEST_FLOAT = 3.4e38
_NEIGHBOURS = 8  # on each side of a run

Counts = Float[np.ndarray, " samples"]


def is_marked(recording: Recording, channel: int, counts: Counts) -> Bool[np.ndarray, " samples"]:
    """Which of an analog channel's counts stand for a missing value."""
    form, declared = recording.cfg.ft, recording.cfg.analog_channels[channel]
    is_1991 = recording.revision < "1999"
    sure: list[float] = [_LOWEST[form]] if form in _LOWEST else []
    doubtful = [-1] if form == "BINARY" and is_1991 else []
    if form == "ASCII":
        own = 999999 if is_1991 else 99999 if recording.revision < "2013" else None
        for mark in (99999, 999999, *_LOWEST.values()):
            if mark == own and mark >= declared.cmax:
                sure.append(mark)
            elif mark == own or not declared.cmin <= mark <= declared.cmax:
                doubtful.append(mark)
    marked = np.isin(counts, sure) | ~(np.abs(counts) < _LARGEST_FLOAT)
    for mark in doubtful:
        if (counts == mark).any():
            marked |= _is_out_of_place(np.where(marked, np.nan, counts), mark)
    return marked


def _is_out_of_place(counts: Counts, mark: float) -> Bool[np.ndarray, " samples"]:
    """Where `mark` stands although the signal neither passes through it nor rests near it."""
    is_mark = counts == mark
    others = np.where(is_mark, np.nan, counts)
    if np.isnan(others).all():
        return is_mark
    padded = np.pad(others, 2, constant_values=np.nan)
    before, after = padded[1:-3], padded[3:-1]
    # In any sinusoid, the sum of a sample's two neighbours is a fixed multiple of it.
    known = np.isfinite(before + others + after)
    middles, sums = others[known], (before + after)[known]
    multiple = middles @ sums / (middles @ middles) if middles.any() else 2.0
    noise = np.median(np.abs(sums - multiple * middles)) if known.any() else 0.0
    tolerance = 3 + 6 * noise + 0.01 * np.nanmax(np.abs(others))

    def continues(first: Counts, second: Counts) -> np.ndarray:
        return np.abs(multiple * first - second - mark) <= tolerance

    passes = np.abs(before + after - multiple * mark) <= tolerance + 0.2 * np.abs(after - before)
    passes |= np.isnan(after) & continues(before, padded[:-4])
    passes |= np.isnan(before) & continues(after, padded[4:])
    distance = scipy.ndimage.maximum_filter1d(
        np.nan_to_num(np.abs(others - mark)), 2 * _NEIGHBOURS + 1
    )
    runs, _ = scipy.ndimage.label(is_mark)
    is_single = np.bincount(runs)[runs] == 1
    jars = is_mark & (distance > tolerance) & ~(is_single & passes)
    return np.isin(runs, runs[jars])
