"""The look of every figure, without touching the user's own Matplotlib settings."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import seaborn as sns
from matplotlib.figure import Figure

PALETTE = sns.color_palette("colorblind")
ACCENT, MUTED = "#b3261e", "#666666"


@contextmanager
def panels(
    rows: int,
    columns: int,
    size: tuple[float, float] = (3.6, 2.9),
    managed: bool = False,
    **shared: Any,
) -> Iterator[tuple[Figure, Any]]:
    """A figure and its grid of axes. Only a `managed` one is known to `pyplot.show`."""
    style: Any = {**sns.axes_style("whitegrid"), **sns.plotting_context("paper", font_scale=1.05)}
    with mpl.rc_context({**style, "grid.color": "#e8e8e8", "text.usetex": False}):
        options: Any = {"figsize": (size[0] * columns, size[1] * rows), "layout": "constrained"}
        if managed:
            from matplotlib import pyplot

            figure = pyplot.figure(**options)
        else:
            figure = Figure(**options)
        yield figure, figure.subplots(rows, columns, squeeze=False, **shared)


def literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return text.replace("`", "").replace("$", r"\$")


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()
