"""The one reader behind every function and command that takes data."""

import os
from typing import Any, TypeAlias

import pandas as pd

from jaxncc.tables.columns import LINE_INDEX

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Any


def read(
    source: Source,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """A file or a frame as a pandas frame."""
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike):
        return source.lazy().collect().to_pandas()
    frame = pd.read_csv(
        source, encoding=encoding, sep=delimiter or ",", decimal=decimal or ".", float_precision="round_trip"
    )
    frame.index = pd.RangeIndex(2, len(frame) + 2, name=LINE_INDEX)
    return frame
