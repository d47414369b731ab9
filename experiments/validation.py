"""Coverage and precision of the default fit, and the size and power of its checks, through `jaxncc.fit`.

python -m experiments.validation [--replicates 2000] [--seed 1] [--only NAME ...]
"""

import argparse
import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

import jaxncc
from experiments.designs import DESIGNS, Design, strata

Row = dict[str, float]
UNDECLARED = {f"four strata, m = {m}": partial(strata, levels=4, controls=m) for m in (2, 1)}
PROPORTIONAL = ("null", "four strata", "shared sets")


def fitted(design: Design, study: pd.DataFrame, **options: object) -> jaxncc.Fit:
    formula, matched = f"case ~ {' + '.join(design.beta)}", "level" if design.matched else None
    return jaxncc.fit(formula, study, sets="set", time="time", matched_on=matched, **options)


def judged(name: str, fit: jaxncc.Fit, design: Design) -> Row:
    """With several terms, squared errors are added and coverage is averaged."""
    error = fit.params.to_numpy() - list(design.beta.values())
    return {f"{name} error": error @ error, f"{name} covers": np.mean(abs(error) < 1.959964 * fit.bse)}


def valid(name: str, rng: np.random.Generator) -> Row:
    design = DESIGNS[name]
    study = design.draw(rng)
    try:
        fit = fitted(design, study)
    except jaxncc.ConvergenceError:
        return {"failed": 1}
    assert fit.thomas is not None and fit.pooling is not None
    row = judged("default", fit, design) | judged("Thomas", fit.thomas, design)
    row |= {"failed": 0, "sets": fit.n_sets, "warns": bool(fit.pooling.suspect), "rough": fit.pooling.rough}
    with suppress(jaxncc.ConvergenceError, jaxncc.DataError):
        literal = fitted(design, study, bandwidth=0.05 * np.ptp(study.time), detrend=False)
        row |= judged("literal", literal, design)
    return row | ({"rejects": fit.ph_test()["p"].iloc[-1] < 0.05} if name in PROPORTIONAL else {})


def undeclared(name: str, rng: np.random.Generator) -> Row:
    design = Design("", UNDECLARED[name], {"x": 0.7})
    fit = fitted(design, design.draw(rng))
    assert fit.pooling is not None
    return judged("default", fit, design) | {"warns": bool(fit.pooling.suspect)}


def one(trial: Callable[..., Row], name: str, seed: int, index: int) -> Row:
    with warnings.catch_warnings(action="ignore"):
        return trial(name, np.random.default_rng([seed, zlib.crc32(name.encode()), index]))


def cells(table: pd.DataFrame) -> Iterator[str]:
    mean = table.mean()
    yield f"{mean['sets']:,.0f}"
    yield f"{mean['Thomas covers']:.1%}"
    for name in ("default", "literal"):
        both = table[["Thomas error", f"{name} error"]].dropna().to_numpy().T
        ratio = both[0].mean() / both[1].mean()
        error = np.std(both[0] - ratio * both[1]) / both[1].mean() / np.sqrt(both.shape[1])
        yield f"{mean[f'{name} covers']:.1%}"
        yield f"{ratio:.2f}" + (f" ± {error:.2f}" if name == "default" else "")
    yield from (f"{mean[name]:.1%}" for name in ("warns", "rough"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=[*DESIGNS, *UNDECLARED], metavar="NAME")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    notes = []
    print("| Scenario | Design | Sets | Thomas covers | Default covers | Default gain ", end="")
    print("| Literal covers | Literal gain | Warns | Not pooled |\n" + "|---" * 10 + "|")
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as pool:
        for name in options.only or [*DESIGNS, *UNDECLARED]:
            trial = partial(one, valid if name in DESIGNS else undeclared, name, options.seed)
            table = pd.DataFrame(pool.map(trial, range(options.replicates), chunksize=25), dtype=float)
            if name in UNDECLARED:
                warns, covers = table["warns"].mean(), table["default covers"].mean()
                notes.append(f"{name}, without matched_on: warns in {warns:.1%} and covers {covers:.1%}")
                continue
            print(f"| {name} | {DESIGNS[name].words} | {' | '.join(cells(table))} |", flush=True)
            if missing := int(table["literal error"].isna().sum()):
                notes.append(
                    f"{name}: {table['failed'].sum():.0f} with no default fit, {missing} no literal one"
                )
            if name in PROPORTIONAL:
                notes.append(f"{name}: ph_test rejects {table['rejects'].mean():.1%} at the 5% level")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
