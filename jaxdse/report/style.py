"""The one style of every figure, and saving them."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine

from jaxdse._files import staged
from jaxdse.report.fonts import make_legible

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": "--", "zorder": 5}

_DPI = 130
_STYLE: Any = {
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(linestyle=["-", ":"]) * cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.titley": 1.0,  # left open, it is found from every tick whenever the axes are measured
    "font.size": 10,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a channel named $x_$ is text
}


class _Figure(Figure):
    """Draws in our style wherever it is saved, and shows itself in a notebook."""

    is_settled = False  # whether its text and its layout are as they will be drawn

    def get_layout_engine(self) -> LayoutEngine | None:
        return None if self.is_settled else super().get_layout_engine()

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with mpl.rc_context(_STYLE):
            super().savefig(*args, **kwargs)

    def draw(self, renderer: RendererBase) -> None:
        if not self.is_settled:
            make_legible(self)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=90)
        return image.getvalue()


@contextlib.contextmanager
def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (4.4, 2.5), **options: Any
) -> Iterator[tuple[Figure, np.ndarray]]:
    """A figure and its (rows, columns) axes of `size` inches each, to draw on inside the block."""
    with mpl.rc_context(_STYLE):
        figure = _Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
        yield figure, figure.subplots(rows, columns, squeeze=False, **options)
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":  # its own labels are mathtext, which is off
                    axis.set_major_formatter("{x:g}")
                    narrow = np.ptp(np.log10(axis.get_view_interval())) < 1.3
                    axis.set_minor_formatter(_sparse_label if narrow else "")


def _sparse_label(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "235" else ""


def band(
    axes: Axes,
    time: Float[ArrayLike, " T"],
    mean: Float[ArrayLike, " T"],
    sd: Float[ArrayLike, " T"],
    **line: Any,
) -> None:
    """An estimate, with two standard deviations on either side."""
    (drawn,) = axes.plot(time, mean, **line)
    low, high = np.asarray(mean) - 2 * np.asarray(sd), np.asarray(mean) + 2 * np.asarray(sd)
    axes.fill_between(time, low, high, color=drawn.get_color(), alpha=0.2, linewidth=0)


def legend(figure: Figure, columns: int = 4) -> None:
    """One legend under the figure, for the labelled lines of all its axes."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write `path` as PNG or PDF by its suffix, or as both if it has none."""
    path = Path(path)
    with staged(path.parent) as scratch, _laid_out(figure):
        for name in [path.name] if path.suffix else [f"{path.name}.png", f"{path.name}.pdf"]:
            figure.savefig(scratch / name, dpi=_DPI)


@contextlib.contextmanager
def _laid_out(figure: Figure) -> Iterator[None]:
    """Matplotlib would lay the figure out for each file, and draw it twice to do so."""
    engine = figure.get_layout_engine()
    if not isinstance(figure, _Figure) or engine is None:
        yield
        return
    with mpl.rc_context(_STYLE):
        FigureCanvasAgg(figure)
        make_legible(figure)
        engine.execute(figure)
    figure.is_settled = True
    try:
        yield
    finally:
        figure.is_settled = False
