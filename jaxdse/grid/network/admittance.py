"""Admittance matrices, per unit on the system base, and their reduction to the machines."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from jaxdse.grid.network.case import Case
from jaxdse.grid.network.elements import Branch


class BranchAdmittance(NamedTuple):
    """The current into a branch is ff V[start] + ft V[end] at its from end, and
    tf V[start] + tt V[end] at its to end."""

    start: Int[np.ndarray, " branches"]
    end: Int[np.ndarray, " branches"]
    ff: Complex[np.ndarray, " branches"]
    ft: Complex[np.ndarray, " branches"]
    tf: Complex[np.ndarray, " branches"]
    tt: Complex[np.ndarray, " branches"]


def branch_admittance(case: Case, branches: Sequence[Branch] | None = None) -> BranchAdmittance:
    """The two-port admittances of the case's branches, or of those given, in pu on its base."""
    chosen = case.branches if branches is None else branches

    def column(name: str) -> np.ndarray:
        return np.array([getattr(branch, name) for branch in chosen], float)

    series = 1 / (column("r") + 1j * column("x"))
    own = series + 0.5j * column("b")
    ratio = column("tap") * np.exp(1j * np.radians(column("shift")))
    start, end = case.ends(chosen)
    return BranchAdmittance(
        start,
        end,
        ff=own / np.abs(ratio) ** 2 + column("g_from") + 1j * column("b_from"),
        ft=-series / ratio.conj(),
        tf=-series / ratio,
        tt=own + column("g_to") + 1j * column("b_to"),
    )


def bus_admittance(
    case: Case, branches: Sequence[Branch] | None = None
) -> Complex[np.ndarray, "buses buses"]:
    """Y in I = Y V, in pu on the system base, with the shunts and without the loads.

    Rows and columns are in the order of `case.buses`.
    """
    Y = np.diag([complex(bus.gs, bus.bs) / case.mva for bus in case.buses])
    f, t, *entries = branch_admittance(case, branches)
    for position, entry in zip([(f, f), (f, t), (t, f), (t, t)], entries, strict=True):
        np.add.at(Y, position, entry)
    return Y


def kron_reduce(
    Y: Complex[Array, "buses buses"], at: Sequence[int], y: Complex[Array, " sources"]
) -> tuple[Complex[Array, "sources sources"], Complex[Array, "buses sources"]]:
    """Eliminate every bus, leaving sources that reach the buses `at` through admittances `y`.

    Returns the matrices that give, from the sources' voltages, their currents and the buses'
    voltages.
    """
    voltage = bus_impedance(Y, at, y, at) * y[None, :]
    return jnp.diag(y) - y[:, None] * voltage[np.array(at)], voltage


def bus_impedance(
    Y: Complex[Array, "buses buses"],
    at: Sequence[int],
    y: Complex[Array, " sources"],
    fed: Sequence[int],
) -> Complex[Array, "buses fed"]:
    """The buses' voltages from currents into the buses `fed`, with those sources shorted."""
    identity = np.eye(len(Y))
    return jnp.linalg.solve(Y + jnp.diag(identity[:, list(at)] @ y), identity[:, list(fed)] + 0j)
