"""What every plot shares: new axes, labels that stay text, and saving."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxncc.errors import DataError, require
from jaxncc.text import listed, printable
from jaxncc.writing import atomic, check_output

FORMATS = (".png", ".svg", ".pdf")


def new_axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return printable(text).replace("$", r"\$")


def check_figure(path: str | os.PathLike[str], *, inputs: Iterable[object] = ()) -> None:
    """Before any long work, make sure that a picture can be drawn and written to `path`."""
    if Path(path).suffix.lower() not in FORMATS:
        raise DataError(f"Cannot draw '{printable(path)}': its name must end in one of {listed(FORMATS)}.")
    check_output(path, inputs=inputs)
    require("matplotlib", "plot", "Plotting")


def save_figure(axes: Any, path: str | os.PathLike[str], *, inputs: Iterable[object] = ()) -> None:
    """Write the figure of `axes` whole or not at all, and close it."""
    inputs = list(inputs)
    check_figure(path, inputs=inputs)
    with atomic(path, inputs=inputs) as draft:
        axes.figure.savefig(draft, dpi=150)
    require("matplotlib.pyplot", "plot", "Plotting").close(axes.figure)
