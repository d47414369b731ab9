"""Finding the row of column names among the first rows of a text file or a sheet."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from jaxncc.errors import DataError
from jaxncc.tables.dates import is_date
from jaxncc.tables.spelling import is_number, trimmed
from jaxncc.text import listed
from jaxncc.writing import unprotected

SAMPLE_ROWS = 100


def header_position(rows: Sequence[Sequence[str]], places: Sequence[str]) -> int:
    """Which of `rows` (trimmed, none empty) is the header; the rows above it are a title or notes.

    It is the first row about as full as a typical one, so that no full row of data is passed over.
    """
    filled = [sum(map(bool, row)) for row in rows]
    typical = sorted(filled)[len(filled) // 2]

    def is_note(position: int) -> bool:
        row = rows[position]
        is_sparse = filled[position] + (not row[0]) < 0.75 * typical
        if is_sparse:
            return True
        if position + 1 == len(rows) or any(map(_is_value, rows[position + 1])):
            return False
        is_comment = row[0].startswith("#") and len(row[0]) > 1
        return is_comment or filled[position] + (not row[0]) < filled[position + 1]

    first = next(position for position in range(len(rows)) if not is_note(position))
    # Names that are too few for the data below them are still the header, and the misfit is reported later.
    position = first
    while position and any(map(_is_value, rows[position])):
        position -= 1
    if position < first and (filled[position] < 2 or any(map(_is_value, rows[position]))):
        position = first
    if 2 * sum(map(_is_value, rows[position])) > filled[position]:
        raise DataError(
            f"{places[position]} holds values ({listed(rows[position], 3)}) in place of column names. "
            "Add a row of names above the data."
        )
    return position


def column_names(header: Iterable[str]) -> list[str]:
    """The header's cells as labels. A blank one becomes `unnamed(position)`."""
    names = [unprotected(trimmed(cell)) or unnamed(position) for position, cell in enumerate(header)]
    check_unique(names)
    return names


def unnamed(position: int) -> str:
    """The label of a column with a blank header, such as R's row names."""
    return f"column_{position + 1}"


def check_unique(names: Sequence[Hashable]) -> None:
    """Refuse a header in which a name could mean two columns."""
    for name, count in Counter(names).items():
        if count > 1:
            places = [position + 1 for position, other in enumerate(names) if other == name]
            raise DataError(f"columns {listed(places)} share the name {listed([name])}. Rename all but one.")


def _is_value(cell: str) -> bool:
    return (is_number(cell) and not cell.isalpha()) or (cell[-1:].isdigit() and is_date(cell))
