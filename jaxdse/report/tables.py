"""Tables as CSV, Markdown and LaTeX. Text from a user stays text in each of them."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdse._errors import unknown
from jaxdse._files import write_text

_CELLS_AT_ONCE = 500_000
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}"}


def cell_text(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[cell_text(value) for value in row] for row in rows]


def _inert(value: Any) -> Any:
    """A spreadsheet would run some cells as formulas."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if is_formula else value


def _csv(table: pd.DataFrame) -> Iterator[str]:
    """A few rows at a time, since a long table's text is several times its size."""
    rows = max(_CELLS_AT_ONCE // max(len(table.columns), 1), 1)
    texts = [k for k, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]
    for first in range(0, max(len(table), 1), rows):
        part = table.iloc[first : first + rows].copy()
        for k in texts:
            part.isetitem(k, part.iloc[:, k].map(_inert))
        yield part.rename(columns=_inert).to_csv(index=False, header=not first, lineterminator="\n")


def markdown(table: pd.DataFrame) -> str:
    special = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")
    header, *rows = ([special.sub(r"\\\g<0>", cell) for cell in row] for row in _cells(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _latex(table: pd.DataFrame) -> str:
    escape = str.maketrans(_LATEX)
    header, *rows = (
        " & ".join(cell.translate(escape) for cell in row) + r" \\" for row in _cells(table)
    )
    begin = r"\begin{tabular}{" + "l" * len(table.columns) + "}"
    return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", "\\end{tabular}\n"])


def save_table(table: pd.DataFrame, path: str | Path) -> None:
    """Write a table in the format that the path ends with: .csv, .md or .tex."""
    writers: dict[str, Callable] = {".csv": _csv, ".md": markdown, ".tex": _latex}
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise unknown("table format", suffix, writers)
    write_text(path, writers[suffix](table))
