"""Linking a sampled study to the cohort that it was drawn from, and checking that the two agree."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxncc.errors import DataError
from jaxncc.tables import sampled
from jaxncc.tables.columns import as_numbers, find_column, rows_named
from jaxncc.tables.event_times import event_times
from jaxncc.tables.follow_up import FollowUp, complete_codes
from jaxncc.tables.layouts import Layout
from jaxncc.tables.spelling import distinct, folded, spread
from jaxncc.text import counted, listed

_SAME = "Give the cohort, its row order, the times and the matching exactly as they were for sampling."


@dataclass(frozen=True)
class Sets:
    """One entry a sampled set."""

    case: np.ndarray  # the cohort row of one of its cases
    controls: np.ndarray
    eligible: np.ndarray  # those at risk in its stratum, less its own cases


def cohort_rows(study: pd.DataFrame, cohort: pd.DataFrame, subject: Hashable | None) -> np.ndarray:
    """The position in the cohort of each row of the study: by `ncc_row`, or by the subject's id."""
    present = {folded(label): label for label in study.columns}
    if subject is not None:
        (own, ids), (theirs, known) = (
            distinct(frame[find_column(frame, subject, "subject")]) for frame in (study, cohort)
        )
        if len(known) == len(cohort):
            rows = spread(pd.Index(known)[theirs].get_indexer(ids), own, -1)
            return _found(study, subject, rows, len(cohort))
    if sampled.ROW not in present:
        raise DataError(
            "To link the study to the cohort, name in subject= a column of ids that both have, with one row "
            f"of the cohort for each id. Only a study from jaxncc.sample, with its {sampled.ROW}, needs none."
        )
    return _found(study, sampled.ROW, as_numbers(study, present[sampled.ROW]), len(cohort))


def _found(study: pd.DataFrame, column: Hashable, rows: np.ndarray, count: int) -> np.ndarray:
    if (wrong := ~((rows >= 0) & (rows < count) & (rows % 1 == 0))).any():
        raise DataError(
            f"The cohort lacks the {listed([column])} of the study's {rows_named(study, wrong)}. {_SAME}"
        )
    return rows.astype(np.int64)


def linked_sets(
    study: pd.DataFrame,
    layout: Layout,
    case: np.ndarray,
    rows: np.ndarray,
    cohort: pd.DataFrame,
    follow: FollowUp,
    stratum: np.ndarray,
) -> Sets:
    """The sets, unless the study could not have been drawn from this cohort for all of its events."""

    def refuse(wrong: np.ndarray, fault: str) -> None:
        if wrong.any():
            raise DataError(f"In the study's {rows_named(study, wrong)}, {fault}. {_SAME}")

    sets = complete_codes(study, list(layout.sets))
    cases, size = np.bincount(sets, case), np.bincount(sets)
    refuse(case & ~follow.event[rows], "the case has no event in the cohort")
    times_a_case = np.bincount(rows[case], minlength=len(cohort))
    if (again := case & (times_a_case[rows] > 1)).any():
        raise DataError(
            f"One event is the case of several sets ({rows_named(study, again)}). Someone who has the event "
            "later is still a control in an earlier set: put the study's own case flag left of ~."
        )
    if (unsampled := follow.event & (times_a_case == 0)).any():
        raise DataError(
            f"The study has no set for {counted(int(unsampled.sum()), 'event')} of the cohort "
            f"({rows_named(cohort, unsampled)}). Add each as a set, of one row if it had no control."
        )
    refuse(cases[sets] == 0, "the set has no case")
    refuse(pd.DataFrame({"set": sets, "row": rows}).duplicated().to_numpy(), "a member is in a set twice")
    leader = np.zeros(len(size), np.int64)
    leader[sets[case]] = rows[case]
    time = follow.stop[leader[sets]]
    refuse(
        (follow.start[rows] >= time) | (follow.stop[rows] < time),
        "the member is not at risk at the case's time",
    )
    refuse(stratum[rows] != stratum[leader[sets]], "the member is not in the case's matching group")

    times = event_times(follow.start, follow.stop, follow.event, stratum)
    at_risk = times.over_rows(np.ones(len(cohort)))[times.end[leader] - 1]
    for label in study.columns:
        if folded(label) == sampled.AT_RISK:
            refuse(
                as_numbers(study, label) != at_risk[sets],
                f"{sampled.AT_RISK} is not the cohort's number at risk",
            )
    return Sets(leader, size - cases, at_risk - cases)
