"""Options shared by every command that reads a file. Each defaults to None and goes straight to `read`."""

from collections.abc import Iterable
from typing import Annotated

import typer

Encoding = Annotated[
    str | None,
    typer.Option("--encoding", metavar="NAME", help="The file's text encoding, such as cp1250."),
]
Delimiter = Annotated[
    str | None,
    typer.Option(
        "--delimiter", metavar="CHAR", help="What separates the columns: a character, tab or space."
    ),
]
Decimal = Annotated[
    str | None,
    typer.Option("--decimal", metavar="MARK", help="The decimal mark: point or comma."),
]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="ORDER", help="How to read 01/02/2024: dmy, mdy or ymd."),
]
Sheet = Annotated[
    str | None,
    typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook, by name or by number from 1."),
]


def column_list(values: Iterable[str] | None, columns: Iterable[object] = ()) -> list[str]:
    """The names in `--match sex --match region` or `--match sex,region`.

    A value that is itself one of `columns`, such as "weight, kg", is not split.
    """
    whole = {str(column).casefold() for column in columns}
    parts = (
        part.strip()
        for value in values or ()
        for part in ([value] if value.strip().casefold() in whole else value.split(","))
    )
    return list(dict.fromkeys(part for part in parts if part))
