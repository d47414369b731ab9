"""Drift: the part of the covariates that is a function of time alone.

Cox's model and Thomas' estimate ignore it, but a pool that spans an interval of time does not.
"""

from jaxncc.core.arrays import Arr, latest, namespace
from jaxncc.core.windows import Windows, doubled, window_parts


def local_line(values: Arr, weight: Arr, time: Arr, windows: Windows) -> Arr:
    """The weighted least-squares line through `values` (sets, d) over each window, at the set's own time.

    A window with one distinct time gives its mean.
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
    return xp.einsum("ps,psd->sd", on_level, level) - lever[:, None] * (tilt[0] + tilt[1])
