"""Tables and summaries as plain text and as HTML. Names from the data stay text in both."""

import math
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd
from rich.cells import cell_len

from jaxncc.text import printable

_WIDTH = 100


def number(value: Any) -> str:
    """A cell: four significant digits for a float, and anything else as it is."""
    if not isinstance(value, float):
        return printable(value)
    return "" if math.isnan(value) else f"{value:#.4g}".rstrip(".")


def p_value(value: float) -> str:
    """Three decimals, or two digits and a power of ten."""
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}" if value > 1e-300 else "<1e-300"


def _cells(frame: pd.DataFrame) -> list[list[str]]:
    return [[printable(label) for label in frame.columns]] + [
        [number(value) for value in row] for row in frame.itertuples(index=False)
    ]


def text_table(frame: pd.DataFrame) -> str:
    """Aligned columns, the first to the left. The index is not shown, and no cell is cut."""
    rows = _cells(frame)
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def line(row: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        return "  ".join([row[0] + gaps[0], *rest]).rstrip()

    return "\n".join(map(line, rows))


def html_table(frame: pd.DataFrame) -> str:
    """The same table as HTML."""
    head, *body = _cells(frame)

    def line(tag: str, row: list[str]) -> str:
        cells = [f'<{tag} style="text-align:left">{escape(row[0])}</{tag}>']
        cells += [f'<{tag} style="text-align:right">{escape(cell)}</{tag}>' for cell in row[1:]]
        return f"<tr>{''.join(cells)}</tr>"

    rows = "\n".join(line("td", row) for row in body)
    return f"<table>\n<thead>{line('th', head)}</thead>\n<tbody>\n{rows}\n</tbody>\n</table>"


class Summary(str):
    """A string that prints as a page of text, and shows as HTML in a notebook."""

    _html: str

    @classmethod
    def of(cls, title: str, table: pd.DataFrame, facts: Sequence[tuple[str, str]]) -> "Summary":
        """A title, a table, and labelled sentences."""
        indent = max((len(label) for label, _ in facts), default=0) + 2
        lines = [
            textwrap.fill(
                printable(text),
                _WIDTH,
                initial_indent=label.ljust(indent),
                subsequent_indent=" " * indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for label, text in facts
        ]
        summary = cls("\n\n".join([printable(title), text_table(table), "\n".join(lines)]).rstrip())
        left = 'style="text-align:left;vertical-align:top"'
        rows = "\n".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(printable(text))}</td></tr>"
            for label, text in facts
        )
        # The classes keep a notebook's MathJax from reading a name with dollar signs as mathematics.
        summary._html = (
            f'<div class="jaxncc tex2jax_ignore mathjax_ignore">\n'
            f"<p><strong>{escape(printable(title))}</strong></p>\n{html_table(table)}\n"
            f'<table class="facts">\n{rows}\n</table>\n</div>'
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarised:
    """A result that shows as its summary, at a prompt and in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
