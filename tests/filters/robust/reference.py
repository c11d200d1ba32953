"""The robust filters on a linear model, in plain NumPy and with every matrix written out."""

import numpy as np
from numpy.linalg import cholesky, inv
from scipy import integrate, linalg, stats


def run(p, update, redraw=True):
    """`update` gets the present channels only, and a dict to remember things in."""
    x, P, memory, rows = p.mean, p.cov, {}, []
    for y in p.y:
        seen, moved = ~np.isnan(y), p.F @ P @ p.F.T
        memory |= {"seen": seen, "step": p.F @ x - x}
        x, P = p.F @ x, moved + p.Q
        H, R = p.H[seen], p.R[np.ix_(seen, seen)]
        v, spread = y[seen] - H @ x, P if redraw else moved
        memory["S"] = H @ spread @ H.T + R
        x, P = update(x, P, H @ spread @ inv(P), R, v, memory)
        rows.append((x, P))
    return tuple(map(np.array, zip(*rows, strict=True)))


def weighted(x, P, H, R, v, w):
    R = R / np.maximum.outer(w, w)
    K = P @ H.T @ inv(H @ P @ H.T + R)
    return x + K @ v, P - K @ H @ P


def huber(x, P, H, R, v, memory):
    return weighted(x, P, H, R, v, np.minimum(1, 1.5 * np.sqrt(np.diag(memory["S"])) / abs(v)))


def gated(x, P, H, R, v, memory):
    kept = v**2 <= 9 * np.diag(memory["S"])
    return weighted(x, P, H[kept], R[np.ix_(kept, kept)], v[kept], np.ones(kept.sum()))


def wolf(x, P, H, R, v, memory):
    return weighted(x, P, H, R * (1 + v @ inv(R) @ v / 16), v, np.ones(len(v)))


def student_t(x, P, H, R, v, memory):
    w = np.ones(len(v))
    for _ in range(5):
        mean, cov = weighted(x, P, H, R, v, w)
        w = 5 / (4 + ((v - H @ (mean - x)) ** 2 + np.diag(H @ cov @ H.T)) / np.diag(R))
    return mean, cov


def outlyingness(column, memory, floor=0.0):
    present = np.concatenate([memory["seen"], np.ones(len(memory["step"]), bool)])
    whole = np.zeros(len(present))
    whole[present] = column
    Z, memory["column"] = np.column_stack([memory.get("column", whole), whole])[present], whole
    PS = np.zeros(len(Z))
    for direction in Z - np.median(Z, axis=0):
        if direction.any():
            along = Z @ direction / np.linalg.norm(direction)
            distance = abs(along - np.median(along))
            PS = np.maximum(PS, distance / (max(1.4826 * np.median(distance), floor) or np.inf))
    return np.maximum(PS, 1e-9)


def published(x, P, H, R, v, memory, always=False):
    """Algorithm 1 of Wang et al. (2019). With `always`, their GM-UKF."""
    whiten = inv(cholesky(linalg.block_diag(R, P)))
    C, z = whiten @ np.vstack([H, np.eye(len(x))]), whiten @ np.concatenate([v, 0 * x])
    PS = outlyingness(np.concatenate([v, x]), memory)
    flagged = stats.chi2.ppf(0.975, 2) < PS
    w = np.where(flagged | (not always), np.minimum(1, 1.5**2 / PS**2), 1)
    shift = 0 * x
    for _ in range(10):
        r = abs(z - C @ shift)
        s = 1.4826 * 1.129 * np.median(r) or 1.0
        omega = np.diag(1.5 / np.maximum(r / (s * w), 1.5))
        last, shift = shift, inv(C.T @ omega @ C) @ C.T @ omega @ z
        if abs(shift - last).max() <= 1e-2:
            break
    if not (always or flagged.any()):
        return x + shift, P - P @ H.T @ inv(memory["S"]) @ H @ P
    return x + shift, MU * inv(C.T @ C) @ C.T @ np.diag(w**2) @ C @ inv(C.T @ C)


_INNER = integrate.quad(lambda r: r**2 * stats.norm.pdf(r), -1.5, 1.5)[0]
MU = (_INNER + 2 * 1.5**2 * stats.norm.sf(1.5)) / (1 - 2 * stats.norm.sf(1.5)) ** 2


def repaired(x, P, H, R, v, memory):
    """The steps of docs/methods/outliers.md, for a diagonal R."""
    d, S, step, m = np.sqrt(stats.chi2.ppf(0.975, 2)), memory["S"], memory["step"], len(v)
    g, J = H.T @ inv(S) @ v, np.maximum(np.diag(H.T @ inv(S) @ H), 1e-300)
    t2, nis = g**2 / J, v @ inv(S) @ v
    taken_back = np.clip(-g / J, np.minimum(step, 0), np.maximum(step, 0))
    disputed = taken_back * t2**2 / (t2**2 + d**4)
    refuted = taken_back * t2**2 / (t2**2 + (d**2 + nis - t2) ** 2)
    b = np.sort(v**2 / np.diag(S))[[(m - 1) // 2, m // 2, -1]] if m else np.zeros(3)
    g = b**3 / (b**3 + np.array([2, 3, 15]) ** 6)
    doubt = memory["doubt"] = min(max(g[0], g[1] * (1 - g[2])), memory.get("doubt", 1) + 0.1)
    wide = (1 + doubt) * (P + np.diag(refuted**2))
    column = [v / np.sqrt(np.diag(H @ wide @ H.T + R)), disputed / np.sqrt(np.diag(P))]
    w = np.minimum(1, d**2 / outlyingness(np.concatenate(column), memory, 1.0) ** 2)
    whiten = inv(cholesky(linalg.block_diag(R, wide)))
    C, z = whiten @ np.vstack([H, np.eye(len(x))]), whiten @ np.concatenate([v, 0 * x])
    shift = 0 * x
    for k in range(6):
        r = abs(z - C @ shift)
        suspicion = (np.arange(len(z)) < m) * (1 - doubt) * (1 - w if k < 2 else 1)
        corner = 1.5 * (w + (1 - w) * doubt**8) / np.maximum(1, suspicion * r**2 / (4 * d**2))
        omega = np.diag(corner / np.maximum(r, corner))
        shift = inv(C.T @ omega @ C) @ C.T @ omega @ z
    return x + shift, inv(C.T @ omega @ C)
