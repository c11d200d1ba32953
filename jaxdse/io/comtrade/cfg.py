"""A COMTRADE record's configuration, repaired until the `comtrade` package can parse it."""

import dataclasses
import math
import re
from pathlib import Path

import comtrade

from jaxdse._errors import InputError
from jaxdse.io import limits
from jaxdse.io.tables.source import open_bytes
from jaxdse.io.text import decode, read_text

_COUNTS = re.compile(r"(\d{1,30}),(\d{1,30}) ?A,(\d{1,30}) ?D,*", re.IGNORECASE | re.ASCII)
_FORMATS = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_LARGEST = 1e40  # past any float32, and small enough that products stay finite
_SECTION = re.compile(
    r"(?i)--\W{0,9}file\W{1,9}type\W{1,9}([a-z]{3})[^\r\n]*(?:\r\n|\r|\n)", re.ASCII
)


@dataclasses.dataclass(frozen=True)
class Recording:
    """A parsed configuration, and the file and byte at which its samples start."""

    cfg: comtrade.Cfg
    revision: str
    dat: Path
    offset: int = 0


def is_comtrade(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in (".cfg", ".cff") or (suffix == ".dat" and bool(_sibling(path, ".cfg")))


def open_recording(path: Path) -> Recording:
    """The recording that a .cfg, .dat or .cff file belongs to."""
    if path.suffix.lower() == ".cff":
        return _open_combined(path)
    cfg = _sibling(path, ".cfg") or path
    parsed = parse_cfg(cfg, read_text(cfg, limits.CFG_BYTES))
    if (dat := _sibling(path, ".dat")) is None:
        raise InputError(f"{path}: its samples are missing: there is no {path.stem}.dat beside it.")
    limits.check_size(dat, limits.DAT_BYTES)
    return Recording(*parsed, dat)


def _sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix, in any letter case."""
    if path.suffix.lower() == suffix:
        return path
    name = path.stem + suffix
    try:
        files = [file for file in path.parent.iterdir() if file.name.lower() == name.lower()]
    except OSError:
        return None
    return min(files, key=lambda file: (file.stem != path.stem, file.name), default=None)


def _open_combined(path: Path) -> Recording:
    limits.check_size(path, limits.DAT_BYTES)
    with open_bytes(path) as file:
        content = file.read(limits.CFG_BYTES)
    # Binary samples may follow, so the text is searched in a codec that keeps every byte.
    codec = {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(0, 2, 4) - 2, "latin-1")
    head = content.decode(codec, errors="replace")
    marks = list(_SECTION.finditer(head))
    kinds = [mark[1].upper() for mark in marks]
    if "CFG" not in kinds or "DAT" not in kinds[kinds.index("CFG") :]:
        raise InputError(
            f"{path}: a cff file needs a line '--- file type: CFG ---' and, within its first "
            f"{limits.CFG_BYTES // 2**20} MiB, a line '--- file type: DAT ... ---'."
        )
    start, end = marks[kinds.index("CFG") :][:2]
    text = head[start.end() : end.start()].rstrip("-")
    if codec == "latin-1":
        text = decode(text.encode(codec), path)
    # Blank lines in place of those above keep the line numbers in messages right.
    parsed = parse_cfg(path, "\n" * head.count("\n", 0, start.end()) + re.sub("\r\n?", "\n", text))
    return Recording(*parsed, path, len(head[: marks[kinds.index("DAT")].end()].encode(codec)))


class _Lines:
    """The lines that are not blank, handed out in turn, with the place for a message."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        numbered = enumerate(text.split("\n"), 1)
        self.left = [
            (number, ",".join(cell.strip() for cell in line.split(",")))
            for number, line in numbered
            if line.strip(" \t,\x1a")
        ][::-1]
        self.number, self.line = 0, ""

    def peek(self, ahead: int = 0) -> str:
        return self.left[-1 - ahead][1] if ahead < len(self.left) else ""

    def take(self, what: str) -> list[str]:
        if not self.left:
            raise InputError(f"{self.path}: the file ends before {what}.")
        self.number, self.line = self.left.pop()
        return self.line.split(",")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}, in {self.line[:120]!r}.")

    def number_in(self, cell: str, what: str, signed: bool = False) -> float:
        largest = math.inf if what in ("the minimum", "the maximum") else _LARGEST
        try:
            if abs(value := float(cell)) < largest and (signed or value >= 0):
                return value if abs(value) > 1 / _LARGEST else 0.0
        except ValueError:
            pass
        raise self.error(f"{what} is not a {'number' if signed else 'number from 0 up'}")


def parse_cfg(path: Path, text: str) -> tuple[comtrade.Cfg, str]:
    """The parsed configuration, and the revision year that it states.

    The package trips on blank lines and fields, unknown years, stamps with no fraction and short
    endings, and allocates whatever is declared. So it is given a checked, regular 1999 text.
    """
    lines = _Lines(path, text)
    station, counts = _opening(lines)
    declared = f"as line {lines.number} declares"
    analog, status = int(counts[2]), int(counts[3])
    limits.check_count(path, analog + status, limits.COLUMNS, "channels")
    years = [cell for cell in station[2:] if re.fullmatch(r"\d{4}", cell)]
    regular = [",,1999", f"{analog + status},{analog}A,{status}D"]
    regular += [_analog(lines, k + 1, analog, declared) for k in range(analog)]
    for k in range(1, status + 1):
        if len(lines.take(f"status channel {k} of {status}")) < 2:
            raise lines.error(f"status channel {k} of {status} is expected, {declared}")
        regular.append(f"{k},,,,0")
    regular += _rates(lines) + _ending(lines)
    cfg = comtrade.Cfg(ignore_warnings=True)
    cfg.read("\n".join(regular))
    return cfg, years[-1] if years else "1991"


def _opening(lines: _Lines) -> tuple[list[str], re.Match[str]]:
    """The station's line and the channel counts. Titles may stand above them."""
    what = "a line of channel counts, such as '12,8A,4D'"
    ahead = [line for _, line in reversed(lines.left)]
    if not any(map(_COUNTS.fullmatch, ahead)):
        # The counts belong above the first channel, or else in the second line.
        channels = (k for k, line in enumerate(ahead) if line.count(",") >= 9)
        for _ in range(max(2, next(channels, 2))):
            lines.take(what)
        raise lines.error(f"{what}, is expected")
    station: list[str] = []
    while not (counts := _COUNTS.fullmatch(lines.peek())):
        station = lines.take(what)
    lines.take(what)
    return station, counts


def _analog(lines: _Lines, number: int, count: int, declared: str) -> str:
    cells = lines.take(f"analog channel {number} of {count}")
    if len(cells) < 7 or any(cells[13:]):
        raise lines.error(
            f"analog channel {number} of {count} is expected, {declared}, with 10 or 13 fields"
        )
    cells += [""] * 13
    defaults = {"multiplier": "", "offset": "0", "skew": "0", "minimum": "0", "maximum": "0"}
    defaults |= {"primary": "0", "secondary": "0"}
    numbers = [
        repr(lines.number_in(cell or default, f"the {name}", signed=True))
        for cell, (name, default) in zip(cells[5:12], defaults.items(), strict=True)
    ]
    return ",".join([str(number), *cells[1:5], *numbers, cells[12].upper()[:1]])


def _rates(lines: _Lines) -> list[str]:
    """The lines of the frequency, the number of rates, and each rate with its last sample."""

    def alone(what: str) -> float:
        first, *others = lines.take(what)
        if any(others):
            raise lines.error(f"{what} is expected. Do the channel counts match the channels?")
        return lines.number_in(first, what)

    # The frequency may be blank, and then the number of rates stands alone.
    frequency = 0.0 if "," in lines.peek(1).rstrip(",") else alone("the nominal frequency")
    count = int(alone("the number of sampling rates"))
    limits.check_count(lines.path, count, limits.COLUMNS, "sampling rates")
    rates = []
    for _ in range(count or int("/" not in lines.peek())):
        rate, last, *_ = [*lines.take("the sampling rates"), ""]
        samples = int(lines.number_in(last, "the last sample's number"))
        limits.check_count(lines.path, samples, limits.ROWS, "declared samples")
        if (hertz := lines.number_in(rate, "the sampling rate")) and not 1e-6 < hertz < 1e12:
            raise lines.error("the sampling rate is impossible")
        rates.append(f"{hertz!r},{samples}")
    return [repr(frequency), str(count), *(rates or ["0,0"])]


def _ending(lines: _Lines) -> list[str]:
    """Two stamps, of which only the resolution matters, the format and the time multiplier."""
    fraction = "0" * 6
    while (form := lines.take(f"the format ({', '.join(_FORMATS)})")[0].upper()) not in _FORMATS:
        if re.fullmatch("[A-Z]+[0-9]*", form):
            raise lines.error(f"the format is not one of {', '.join(_FORMATS)}")
        if re.search(r":\d+\.\d{7}", lines.line):
            fraction = "0" * 9
    multiplier = 1.0
    if re.match(r"[-+.\d]", lines.peek()):
        multiplier = lines.number_in(lines.take("the multiplier")[0], "the time multiplier") or 1.0
    return [f"01/01/2000,00:00:00.{fraction}"] * 2 + [form, repr(multiplier)]
