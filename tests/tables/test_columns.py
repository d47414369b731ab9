"""Columns as flags, numbers, times, groups and covariates."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxncc import DataError, DataWarning
from jaxncc.tables.columns import (
    as_codes,
    as_covariate,
    as_flag,
    as_numbers,
    as_times,
    find_column,
    is_dates,
    rows_named,
)

NAN = np.nan


def table(values, dtype=None):
    return pd.DataFrame({"x": pd.Series(values, dtype=dtype)})


def test_find_column():
    frame = pd.DataFrame(columns=[" Dose  MG", "set", "Set", 3])
    assert find_column(frame, "dose mg", "time=") == " Dose  MG"
    assert find_column(frame, "Set", "sets=") == "Set"
    assert find_column(frame, "3", "sets=") == 3
    with pytest.raises(DataError, match=r"sets=.*several"):
        find_column(frame, "SET", "sets=")
    with pytest.raises(DataError, match="Did you mean ' Dose  MG'"):
        find_column(frame, "dose_mg", "time=")


def test_rows_named():
    frame = pd.DataFrame(index=range(10, 30))
    assert rows_named(frame, [2]) == "row 12"
    assert rows_named(frame, frame.index > 14) == "rows 15, 16, 17 and 12 more"


@pytest.mark.parametrize(
    "frame",
    [
        table([1, 0, NAN]),
        table([1, 0, None], "Int8"),
        table([True, False, None]),
        table([True, False, None], "boolean"),
        table([" Yes", "NO ", "."]),
        table(["case", "Control", None], "category"),
        table(["1.0", "FALSE", "NA"]),
    ],
)
def test_flags(frame):
    assert_array_equal(as_flag(frame, "x"), [1, 0, NAN])


@pytest.mark.parametrize(
    ("convert", "values", "message"),
    [
        (as_flag, [1, 2, 1], "2 in row 1.*1/2 coding"),
        (as_flag, [0, 1, 0.5], "0.5.* in row 2"),
        (as_flag, ["yes", "maybe"], "'maybe' in row 1"),
        (as_numbers, ["1", "2", "\x1b[2J"], r"'\\x1b\[2J' in row 2"),
        (as_numbers, ["1", "1_000"], "row 1"),
        (as_numbers, [1, np.inf], "finite.*row 1"),
        (as_numbers, [[1], [2]], "nested"),
        (as_times, ["2020-01-31", "2020-02-30"], "'2020-02-30' in row 1"),
        (as_times, ["2020-01-31", "2020-02-01", "soon"], "'soon' in row 2"),
        (as_times, ["13/01/2020", "14/01/2020", "01/15/2020"], "one order.*row 2"),
        (as_times, ["01/02/2020", "03/03/2020"], "row 0.*--date-order"),
        (as_covariate, [1.0, -np.inf], "finite"),
        (as_covariate, [1, 2, 3, "4a"], r"'4a' in row 3.*C\(\)"),
        (as_covariate, ["<LOD"] * 9 + ["0.2", "0.7"], "'<LOD' in rows 0, 1, 2 and 6 more"),
        (as_covariate, ["1,5", "2,5"], "decimal="),
        (as_covariate, ["12%", "15%"], "plain number"),
        (as_covariate, [f"{dose} mg" for dose in range(4)], "plain number"),
        (as_covariate, ["O'Neil", "O’Neil."], "typed in two ways"),
        (as_covariate, ["male", "female", "Male"], r"'male' \(row 0\) and 'Male' \(row 2\)"),
    ],
)
def test_what_does_not_fit_is_named(convert, values, message):
    with pytest.raises(DataError, match=f"Column 'x'.*{message}"):
        convert(table(values), "x")


def test_a_clean_column_is_not_copied():
    frame = table([0.0, 1.0])
    for convert in (as_flag, as_numbers, as_times, as_covariate):
        assert np.shares_memory(convert(frame, "x"), frame.x.to_numpy())


@pytest.mark.parametrize(
    ("frame", "dated"),
    [
        (table([31, None]), False),
        (table(["31", ""]), False),
        (table([timedelta(31), None]), False),
        (table([timedelta(31), None], object), False),
        (table(["1970-02-01", None], "datetime64[s]"), True),
        (table([pd.Timestamp("1970-02-01 09:00", tz="Asia/Tokyo"), None]), True),
        (table([date(1970, 2, 1), None]), True),
        (table([date(1970, 2, 1), None], "date32[pyarrow]"), True),
        (table(["1 Feb 1970", "NA"], "category"), True),
    ],
)
def test_times(frame, dated):
    assert_array_equal(as_times(frame, "x"), [31, NAN])
    assert is_dates(frame, "x") is dated


def test_codes_follow_the_values_not_the_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "dense": rng.integers(-100, 100, 300).astype(np.int8),
            "sparse": rng.choice([-(2**62), 5, 2**62], 300),
            "gaps": rng.choice([0.5, 2, NAN], 300),
            "text": rng.choice(["b", "a", None], 300),
        }
    )
    for columns in (["dense"], ["sparse"], ["text", "gaps"], list(frame)):
        assert_array_equal(as_codes(frame, columns), frame.groupby(columns).ngroup().fillna(-1))
    assert not as_codes(frame, []).any()


def test_codes_of_untidy_ids():
    assert as_codes(table([10, "2", " 2 ", 2.0, "02", "NA"]), ["x"]).tolist() == [2, 1, 1, 1, 0, -1]
    assert as_codes(table([2**53 + 1, 2**53, NAN], object), ["x"]).tolist() == [1, 0, -1]
    with pytest.warns(DataWarning, match="typed in two ways"):
        assert as_codes(table(["m", "M"]), ["x"]).tolist() == [1, 0]
    with pytest.warns(DataWarning, match="'#REF!' in row 2"):
        assert as_codes(table([1, 2, "#REF!"]), ["x"]).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "frame",
    [
        table([7, 1, None], "Int64"),
        table([7, 1, None], object),
        table(["007", " 1", "."]),
        table(["1970-01-08", "1970-01-02", None]),
    ],
)
def test_numeric_covariates(frame):
    covariate = as_covariate(frame, "x")
    assert covariate.dtype == np.float64
    assert_array_equal(covariate, [7, 1, NAN])


def test_narrow_integers_do_not_overflow_in_a_formula():
    assert (as_covariate(table([100], np.int8), "x") ** 2).tolist() == [10_000]


@pytest.mark.parametrize(
    ("frame", "as_factor", "levels"),
    [
        (table(["b ", "None", " b", "NA"]), False, ["None", "b"]),
        (table(["0-4", "5-9", "10+"]), False, ["0-4", "10+", "5-9"]),
        (table(["Yes", "no", "YES"]), False, ["no", "yes"]),
        (table(["low", "high"], pd.CategoricalDtype(["low", "mid", "high"])), False, ["low", "high"]),
        (table([1, 3], pd.CategoricalDtype([3, 2, 1])), False, [3, 1]),
        (table([10, 2, "4a", 1]), True, ["1", "2", "10", "4a"]),
    ],
)
def test_factors(frame, as_factor, levels):
    assert as_covariate(frame, "x", as_factor=as_factor).cat.categories.tolist() == levels


def test_genotypes_may_differ_in_case_when_a_factor_is_asked_for():
    with pytest.warns(DataWarning, match="kept as different levels"):
        assert as_covariate(table(["aa", "AA", "Aa"]), "x", as_factor=True).cat.codes.tolist() == [2, 0, 1]
