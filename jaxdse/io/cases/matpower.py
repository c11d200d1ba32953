"""The text of a MATPOWER file, refused where MATLAB and powerio would read it differently."""

import re
from pathlib import Path

from jaxdse._errors import InputError
from jaxdse.io.cases.fields import MAX_BYTES, to_number
from jaxdse.io.text import read_text

_ASSIGNMENT = re.compile(r"(?:^|;)[ \t]*(mpc(?:\.(?:baseMVA|bus|gen|branch))?)[ \t]*=\s*", re.M)
_CONTINUATION = re.compile(r"\.\.\..*\n?")
_MATRIX = re.compile(r"\[([^\]]*)\][ \t]*([^\s;,]?)")


def read_matpower(path: Path) -> str:
    """The text without its block comments."""
    lines, depth = [], 0
    for line in read_text(path, MAX_BYTES).split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    _check(path, "\n".join(line.partition("%")[0] for line in lines))
    return "\n".join(lines)


def _check(path: Path, code: str) -> None:
    def error(at: int, cause: str) -> InputError:
        line = 1 + code.count("\n", 0, at)
        return InputError(f"{path}, line {line}: {cause}.")

    seen: set[str] = set()
    for match in _ASSIGNMENT.finditer(code):
        name = match[1]
        matrix = None if name == "mpc" else _MATRIX.match(code, match.end())
        if name in seen or (name == "mpc" and seen) or (matrix and matrix[2]):
            remedy = "Save the finished case with MATPOWER's savecase"
            raise error(match.end(), f"{name} is changed by a statement that is not run. {remedy}")
        seen |= {name} - {"mpc"}
        if matrix is None:
            continue
        width = None
        joined = _CONTINUATION.sub(lambda rest: " " * len(rest[0]), matrix[1])
        for row in re.finditer(r"[^;\n]+", joined):
            cells = row[0].replace(",", " ").split()
            # An expression may hold spaces, so only a row of plain numbers can be counted.
            is_plain = cells and None not in map(to_number, cells)
            if is_plain and len(cells) != (width := width or len(cells)):
                cause = f"a row of {name} has {len(cells)} values, and the first has {width}"
                raise error(matrix.start(1) + row.start(), cause)
