"""Sources whose columns carry their own types: Parquet, Feather, Stata, SAS, SPSS and polars."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxncc.errors import DataError, require
from jaxncc.tables.headers import check_unique
from jaxncc.tables.spelling import is_whole
from jaxncc.tables.unpacking import check_size, damaged

_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1\x00",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
}
_READSTAT = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}


def typed_format(data: bytes) -> str | None:
    """The name of the format that `data` is marked as, if it is one of this module's."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, data)), None)


def read_typed(data: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """The table in `data`, with rows numbered from 1 as the program that wrote it shows them."""
    frame = _read_statistical(data, kind, encoding) if kind in _READSTAT else _read_arrow(data, kind)
    if frame.empty:
        raise DataError("it has no rows of data.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def from_polars(source: Any) -> pd.DataFrame:
    """A polars frame or query as a pandas frame. It goes through NumPy, so pyarrow is not needed."""
    return pd.DataFrame(
        {column.name: _polars_values(column) for column in source.lazy().collect()}, copy=False
    )


def _polars_values(column: Any) -> Any:
    import polars

    if column.dtype == polars.Enum:
        codes = column.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, column.dtype.categories.to_list())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_decimal() or column.dtype == polars.Int128:
        return column.cast(polars.String).to_numpy()
    if column.null_count() and (column.dtype.is_integer() or column.dtype == polars.Boolean):
        # As floats, long ids would merge.
        masked = pd.arrays.IntegerArray if column.dtype.is_integer() else pd.arrays.BooleanArray
        return masked(column.fill_null(strategy="zero").to_numpy(writable=True), column.is_null().to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    return column.to_numpy(writable=True)


def _read_arrow(data: bytes, kind: str) -> pd.DataFrame:
    purpose = f"Reading a {kind} file"
    arrow = require("pyarrow", "files", purpose)
    try:
        if kind == "Parquet":
            file = require("pyarrow.parquet", "files", purpose).ParquetFile(arrow.BufferReader(data))
            check_size(file.metadata.num_rows, file.metadata.num_columns)
            table = file.read()
        else:
            table = arrow.ipc.open_file(arrow.BufferReader(data)).read_all()
            check_size(*table.shape)
        check_unique(table.column_names)
        # Without pandas' own metadata a stored index, often the ids, is a column like any other.
        table = table.select([name for name in table.column_names if not name.startswith("__index_level_")])
        frame = table.to_pandas(date_as_object=False, ignore_metadata=True)
    except (arrow.ArrowException, OSError) as error:
        raise DataError(damaged(kind, error)) from error
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and arrow.types.is_integer(column.type):  # as floats, long ids would merge
            frame[name] = pd.arrays.IntegerArray(
                column.fill_null(0).to_numpy().copy(), frame[name].isna().values
            )
    return frame


def _read_statistical(data: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    readstat = require("pyreadstat", "files", f"Reading a {kind} file")
    if kind == "SAS transport" and len(data) % 80:  # the format stores no row count to check against
        raise DataError(damaged(kind, "its last 80-byte record is incomplete"))
    reader = getattr(readstat, _READSTAT[kind])
    try:
        _, about = reader(io.BytesIO(data), encoding=encoding, metadataonly=True)
        check_size(about.number_rows or 0, about.number_columns)
        frame, about = reader(io.BytesIO(data), encoding=encoding, dates_as_pandas_datetime=True)
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise DataError(
                "its text cannot be decoded. Name the encoding with encoding= (--encoding)."
            ) from error
        raise DataError(damaged(kind, error)) from error
    for name in frame.select_dtypes("number", exclude="timedelta"):
        frame[name] = _labelled(frame[name], about.variable_value_labels.get(name, {}))
    return frame


def _labelled(cells: pd.Series, labels: Mapping[Any, str]) -> pd.Series | pd.Categorical:
    """A factor in the order of its codes if every value has a label of its own, otherwise the numbers.

    A 0/1 column stays numeric whatever its labels: it is then a valid flag, and the same covariate.
    """
    codes, values = pd.factorize(cells, sort=True) if labels else (np.empty(0), [])
    names = [labels.get(value) for value in values]
    if len(names) > 1 and all(names) and len(set(names)) == len(names) and set(values) != {0, 1}:
        return pd.Categorical.from_codes(codes, names)
    return cells.astype(np.int64) if is_whole(cells.to_numpy()) else cells
