"""From a formula and a frame to columns of numbers, and the encoding that makes the same for new rows."""

import copy
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from jaxncc.errors import DataError
from jaxncc.tables.columns import as_covariate, as_flag, find_column, rows_named
from jaxncc.tables.formula import FUNCTIONS, Formula, parse
from jaxncc.tables.limits import check_size, check_splines
from jaxncc.tables.spelling import is_whole
from jaxncc.tables.vetting import check_harmless
from jaxncc.text import counted, listed

Variables = dict[str, pd.Series]
_INTERCEPT = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True)
class Encoding:
    """How a formula's terms became columns."""

    formula: str
    groups: dict[str, list[str]]  # each term of the formula, and the names of its columns
    levels: dict[str, list[Any]]  # of each factor
    state: dict[str, Any]  # knots, means and the like, as formulaic keeps them
    trusted: bool = True  # False if it was read from a file that anybody may have written

    @property
    def names(self) -> list[str]:
        """The names of all columns, in order."""
        return [name for group in self.groups.values() for name in group]


class Design(NamedTuple):
    """The covariates of some rows. A column may be a view of the user's frame."""

    columns: list[np.ndarray]
    offset: np.ndarray | None
    encoding: Encoding


def read_variables(frame: pd.DataFrame, wanted: Mapping[str, bool]) -> Variables:
    """The columns that `Formula.variables` names, under those names."""
    return {
        name: as_covariate(frame, find_column(frame, name, "The formula"), as_factor=is_factor)
        for name, is_factor in wanted.items()
    }


def missing_in(variables: Variables) -> dict[Hashable, np.ndarray]:
    """For each variable, which rows lack it."""
    return {name: pd.isna(values.array) for name, values in variables.items()}


def read_outcome(frame: pd.DataFrame, formula: Formula) -> np.ndarray:
    """1, 0 or NaN for each row."""
    outcome = formula.outcome
    if outcome.eval_method is Factor.EvalMethod.LOOKUP:
        return as_flag(frame, find_column(frame, outcome.expr, "The formula"))
    variables = read_variables(frame, formula.outcome_variables)
    with _evaluating(outcome.expr):
        values = pd.DataFrame({outcome.expr: np.asarray(_value(outcome, variables, {}))}, index=frame.index)
    # A comparison with a missing value is False, which would make that row a control.
    unknown = np.any(list(missing_in(variables).values()), axis=0)
    return np.where(unknown, np.nan, as_flag(values, outcome.expr))


def complete_rows(frame: pd.DataFrame, missing: Mapping[Hashable, np.ndarray]) -> tuple[np.ndarray, str]:
    """Which rows lack nothing, and a sentence on the others (empty if there are none)."""
    counts = {name: count for name, mask in missing.items() if (count := np.count_nonzero(mask))}
    if not counts:
        return np.ones(len(frame), bool), ""
    lacking = np.any([missing[name] for name in counts], axis=0)
    where = ", ".join(f"{count:,} in {listed([name])}" for name, count in counts.items())
    return ~lacking, (
        f"Dropped {counted(int(lacking.sum()), 'row')} with missing values ({where}): "
        f"{rows_named(frame, lacking)}."
    )


def build_design(
    frame: pd.DataFrame,
    formula: Formula,
    variables: Variables,
    keep: np.ndarray,
    known: Encoding | None = None,
) -> Design:
    """The covariates of the rows in the mask `keep`, which lack no variable. `known` reuses an encoding."""
    everyone = bool(keep.all())
    values = {
        name: _ready(column if everyone else column[keep], formula.variables[name])
        for name, column in variables.items()
    }
    rows = int(np.count_nonzero(keep))
    state = copy.deepcopy(known.state) if known else {}
    if all(_is_plain(term, values) for term in formula.terms) and not (known and known.levels):
        check_size({str(term): 1 for term in formula.terms}, rows)
        names = [term.factors[0].expr for term in formula.terms]
        columns = [values[name].to_numpy(dtype=np.float64) for name in names]
        encoding = Encoding(formula.text, {name: [name] for name in names}, {}, state)
    else:
        columns, encoding = _materialise(frame, formula, values, keep, state, known)
        for name, column in zip(encoding.names, columns, strict=True):
            _check_finite(frame, keep, name, column)
    if known and encoding.names != known.names:
        changed = sorted(set(known.names) - set(encoding.names))
        raise DataError(
            f"These rows do not give the fitted terms {listed(changed)}. Check the columns' types."
        )
    offset = None
    for factor in formula.offsets:
        with _evaluating(factor.expr):
            part = np.broadcast_to(np.asarray(_value(factor, values, state), np.float64), rows)
        _check_finite(frame, keep, factor.expr, part)
        offset = part if offset is None else offset + part
    return Design(columns, offset, encoding)


def encode_rows(frame: pd.DataFrame, encoding: Encoding, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The columns `names` and the offset for new rows, NaN in a row that lacks a variable."""
    formula = parse(encoding.formula)
    if not encoding.trusted:
        check_harmless(formula)
    wanted = {name: is_factor or name in encoding.levels for name, is_factor in formula.variables.items()}
    variables = read_variables(frame, wanted)
    keep, _ = complete_rows(frame, missing_in(variables))
    z, offset = np.full((len(frame), len(names)), np.nan), np.zeros(len(frame))
    if keep.any():
        design = build_design(frame, formula, variables, keep, encoding)
        by_name = dict(zip(encoding.names, design.columns, strict=True))
        z[keep] = np.stack([by_name[name] for name in names], axis=1)
        offset[keep] = 0 if design.offset is None else design.offset
    return z, offset


def _ready(column: pd.Series, is_factor: bool) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind == "b" and not is_factor:
        return column.astype(np.int64)  # the sum of two booleans would be their "or"
    # Codes that are floats only for having had a gap keep the names that they have in clean data.
    if is_factor and column.dtype.kind == "f" and is_whole(column.to_numpy()):
        return column.astype(np.int64)
    return column


def _is_plain(term: Term, values: Variables) -> bool:
    first = term.factors[0]
    is_lookup = len(term.factors) == 1 and first.eval_method is Factor.EvalMethod.LOOKUP
    return is_lookup and values[first.expr].dtype.kind in "biuf"


@contextmanager
def _evaluating(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (DataError, MemoryError):
        raise
    except DataMismatchWarning as error:
        raise DataError(f"In {listed([what])}, levels= leaves out values in the data. List all.") from error
    except Exception as error:
        cause = (str(error).splitlines() or [""])[0].rstrip(".")
        raise DataError(f"Cannot compute {listed([what])}: {cause}. Check it and its columns.") from error


def _value(factor: Factor, values: Variables, state: dict[str, Any]) -> Any:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return values[factor.expr]
    context = LayeredMapping(LayeredMapping(values, name="data"), FUNCTIONS)
    return stateful_eval(factor.expr, context, None, state, None)


def _levels(value: Any) -> pd.Series | None:
    """A factor's values, or None for numbers."""
    marked = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL
    inner = getattr(value, "__wrapped__", value)
    is_text = getattr(getattr(inner, "dtype", None), "kind", "f") in "OUS"
    return pd.Series(inner) if marked or is_text else None


def _width(value: Any) -> int:
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _materialise(
    frame: pd.DataFrame,
    formula: Formula,
    values: Variables,
    keep: np.ndarray,
    state: dict[str, Any],
    known: Encoding | None,
) -> tuple[list[np.ndarray], Encoding]:
    """Each factor is looked at before any is expanded, so a factor of ids is refused while that is cheap."""
    check_splines(formula, int(keep.sum()))
    widths = {}
    for factor in dict.fromkeys(factor for term in formula.terms for factor in term.factors):
        with _evaluating(factor.expr):
            value = _value(factor, values, copy.deepcopy(state))
            labels = _levels(value)
        if labels is None:
            widths[factor.expr] = _width(value)
            continue
        # A row outside every level would silently count as the reference level.
        _check_finite(frame, keep, factor.expr, np.where(labels.isna(), np.nan, 0))
        found = labels.unique().tolist()
        widths[factor.expr] = max(1, len(found) - 1)
        if hidden := [label for label in found if isinstance(label, str) and label.startswith("__")]:
            # formulaic would leave its column out, and so merge it with the reference level.
            raise DataError(
                f"{listed([factor.expr])} has the level {listed(hidden)}, but no level can begin with two "
                "underscores. Rename it, or write NA if it means that the value is missing."
            )
        if known and (unseen := ~labels.isin(known.levels.get(factor.expr, [])).to_numpy()).any():
            raise DataError(
                f"{listed([factor.expr])} has {listed(labels[unseen].unique().tolist())} in "
                f"{rows_named(frame, np.flatnonzero(keep)[unseen])}, which the fit never saw. "
                f"Its levels are {listed(known.levels.get(factor.expr, []), 20)}."
            )
    sizes = {str(term): math.prod(widths[f.expr] for f in term.factors) for term in formula.terms}
    check_size(sizes, int(keep.sum()))

    levels = known.levels if known else {}
    # The intercept makes each factor drop its reference level; it is itself dropped below.
    spec = formulaic.ModelSpec(
        formula=formulaic.SimpleFormula([_INTERCEPT, *formula.terms]),
        na_action="ignore",
        transform_state=state,
        encoder_state={key: (Factor.Kind.CATEGORICAL, {"categories": own}) for key, own in levels.items()},
    )
    data = pd.DataFrame({name: column.array for name, column in values.items()}, copy=False)
    with _evaluating(formula.text):
        matrix = spec.get_model_matrix(data, context=FUNCTIONS)
        columns = [column.to_numpy(dtype=np.float64) for _, column in matrix.items()][1:]
    done = matrix.model_spec
    groups = {_bare(str(part.term)): [_bare(name) for name in part.columns] for part in done.structure[1:]}
    check_size({term: len(group) for term, group in groups.items()}, len(data))
    levels = {
        key: pd.Index(own["categories"]).tolist()
        for key, (_, own) in done.encoder_state.items()
        if "categories" in own
    }
    encoding = Encoding(formula.text, groups, levels, done.transform_state)
    if len(set(encoding.names)) != len(columns):
        raise DataError("Two terms of the formula have the same name. Rename a column or a level.")
    return columns, encoding


def _bare(name: str) -> str:
    return name.replace("`", "")


def _check_finite(frame: pd.DataFrame, keep: np.ndarray, name: str, column: np.ndarray) -> None:
    if (wrong := ~np.isfinite(column)).any():
        raise DataError(
            f"The term {listed([name])} has no finite value in "
            f"{rows_named(frame, np.flatnonzero(keep)[wrong])}. Change the transform, or correct the data."
        )
