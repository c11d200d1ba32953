"""A COMTRADE record's samples (IEEE C37.111), in float64.

The `comtrade` package holds every channel and loops over samples in Python. Here only the chosen
channels are kept, a block at a time.
"""

import io
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdse._errors import InputError, notify
from jaxdse.io.records import limits
from jaxdse.io.records.blocks import BLOCK, parse_block, text_blocks
from jaxdse.io.records.cells import is_missing
from jaxdse.io.records.cfg import Recording
from jaxdse.io.records.source import open_bytes
from jaxdse.io.text import detect_encoding

_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_STAMP = 2**32 - 1

# Each row: the sample's number, its stamp, then the chosen channels' counts. NaN is missing.
Block = Float[np.ndarray, "samples fields"]


def read_samples(
    recording: Recording, channels: Sequence[int], notes: list[str]
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, "samples channels"]]:
    """Seconds from the first sample, and a · count + b for each of the analog `channels`."""
    cfg, path = recording.cfg, recording.dat
    blocks, count = [np.empty((0, 2 + len(channels)))], 0
    for block in (_text if cfg.ft == "ASCII" else _binary)(recording, channels):
        count += len(block)
        limits.check_count(path, count, limits.ROWS, "samples")
        blocks.append(block)
    rows = np.concatenate(blocks)
    del blocks
    rates, ends = np.array(cfg.sample_rates).T
    if (np.diff(ends) < 0).any() or (len(ends) > 1 and ends.sum() == count):
        ends = np.cumsum(ends)  # some recorders count each rate's samples apart
    rows = _declared(recording, rows, int(ends[-1]))
    time = _time(recording, rows[:, 0], rows[:, 1], rates, ends, notes)
    values = rows[:, 2:] * [cfg.analog_channels[k].a for k in channels]
    values += [cfg.analog_channels[k].b for k in channels]
    return time, values


def _declared(recording: Recording, rows: Block, declared: int) -> Block:
    # A recorder that reserves its file leaves rows of zeros after the last sample.
    written = np.flatnonzero((rows[:, 0] != 0) | (rows[:, 1] != 0))
    rows = rows[: written[-1] + 1 if len(written) else 0]
    if len(rows) < 2:
        raise InputError(f"{recording.dat}: holds {len(rows)} of its {declared:,} samples.")
    if declared and len(rows) != declared:
        notify(
            f"{recording.dat} holds {len(rows):,} samples where {declared:,} are declared. "
            f"The first {min(len(rows), declared):,} were read."
        )
    return rows[: declared or None]


def _binary(recording: Recording, channels: Sequence[int]) -> Iterator[Block]:
    cfg, kind = recording.cfg, np.dtype(_TYPES[recording.cfg.ft])
    row = np.dtype(
        [
            ("number", "<u4"),
            ("stamp", "<u4"),
            ("analog", kind, (cfg.analog_count,)),
            ("status", "<u2", (-(-cfg.status_count // 16),)),
        ]
    )
    with open_bytes(recording.dat) as file:
        file.seek(recording.offset)
        while content := file.read(BLOCK // row.itemsize * row.itemsize):
            rows = np.frombuffer(content, row, len(content) // row.itemsize)
            steps = np.diff(rows["number"].astype(int))[rows["number"][1:] != 0]
            if len(steps) and np.mean((steps >= 0) & (steps < 100)) < 0.8:
                raise InputError(
                    f"{recording.dat}: the sample numbers do not count up, so this is not "
                    f"{cfg.ft} data with {cfg.analog_count} analog and {cfg.status_count} status "
                    "channels, as its configuration says."
                )
            with np.errstate(invalid="ignore"):
                counts = rows["analog"][:, list(channels)].astype(float)
            # The lowest value of the type marks a missing one.
            lowest = np.iinfo(kind).min if kind.kind == "i" else -3.4e38
            counts[counts <= lowest] = np.nan
            if recording.revision == "1991":
                # Its mark for a missing value, FFFF, is also the ordinary count -1.
                counts[(counts == -1).all(axis=1)] = np.nan
            stamps = np.where(rows["stamp"] == _NO_STAMP, np.nan, rows["stamp"])
            yield np.column_stack([rows["number"], stamps, counts])


def _text(recording: Recording, channels: Sequence[int]) -> Iterator[Block]:
    cfg, path = recording.cfg, recording.dat
    width = 2 + cfg.analog_count + cfg.status_count
    fields = [0, 1, *(2 + k for k in channels)]
    # 99999 marks a missing value from 1999 on, and 999999 did before.
    wide = np.array([cfg.analog_channels[k].cmax > 99999 for k in channels])
    ordinary = wide & (recording.revision == "1991")
    with open_bytes(path) as file:
        first = 1 + file.read(recording.offset).count(b"\n")
        encoding = detect_encoding(file.read(2**16), path)
        file.seek(recording.offset)
        stream = io.TextIOWrapper(file, encoding, errors="replace")
        for line, block in text_blocks(path, stream, first):
            whole, _, last = block.rpartition("\n")
            if last.count(",") < width - 1:
                block = whole  # cut short, perhaps in the middle of a number
            found = block.lstrip().partition("\n")[0].rstrip(", ").count(",") + 1
            if line == first and found > width:
                raise InputError(
                    f"{path}: a row has {found} fields, where its configuration describes {width}."
                )
            frame = parse_block(path, line, _without_cut_numbers(block, found), ",", fields)
            rows = np.column_stack([_counts(recording, frame[field]) for field in fields])
            counts = rows[:, 2:]
            counts[(counts == 999999) | ((counts == 99999) & ~ordinary) | np.isinf(counts)] = np.nan
            yield rows[~np.isnan(rows).all(axis=1)]


def _without_cut_numbers(block: str, width: int) -> str:
    """A row that breaks off may do so inside its last number."""
    if block.count(",") >= (width - 1) * (block.rstrip().count("\n") + 1):
        return block
    rows = block.split("\n")
    return "\n".join(row.rpartition(",")[0] if row.count(",") < width - 1 else row for row in rows)


def _counts(recording: Recording, cells: pd.Series) -> np.ndarray:
    values = pd.to_numeric(cells, errors="coerce")
    for line, cell in cells[values.isna() & cells.notna()].items():
        if not is_missing(cell):
            raise InputError(f"{recording.dat}, line {line}: {cell[:60]!r} is not a number.")
    return values.to_numpy(float)


def _time(
    recording: Recording,
    numbers: np.ndarray,
    stamps: np.ndarray,
    rates: np.ndarray,
    ends: np.ndarray,
    notes: list[str],
) -> Float[np.ndarray, " samples"]:
    cfg = recording.cfg
    stamped = np.diff(stamps)
    if cfg.ft != "ASCII":
        stamped[stamped < -(2**31)] += 2**32  # the counter ran over
    stamped *= cfg.time_base * cfg.timemult
    used = np.diff(ends, prepend=0) > 0
    if used.any():
        rates, ends = rates[used], ends[used]
    if not rates.all():
        if not (rising := (stamped > 0) & np.isfinite(stamped)).all():
            raise InputError(
                f"{recording.dat}: no sampling rate is stated, and the time stamp of sample "
                f"{rising.argmin() + 2} is missing or no later than the one before."
            )
        notes.append("time: from the samples' stamps, since no rate is stated.")
        return np.concatenate([[0.0], np.cumsum(stamped)])
    # Sample numbers show rows that were dropped, unless they are no proper count.
    steps = np.diff(numbers)
    are_declared = numbers[-1] - numbers[0] < max(ends[-1], len(numbers))
    are_the_only_clock = np.median(steps) == 1 and not (stamped > 0).any()
    counted = (steps > 0).all() and (are_declared or are_the_only_clock)
    index = numbers - numbers[0] if counted else np.arange(len(numbers), dtype=float)
    # A sample comes one period of its own rate after the sample before it.
    knots = np.concatenate([[0], ends[:-1] - 1])
    starts = np.concatenate([[0], np.cumsum(np.diff(knots) / rates[:-1])])
    segment = np.searchsorted(knots[1:], index)
    time = starts[segment] + (index - knots[segment]) / rates[segment]
    low, high = rates.min(), rates.max()
    notes.append(f"time: {low:.8g}{f' to {high:.8g}' * bool(high > low)} samples a second.")
    return _with_pauses(time, stamped, notes)


def _with_pauses(time: np.ndarray, stamped: np.ndarray, notes: list[str]) -> np.ndarray:
    """Add the pauses between bursts of samples, which only the stamps show."""
    steps = np.diff(time)
    excess = stamped - steps
    pauses = (excess > 0.5 * steps) & np.isfinite(excess)
    if np.mean(np.abs(excess) < 0.1 * steps) < 0.9:
        return time  # the stamps are missing, coarse or in another unit
    if (backward := excess < -0.5 * steps).any():
        notes.append(
            f"The stamps jump back at sample {backward.argmax() + 2}, so only the rate was used. "
            "The record may be several bursts joined together."
        )
    elif pauses.any():
        time[1:] += np.cumsum(np.where(pauses, excess, 0.0))
        notes.append(f"Pauses shown by the stamps: {pauses.sum()}, {excess[pauses].sum():.6g} s.")
    return time
