"""Whether a formula from a saved file does no more than arithmetic and the usual transforms."""

import ast

import numpy as np

from jaxncc.errors import DataError
from jaxncc.tables.formula import FUNCTIONS, Formula, python_parts
from jaxncc.text import listed

_ARITHMETIC = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.List, ast.Tuple, ast.keyword, ast.Load),
)
_NUMPY = ("abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "square", "sign", "floor", "ceil")
# The most arguments that each takes. One more would be NumPy's `out`, which it overwrites.
_ELEMENTWISE = {
    **{name: 1 for name, value in FUNCTIONS.items() if isinstance(value, np.ufunc)},
    **{f"np.{name}": 1 for name in (*_NUMPY, "sin", "cos", "tanh")},
    **{"abs": 1, "np.minimum": 2, "np.maximum": 2, "np.power": 2, "np.clip": 3, "np.where": 3},
}
_TRANSFORMS = {
    *("C", "factor", "I", "Q", "offset", "exp10", "center", "scale", "standardize", "pd.cut"),
    *("poly", "bs", "cc", "cr", "cs", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
}
_CONSTANTS = {"np.inf", "np.pi"}


def check_harmless(formula: Formula) -> None:
    """Raise `DataError` unless every part of the formula is on the lists above."""
    for text, tree, aliases in python_parts(formula):
        columns = {*formula.variables, *(alias for alias in aliases if aliases[alias] in formula.variables)}
        if not _is_harmless(tree, columns):
            raise DataError(
                f"The saved formula has {listed([text])}, which could run any Python. If the file is your "
                "own, read it with jaxncc.load(path, trusted=True)."
            )


def _is_harmless(node: ast.AST, columns: set[str]) -> bool:
    if isinstance(node, ast.Constant):
        # formulaic pastes a transform's text into a string of code, which a quotation mark could end.
        return not set(str(node.value)) & set("\"'`\\") and not isinstance(node.value, bytes)
    if isinstance(node, ast.Name | ast.Attribute):
        is_column = isinstance(node, ast.Name) and node.id in columns
        return is_column or ast.unparse(node) in _TRANSFORMS | _CONSTANTS
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        known = name in _TRANSFORMS or (len(node.args) <= _ELEMENTWISE.get(name, -1) and not node.keywords)
        return known and all(_is_harmless(part, columns) for part in (*node.args, *node.keywords))
    children = ast.iter_child_nodes(node)
    return isinstance(node, _ARITHMETIC) and all(_is_harmless(child, columns) for child in children)
