"""The largest models that are attempted. Past these a refusal is quicker and clearer than a crash."""

import ast

from jaxncc.errors import DataError
from jaxncc.tables.formula import Formula, python_parts
from jaxncc.text import listed

MOST_TERMS = 500
MOST_CELLS = 200_000_000  # rows × terms
MOST_EXACT_WORK = 2e10  # Σ rows × (cases + 1) × (terms + 3)² over the sets with several cases

_SPLINES = ("poly", "bs", "cc", "cr", "cs")


def check_size(sizes: dict[str, int], rows: int) -> None:
    """Refuse a model that is too large. `sizes` has the number of columns of each term."""
    terms, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__)
    remedy = "Use fewer terms."
    if sizes[widest] > 1:
        remedy = (
            f"{listed([widest])} alone gives {sizes[widest]:,}. If it is an id, leave it out; if it marks "
            "the sets, put it in strata(); otherwise group its levels."
        )
    if terms > MOST_TERMS:
        raise DataError(f"The formula gives {terms:,} terms, and the limit is {MOST_TERMS}. {remedy}")
    if terms * rows > MOST_CELLS:
        raise DataError(f"{rows:,} rows × {terms} terms is over the limit of {MOST_CELLS:,} cells. {remedy}")


def check_splines(formula: Formula, rows: int) -> None:
    """Refuse a spline or polynomial whose written size is too large, before it is computed."""
    most = min(MOST_TERMS, MOST_CELLS // max(rows, 1))
    for text, tree, _ in python_parts(formula):
        for call in ast.walk(tree):
            if not (isinstance(call, ast.Call) and ast.unparse(call.func) in _SPLINES):
                continue
            for size in (*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))):
                if isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value > most:
                    raise DataError(
                        f"{listed([text])} gives {size.value:,} terms, and with {rows:,} rows the limit is "
                        f"{most}. Lower its df or degree."
                    )
