"""The largest records that are read."""

from pathlib import Path

from jaxdse._errors import InputError

TABLE_BYTES = 2**30
WORKBOOK_BYTES = 128 * 2**20
UNPACKED_BYTES = 512 * 2**20
SHEET_CELLS = 10_000_000
COLUMNS = 10_000
ROWS = 25_000_000
VALUES = 100_000_000
LINE_CHARACTERS = 2**19
CFG_BYTES = 4 * 2**20
DAT_BYTES = 2**31
# Gaps may stretch a record to this many frames, or to this many times its rows if that is more.
FRAMES = 200_000
FRAMES_PER_ROW = 10


def check_count(path: str | Path, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{path}: {count:,} {what} are more than the limit of {limit:,}.")


def check_size(path: Path, limit: int) -> None:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")
