"""Random cohorts, and who is eligible in them by the definition alone."""

import numpy as np
import pandas as pd

HISTORIES = {"stop": "exit", "event": "died", "start": "entry", "subject": "id"}


def random_cohort(seed, n_subjects, last_time=12):
    """Shuffled start/stop rows with gaps and repeated events. Whole numbers make ties and edges common."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n_subjects):
        cuts = np.sort(rng.choice(last_time, rng.integers(2, 6), replace=False)) + 1
        born = -int(rng.integers(4))
        rows += [(f"s{subject}", born, cuts[i], cuts[i + 1]) for i in range(len(cuts) - 1) if i != 2]
    frame = pd.DataFrame(rows, columns=["id", "born", "entry", "exit"])
    for column, size in {"sex": 2, "site": 4, "weight": 9, "height": 6}.items():
        frame[column] = rng.integers(size, size=len(frame))
    frame["exposed"] = np.arange(len(frame)) % 2
    frame["dose"] = rng.normal(size=len(frame))
    frame["died"] = (rng.random(len(frame)) < 0.3) | (frame.index == 0)
    return frame.sample(frac=1, random_state=rng).reset_index(drop=True)


def eligible(frame, case, match=(), caliper=None, origin=None):
    """The case's time and the set of rows that may be its controls."""
    column = {name: frame[name].to_numpy() for name in ("id", "entry", "exit", *match, *(caliper or {}))}
    zero = frame[origin].to_numpy() if origin else 0
    start, stop = column["entry"] - zero, column["exit"] - zero
    fits = (start < stop[case]) & (stop[case] <= stop) & (column["id"] != column["id"][case])
    for name, width in (dict.fromkeys(match, 0) | (caliper or {})).items():
        fits &= abs(column[name] - column[name][case]) <= width
    return stop[case], set(np.flatnonzero(fits).tolist())
