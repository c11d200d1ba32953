"""The angles that a network's transformers give its buses before any load is fed.

Behind a Dyn5 transformer every angle is 150 degrees from the slack's. From level angles, Newton's
method then finds no solution, or one at a fraction of the right voltage.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from jaxdse.grid.network.case import Case

Angles = Float[np.ndarray, " buses"]


def no_load_angles(case: Case) -> Angles:
    """In radians. Slack buses keep theirs, and neighbours are never a whole turn apart."""
    along_tree = _along_tree(case)
    if not any(branch.shift for branch in case.branches):
        return along_tree
    return along_tree + np.angle(_balanced(case, along_tree) * np.exp(-1j * along_tree))


def _along_tree(case: Case) -> Angles:
    """Each bus's angle by the shifts on one path from its island's first slack bus."""
    start, end = case.ends()
    lag = {}
    for k, m, branch in zip(start, end, case.branches, strict=True):
        lag[k, m] = np.radians(branch.shift)
        lag[m, k] = -lag[k, m]
    links = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(len(case.buses),) * 2)
    slack = {k: np.radians(bus.angle) for k, bus in enumerate(case.buses) if bus.type == "slack"}
    theta = np.full(len(case.buses), np.nan)
    for root, angle in slack.items():
        if np.isnan(theta[root]):
            order, parent = breadth_first_order(links, root, directed=False)
            for k in order[1:]:
                theta[k] = (angle if parent[k] == root else theta[parent[k]]) - lag[parent[k], k]
        theta[root] = angle
    return theta


def _balanced(case: Case, theta: Angles) -> np.ndarray:
    """The phasors that strain the branches least, where the shifts round a loop do not cancel."""
    start, end = case.ends()
    shift = np.radians([branch.shift for branch in case.branches])
    strength = np.array([1 / abs(complex(branch.r, branch.x)) for branch in case.branches])
    buses = sparse.eye_array(len(theta), format="csr")
    across = sparse.diags_array(np.exp(-1j * shift)) @ buses[start] - buses[end]
    strain = sparse.csr_array(across.conj().T @ sparse.diags_array(strength) @ across)
    is_held = np.array([bus.type == "slack" for bus in case.buses])
    free, held = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    phasors = np.exp(1j * theta)
    if len(free):
        phasors[free] = spsolve(strain[free][:, free], -strain[free][:, held] @ phasors[held])
    return phasors
