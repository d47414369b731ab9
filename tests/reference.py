"""The estimators as dense, literal NumPy sums over a frame's rows. They share no code with the package."""

from itertools import combinations

import numpy as np
from scipy.optimize import root

KERNELS = {
    "uniform": lambda x: 1.0 + 0 * x,
    "epanechnikov": lambda x: 1 - x**2,
    "biweight": lambda x: (1 - x**2) ** 2,
}


def covariates(frame):
    return frame.filter(regex=r"^x\d").to_numpy()


def solve(score, start):
    """The root, and minus the inverse of its complex-step Jacobian."""

    def jacobian(beta):
        return np.array([score(beta + 1e-20j * step).imag * 1e20 for step in np.eye(len(beta))]).T

    beta = root(score, start, jac=jacobian, tol=1e-13).x
    assert np.abs(score(beta)).max() < 1e-8
    return beta, -np.linalg.inv(jacobian(beta))


def conditional_score(z, case, sets):
    """U_P, by listing every way to choose each set's cases."""
    choices = []
    for label in np.unique(sets):
        rows = np.flatnonzero(sets == label)
        subsets = np.array(list(combinations(rows, case[rows].sum())))
        choices.append(z[subsets].sum(axis=1) - z[rows[case[rows]]].sum(axis=0))

    def score(beta):
        means = (np.exp(sums @ beta) @ sums / np.exp(sums @ beta).sum() for sums in choices)
        return -sum(means, 0 * beta)

    return score


def thomas(frame):
    z = covariates(frame)
    return solve(conditional_score(z, frame.case.to_numpy() == 1, frame.set.to_numpy()), np.zeros(z.shape[1]))


def closeness(position, stratum, half_width, kernel="uniform"):
    """ψ between every two rows."""
    distance = np.abs(position[:, None] - position) / np.reshape(half_width, (-1, 1))
    height = KERNELS.get(kernel, kernel)(np.minimum(distance, 1))
    return np.where((distance <= 1 + 1e-9) & (stratum[:, None] == stratum), height, 0)


def pooled_score(z, case, psi, pilot, weight=None, h=None):
    """(3.1) to (3.3), or section 5's equation. `v` multiplies each row's part in it."""

    def score(beta, v=1.0):
        risk = np.exp(z @ (beta if pilot is None else pilot))
        mb = psi[:, ~case] @ risk[~case] / psi[:, case].sum(axis=1)
        w = v * (np.ones(len(z)) if h else weight(risk, mb) if weight else mb / (risk + mb))
        values = h(z, beta) if h else z
        mass = psi[case][:, ~case] * (w * np.exp(z @ beta))[~case]
        return w[case] @ (values[case] - mass @ values[~case] / mass.sum(axis=1, keepdims=True))

    return score


def literal_score(frame, bandwidth, pilot, kernel="uniform", **variant):
    psi = closeness(frame.time.to_numpy(), frame.stratum.to_numpy(), bandwidth, kernel)
    return pooled_score(covariates(frame), frame.case.to_numpy() == 1, psi, pilot, **variant)


def influences(score, beta, bread, sets):
    """∂β̂/∂v_s for each set."""
    return np.array([bread @ score(beta, 1 + 1e-20j * (sets == s)).imag * 1e20 for s in np.unique(sets)])


def default_score(frame, pilot, span=1.5, outlying=()):
    """The default of docs/method.md, given the span that the drift's ladder stops at."""
    case, z = frame.case.to_numpy() == 1, covariates(frame).copy()
    label, time, stratum = (frame[name].to_numpy() for name in ("set", "time", "stratum"))
    peers = stratum[:, None] == stratum
    rank = (peers * ((time < time[:, None]) + (time == time[:, None]) / 2)) @ case
    size, root_k = peers @ case.astype(float), np.sqrt(case.sum())
    m = peers @ (1.0 - case) / size

    own = label[:, None] == label
    set_mean = own @ z / own.sum(axis=1, keepdims=True)
    reach = np.clip(root_k / (m + 1), span * size ** (2 / 3), 1.5 * size ** (2 / 3))
    for row, near in enumerate((closeness(rank, stratum, reach) > 0) & case):
        degree = int(np.ptp(time[near]) > 0)
        z[row] -= np.polyfit(time[near] - time[row], set_mean[near], degree)[-1]

    psi = closeness(rank, stratum, np.maximum(0.4 * size ** (2 / 3), root_k / m))
    thin = m * size < 4 * root_k
    pooled = ~thin & (psi @ ~case >= root_k / 2)
    pooled &= ~np.isin(label, outlying)
    part = np.unique([stratum, np.floor(rank * np.ceil(size / 8) / size)], axis=1, return_inverse=True)[1]
    overlong = (part[:, None] == part) @ case.astype(int) > 8
    part = np.unique([part, time * overlong], axis=1, return_inverse=True)[1]
    merged = thin & (size >= 12) & ((part[:, None] == part) @ case.astype(int) <= 8)
    rest = conditional_score(z[~pooled], case[~pooled], np.where(merged, -1 - part, label)[~pooled])
    shared = pooled_score(z[pooled], case[pooled], psi[pooled][:, pooled], pilot)
    return lambda beta: shared(beta) + rest(beta)
