"""Tables as CSV, Markdown and LaTeX. Text from a user stays text in each of them."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdse._errors import unknown
from jaxdse._files import write_text

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {character: "\\" + character for character in "&%$#_{}"} | {"[": "{[}", "]": "{]}"}


def cell_text(value: Any) -> str:
    if value is None or value != value:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[cell_text(value) for value in row] for row in rows]


def _csv(table: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        # A spreadsheet would run such a cell as a formula.
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if is_formula else value

    table = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    return table.rename(columns=inert).to_csv(index=False, lineterminator="\n")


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
    writers = {".csv": _csv, ".md": markdown, ".tex": _latex}
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise unknown("table format", suffix, writers)
    write_text(path, writers[suffix](table))
