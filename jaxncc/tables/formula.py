"""Parsing a formula: its outcome, terms, `strata()` and `offset()`, and the columns that each one reads."""

import ast
import builtins
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, C, identity
from formulaic.utils.code import sanitize_variable_names

from jaxncc.errors import DataError
from jaxncc.tables.spelling import folded
from jaxncc.text import listed

# `lag` reads neighbouring rows, which mean nothing here, and `hashed` merges levels at random.
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed")},
    **{"factor": C, "offset": identity, "sqrt": np.sqrt, "pd": pd},
}
_QUOTED_OR_DOTTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])[^\W\d]\w*(?:\.\w+)+""")
_EXAMPLE = "such as 'case ~ dose + C(stage)'"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Each mapping takes a column's name to whether the formula makes it a factor."""

    text: str
    outcome: Factor
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    strata: tuple[str, ...]
    outcome_variables: dict[str, bool]
    variables: dict[str, bool]  # of the terms and offsets


def parse(text: str, columns: Iterable[object] = ()) -> Formula:
    """Parse `text`. The data's `columns` only decide whether a.b is one name; they are never evaluated."""
    if not isinstance(text, str):
        raise DataError(f"The formula comes first and is text, {_EXAMPLE}, not a {type(text).__name__}.")

    def quoted(found: re.Match[str]) -> str:
        if found[0] == "as.factor":
            return "factor"
        is_column = found[0][0] not in "`\"'" and folded(found[0]) in map(folded, columns)
        return f"`{found[0]}`" if is_column else found[0]

    return _parse(_QUOTED_OR_DOTTED.sub(quoted, text))


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    if re.search(r"[~+(]\s*\.\s*(?:$|[-+)*:^])", text):
        raise DataError("A formula cannot use '.', which would take in ids and times too. Name each term.")
    if "`1`" in text:
        raise DataError("A column called '1' cannot be told from the intercept. Rename it.")
    try:
        parsed: Any = formulaic.Formula(text)
    except Exception as error:
        cause = (str(error).splitlines() or [""])[0]
        raise DataError(
            f"Cannot read the formula {listed([text])}: {cause} Put a name with spaces or signs in "
            "backticks, as in `body mass`. In a call, write a Python keyword as in C(Q('class'))."
        ) from error
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise DataError(f"The formula {listed([text])} must be an outcome, one ~ and the terms, {_EXAMPLE}.")
    outcomes, terms, offsets, strata = _factors(parsed.lhs), [], [], []
    if len(outcomes) != 1 or _called(outcomes[0]) == "Surv":
        raise DataError(
            f"Left of ~ goes the one column that marks cases or events, {_EXAMPLE}. "
            "Times are separate arguments."
        )
    for term in parsed.rhs:
        calls = [_called(factor) for factor in term.factors]
        if calls == ["strata"]:
            strata += _strata(term.factors[0])
        elif calls == ["offset"]:
            offsets.append(term.factors[0])
        elif {"strata", "offset"} & set(calls):
            raise DataError(
                f"strata() and offset() cannot be in an interaction, as in {listed([str(term)])}. "
                "Write the interaction with the column itself."
            )
        elif term.degree:
            terms.append(term)
    if not terms:
        raise DataError(f"The formula {listed([text])} has no term to estimate. Give one, {_EXAMPLE}.")
    _check_names(outcomes + _factors(terms) + offsets)
    variables = _variables(_factors(terms) + offsets)
    return Formula(
        text, outcomes[0], tuple(terms), tuple(offsets), tuple(strata), _variables(outcomes), variables
    )


def _check_names(factors: list[Factor]) -> None:
    """formulaic would silently take `a b` in a call for a_b or `a.b`."""
    seen: dict[str, str] = {}
    for factor in factors:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            for name in map("".join, re.findall(r"`([^`]*)`|(\w+)", factor.expr)):
                if (other := seen.setdefault(re.sub(r"\W", "_", name), name)) != name:
                    raise DataError(f"In a call, {listed([other, name])} cannot be told apart. Rename one.")


def _factors(terms: Iterable[Term]) -> list[Factor]:
    return [factor for term in terms for factor in term.factors]


def _tree(factor: Factor) -> tuple[ast.expr, dict[str, str]]:
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body, aliases


def python_parts(formula: Formula) -> list[tuple[str, ast.expr, dict[str, str]]]:
    """Each part of the terms and offsets that is Python: its text, its tree, and its names' stand-ins."""
    factors = [*_factors(formula.terms), *formula.offsets]
    return [(own.expr, *_tree(own)) for own in factors if own.eval_method is Factor.EvalMethod.PYTHON]


def _called(factor: Factor) -> str | None:
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return None
    node = _tree(factor)[0]
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _strata(factor: Factor) -> list[str]:
    call: Any
    call, aliases = _tree(factor)
    if call.keywords or not call.args or not all(isinstance(each, ast.Name) for each in call.args):
        raise DataError(f"strata() takes the names of columns, not {listed([factor.expr])}.")
    return [aliases.get(each.id, each.id) for each in call.args]


def _variables(factors: list[Factor]) -> dict[str, bool]:
    variables: dict[str, bool] = {}
    for factor in factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            variables.setdefault(factor.expr, False)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            for name, is_factor in _names(factor):
                variables[name] = variables.get(name, False) or is_factor
    return variables


def _names(factor: Factor) -> list[tuple[str, bool]]:
    tree, aliases = _tree(factor)
    names, roles = [], {}
    for node in ast.walk(tree):  # parents come before their children
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise DataError(f"In {listed([factor.expr])}, ^ is Python's exclusive or. Write a power as **.")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "pd", "contr"):
            roles[node.value] = "code"
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function, first = node.func.id, node.args[0] if node.args else None
            if function not in FUNCTIONS and not hasattr(builtins, function):
                raise DataError(
                    f"The formula calls {listed([function])}, which is not known. Use C, I, log, exp, sqrt, "
                    "center, scale, poly, bs, cr, offset, strata or np.<name>, or add a column to the data."
                )
            roles[node.func] = "code"
            if function == "Q" and isinstance(first, ast.Constant):
                names.append((str(first.value), False))
            elif function in ("C", "factor") and first is not None:
                roles[first] = "factor"
                roles.update(dict.fromkeys(node.args[1:], "code"))
        elif isinstance(node, ast.Name) and roles.get(node) != "code" and node.id not in ("int", "float"):
            names.append((aliases.get(node.id, node.id), roles.get(node) == "factor"))
    return names
