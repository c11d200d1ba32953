"""One HTML file that needs no other. Every piece of text is escaped on its way in."""

import base64
import io
from collections.abc import Iterable
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from jaxdse._files import write_text
from jaxdse.report.tables import cell_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; margin: 1em 0; }
th, td { text-align: left; padding: 0.15em 1em 0.15em 0; border-bottom: 1px solid #ddd; }
td, li, h3 { overflow-wrap: anywhere; }
img { max-width: 100%; break-inside: avoid; }
.verdict { font-size: 1.15em; padding: 0.6em 1em; border-left: 6px solid; }
.good { border-color: #009E73; background: #e8f6f1; }
.bad { border-color: #D55E00; background: #fbeee5; }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_element("h1", title)]

    def heading(self, text: str, level: int = 2) -> None:
        self._parts.append(_element(f"h{level}", text))

    def paragraph(self, text: str) -> None:
        self._parts.append(_element("p", text))

    def verdict(self, text: str, is_good: bool) -> None:
        self._parts.append(f'<p class="verdict {"good" if is_good else "bad"}">{escape(text)}</p>')

    def items(self, lines: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(_element('li', line) for line in lines)}</ul>")

    def table(self, table: pd.DataFrame) -> None:
        rows = [_row("th", table.columns), *(_row("td", row) for row in table.to_numpy(object))]
        self._parts.append("\n".join(["<table>", *rows, "</table>"]))

    def figure(self, figure: Figure, description: str) -> None:
        figure.savefig(image := io.BytesIO(), format="png", dpi=110)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def save(self, path: Path) -> None:
        head = f'<meta charset="utf-8">{_element("title", self._title)}<style>{_STYLE}</style>'
        opening = ["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>']
        write_text(path, "\n".join([*opening, *self._parts, "</body></html>\n"]))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _row(tag: str, cells: Iterable[object]) -> str:
    return f"<tr>{''.join(_element(tag, cell_text(cell)) for cell in cells)}</tr>"
