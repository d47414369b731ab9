"""Speed and memory of `jaxncc.fit`, against `clogit` of the Rust package `survival`.

python -m experiments.benchmark_fit [--sets 100000] [--repeats 5]
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

import jaxncc

ROWS, TERMS = 6, 10
NAMES = [f"x{k}" for k in range(TERMS)]
FORMULA = f"case ~ {' + '.join(NAMES)}"


def study(sets: int) -> pd.DataFrame:
    """Sets in no order of time. Controls are N(0, I), so under Cox's model cases are N(β, I)."""
    rng = np.random.default_rng(1)
    z = rng.normal(size=(TERMS, sets * ROWS))
    z[:, ::ROWS] += np.linspace(-0.5, 0.5, TERMS)[:, None]
    return pd.DataFrame(z.T, columns=NAMES, copy=False).assign(
        case=(np.arange(sets * ROWS) % ROWS == 0).astype(int),
        set=np.arange(sets).repeat(ROWS),
        time=rng.uniform(0, 10, sets).repeat(ROWS),
    )


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def measure(sets: int, repeats: int, with_peer: bool) -> tuple[dict[str, tuple[float, float]], float]:
    """Each method's first and median later seconds, taken in turns, and the process's peak gigabytes."""
    frame, fit = study(sets), jaxncc.fit
    calls = {
        "Thomas": lambda: fit(FORMULA, frame, sets="set"),
        "default Chen": lambda: fit(FORMULA, frame, sets="set", time="time"),
    }
    if with_peer:
        import survival

        calls["Rust `clogit`"] = lambda: survival.clogit(f"{FORMULA} + strata(set)", frame)
    first = {name: timed(call) for name, call in calls.items()}
    if with_peer:
        theirs = np.ravel(first["Rust `clogit`"][1].coefficients)
        np.testing.assert_allclose(first["Thomas"][1].params, theirs, atol=1e-6)
    seconds = {name: took for name, (took, _) in first.items()}
    del first
    later = np.median([[timed(call)[0] for call in calls.values()] for _ in range(repeats)], axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {name: (seconds[name], took) for name, took in zip(calls, later, strict=True)}, peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sets", type=int, default=100_000, help="a hundredth and ten times this are run too"
    )
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print("| Sets | Method | First call, s | Later calls, s | Ratio |\n|---|---|---|---|---|")
    before: dict[str, tuple[float, float]] = {}
    sizes = ((options.sets // 100, 10, True), (options.sets, 1, True), (options.sets * 10, 1, False))
    for sets, more, with_peer in sizes:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            times, peak = pool.submit(measure, sets, more * options.repeats, with_peer).result()
        for name, (first, later) in times.items():
            if with_peer:
                ratio = f"{times['Rust `clogit`'][1] / later:.1f}× the peer's speed"
            else:
                ratio = f"{later / before[name][1]:.1f}× the time of a tenth; process peak {peak:.1f} GB"
            print(f"| {sets:,} | {name} | {first:.2f} | {later:.3g} | {ratio} |", flush=True)
        before = times


if __name__ == "__main__":
    main()
