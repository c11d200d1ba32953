"""How a result shows itself in a notebook or in IPython: a few sentences and a small table."""

import html
from typing import Any, NamedTuple

_MOST_ROWS = 20


class Summary(NamedTuple):
    lines: list[str]
    table: Any = None  # a DataFrame

    def as_text(self) -> str:
        shown = [] if self.table is None else [self.table.to_string(**_layout())]
        return "\n".join([*self.lines, *shown])

    def as_html(self) -> str:
        shown = "" if self.table is None else self.table.to_html(**_layout())
        # The classes keep a notebook from reading a user's dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p>{'<br>'.join(map(html.escape, self.lines))}</p>{shown}</div>"
        )


def _layout() -> dict[str, Any]:
    return {"index": False, "max_rows": _MOST_ROWS, "float_format": "{:.4g}".format, "na_rep": ""}


class Summarised:
    """For a class with a `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(self._summary().as_text())
