"""Stiff linear problems, and Kalman's filter and smoother for them in many digits."""

import dataclasses
import decimal

import numpy as np

from tests.reference import Linear

DIGITS = 80


@dataclasses.dataclass
class Stiff(Linear):
    """Q and the prior's covariance are the products of these roots, rounded."""

    Q_root: np.ndarray
    prior_root: np.ndarray


@dataclasses.dataclass
class Estimates:
    mean: np.ndarray
    sd: np.ndarray


def stiff_linear(seed, n, m, ratio, steps=10):
    """A prior `ratio` times the noise, gaps, and by chance a singular Q or prior or a dense R."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-3, 1)  # the noise's deviation

    def root(rank):
        if rng.random() < 0.3:
            return np.eye(n)[:, rng.permutation(n)[:rank]]
        return rng.normal(size=(n, rank)) / np.sqrt(max(rank, 1))

    F = rng.normal(size=(n, n))
    F = [
        0.98 * np.linalg.qr(F)[0],
        F / np.abs(np.linalg.eigvals(F)).max(),
        np.eye(n) + 0.1 * F / np.sqrt(n),
        np.eye(n) + np.eye(n, k=1),
    ][rng.integers(4)]
    H = rng.normal(size=(m, n)) if rng.random() < 0.8 else np.eye(n)[rng.integers(n, size=m)]
    R_root = np.diag(rng.uniform(1, 1.5, m))
    R_root = unit * (R_root + (rng.random() < 0.4) * np.tril(rng.normal(size=(m, m)), -1) / m**0.5)
    Q_root = unit * 10 ** rng.uniform(-2, 1) * root(rng.choice([0, 1, n // 2, n]))
    prior_root = unit * np.sqrt(ratio) * root(rng.choice([1, (n + 1) // 2, n, n, n]))

    mean, y = unit * rng.normal(size=n), []
    x = mean + prior_root @ rng.normal(size=prior_root.shape[1])
    for _ in range(steps):
        x = F @ x + Q_root @ rng.normal(size=Q_root.shape[1])
        y.append(H @ x + R_root @ rng.normal(size=m))
    is_lost = (rng.random((steps, m)) < 0.2) | (rng.random((steps, 1)) < 0.15)
    y = np.where(is_lost, np.nan, y)
    Q, R, cov = (B @ B.T for B in (Q_root, R_root, prior_root))
    return Stiff(F, H, Q, R, mean, cov, y, Q_root, prior_root)


def exact(A):
    return np.vectorize(decimal.Decimal, [object])(np.asarray(A, float))


def solve(A, B):
    """Gauss-Jordan elimination, for a positive definite A."""
    rows = np.hstack([A, B])
    for k in range(len(A)):
        pivot_row = rows[k] / rows[k, k]
        rows = rows - np.outer(rows[:, k], pivot_row)
        rows[k] = pivot_row
    return rows[:, len(A) :]


def estimates(means, variances):
    return Estimates(np.array(means, float), np.sqrt(np.maximum(np.array(variances, float), 0)))


def in_many_digits(p):
    """Filtered and smoothed estimates. The smoother is Bryson and Frazier's, which inverts no P."""
    with decimal.localcontext(prec=DIGITS):
        F, x, eye = exact(p.F), exact(p.mean), exact(np.eye(len(p.mean)))
        Q, P = (exact(B) @ exact(B).T + 0 * eye for B in (p.Q_root, p.prior_root))
        forward = []
        for y in p.y:
            x, P, seen = F @ x, F @ P @ F.T + Q, ~np.isnan(y)
            score, information = 0 * x, 0 * P
            if seen.any():
                H = exact(p.H[seen])
                weighted = solve(H @ P @ H.T + exact(p.R[np.ix_(seen, seen)]), H).T
                score, information = weighted @ (exact(y[seen]) - H @ x), weighted @ H
            kept = eye - P @ information
            x, P = x + P @ score, kept @ P
            P = (P + P.T) / 2
            forward.append((x, P, score, information, kept))

        later_score, later_information, backward = 0 * x, 0 * P, []
        for x, P, score, information, kept in reversed(forward):
            explained = (P @ later_information * P).sum(axis=1)
            backward.append((x + P @ later_score, np.diagonal(P) - explained))
            back = (kept @ F).T
            later_score = F.T @ score + back @ later_score
            later_information = F.T @ information @ F + back @ later_information @ back.T
    filtered = estimates([row[0] for row in forward], [np.diagonal(row[1]) for row in forward])
    return filtered, estimates(*zip(*backward[::-1], strict=True))
