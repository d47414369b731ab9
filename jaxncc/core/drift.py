"""Drift: the part of the covariates that is a function of time alone.

Cox's model and Thomas' estimate ignore it, but a pool that spans an interval of time does not.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxncc.core.arrays import Arr, column, latest, namespace, run_starts, run_sums, run_total
from jaxncc.core.plan import FEWEST_TO_MERGE, Timeline, is_thin
from jaxncc.core.scaling import Group
from jaxncc.core.windows import Windows, doubled, make_windows, window_parts

SPANS = (1.5, 0.5, 0.17)  # × K_s^(2/3) cases a side; the widest that leaves no drift behind is used
NARROWEST = 1.0  # × √K / (m_s + 1) cases a side: a narrower smooth fits the noise, which is a bias too
FINE_CELL = 6  # cases
ROUGH = 2.5  # standard errors


def find_centre(
    line: Timeline, cases: Group, controls: Group, basis: Arr, *, detrend: bool
) -> tuple[Arr, Timeline]:
    """What to take from each set's covariates and offset: the drift, or else just the stratum's mean.

    The timeline comes back marked as rough if even the narrowest smooth leaves drift behind.
    """
    xp = namespace(line.rank)
    share = controls.count / xp.maximum(cases.count + controls.count, 1)
    means = cases.mean + column(share, cases.mean) * (controls.mean - cases.mean)
    level = run_total(means * line.cases[:, None], line.new_stratum) / line.stratum_cases[:, None]
    if not detrend:
        return level, line
    means = means - level
    scale = line.stratum_cases ** (2 / 3)
    least = NARROWEST * xp.sqrt(line.cases.sum()) / (1 + line.stratum_controls / line.stratum_cases)

    def attempt(span: Arr) -> tuple[Arr, Arr]:
        half_width = xp.clip(least, span * scale, SPANS[0] * scale)
        windows = make_windows(line.rank, line.new_stratum, half_width)
        drift, leverage = local_line(means, line.cases, line.time, windows)
        left = (means - drift)[:, :-1] @ basis
        cells = xp.maximum(half_width / 3, FINE_CELL), FINE_CELL
        return drift, xp.maximum(*(roughness(left, leverage, line, cell) for cell in cells)) > ROUGH

    if xp is np:
        for span in SPANS:
            drift, rough = attempt(span)
            if not rough:
                break
    else:
        drifts, roughs = lax.map(attempt, jnp.asarray(SPANS, means.dtype))
        rough = roughs.all()
        drift = drifts[jnp.where(rough, -1, jnp.argmin(roughs))]
    return level + drift, line._replace(rough=rough)


def roughness(left: Arr, leverage: Arr, line: Timeline, cell: Arr) -> Arr:
    """By how many standard errors the residuals `left` differ more between cells of time than within them.

    This is an analysis of variance, summed over the whitened covariates, in which each cell has its own
    variance. Sets that share nothing with their neighbours take no part.
    """
    xp = namespace(left, line.rank)
    weight = line.cases * (~is_thin(line) | (line.stratum_cases >= FEWEST_TO_MERGE))
    starts = line.new_stratum | run_starts(xp.floor(line.rank / cell))
    squares = weight * xp.einsum("sd,sd->s", left, left)
    mass, sets, spent, total = run_sums(
        xp.stack([weight, xp.sign(weight), weight * leverage, squares], axis=1), starts
    ).T
    sums = run_sums(left * weight[:, None], starts)
    between = xp.einsum("cd,cd->c", sums, sums) / xp.maximum(mass, 1)
    # A cell of few sets borrows the others' variance; failing those, that of a mean of whitened rows.
    within, freedom = total - between, sets - xp.sign(sets)
    prior = left.shape[1] * line.cases.sum() / (line.cases + line.controls).sum()
    common = (within.sum() + prior) / (freedom.sum() + 1)
    variance = xp.where(freedom > 1, within / xp.maximum(freedom, 1), common)
    free = xp.sign(sets) - spent  # the cell's one degree of freedom, less what the smooth took
    noise = 2 * xp.sum(xp.maximum(free, 0) * variance**2) / left.shape[1]
    return xp.sum(between - free * variance) / xp.sqrt(noise + 1e-6)


def local_line(values: Arr, weight: Arr, time: Arr, windows: Windows) -> tuple[Arr, Arr]:
    """The weighted least-squares line through `values` (sets, d) over each window, at the set's own time.

    A window with one distinct time gives its mean. The second result is the leverage of one unit of weight.
    """
    xp = namespace(values, weight, time)
    times = doubled(time)
    # Each part of a window measures time from its own set next to the cut, which keeps the sums local.
    origin = times[latest(windows.starts)]
    lapse, mass = times - origin, doubled(weight)
    clock = window_parts(xp.stack([mass, mass * lapse, mass * lapse**2], axis=1), windows)
    weighted = doubled(values * weight[:, None])
    level, tilt = window_parts(weighted, windows), window_parts(weighted * lapse[:, None], windows)

    shift = xp.where(windows.filled, origin[windows.ends] - time[None], 0)
    count, first, second = clock[..., 0], clock[..., 1], clock[..., 2]
    total = count.sum(axis=0)
    total = xp.where(total > 0, total, 1)
    mean_lapse = (first + shift * count).sum(axis=0) / total
    shift = shift - mean_lapse[None]
    spread = (second + shift * (2 * first + shift * count)).sum(axis=0)
    # The fitted value is the mean less slope × mean_lapse, written as a weight on each of the four sums.
    lever = xp.where(spread > 0, mean_lapse, 0) / xp.where(spread > 0, spread, 1)
    on_level = 1 / total[None] - lever[None] * shift
    fitted = xp.einsum("ps,psd->sd", on_level, level) - lever[:, None] * (tilt[0] + tilt[1])
    return fitted, 1 / total + lever * mean_lapse
