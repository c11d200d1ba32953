"""Where meters sit in a case, and whether they determine its state."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from jaxdse._errors import InputError, listed
from jaxdse.grid.network.case import Case

# "V", "P" or "Q"; the bus; and for a flow, the far bus and the circuit. `io.Meter` is one.
Meter = tuple[str, int, int | None, str | None]


class Site(NamedTuple):
    """A meter, by positions in `case.buses` and `case.branches`."""

    kind: str
    bus: int
    branch: int | None = None


def references(case: Case) -> Int[np.ndarray, " islands"]:
    """The position of each island's first slack bus, whose angle is given and not estimated."""
    slack = np.flatnonzero([bus.type == "slack" for bus in case.buses])
    return slack[np.unique(case.islands()[slack], return_index=True)[1]]


def circuits(case: Case) -> dict[frozenset[int], dict[str, int]]:
    """For each pair of buses, the positions of its branches by circuit name.

    The names are the case's own where a column heading can tell those apart, and else 1, 2, ...
    """
    parallel = collections.defaultdict(list)
    for position, branch in enumerate(case.branches):
        parallel[frozenset((branch.from_bus, branch.to_bus))].append(position)

    def named(positions: list[int]) -> dict[str, int]:
        own = {case.branches[k].circuit.strip().upper(): k for k in positions}
        if len(own) == len(positions) and all(re.fullmatch("[A-Z0-9]{1,3}", name) for name in own):
            return own
        return {str(count): k for count, k in enumerate(positions, 1)}

    return {pair: named(positions) for pair, positions in parallel.items()}


def locate(case: Case, meters: Sequence[Meter]) -> list[Site]:
    between, numbers = circuits(case), {bus.number for bus in case.buses}

    def site(kind: str, bus: int, to: int | None, circuit: str | None) -> Site:
        name = "_".join(str(part) for part in (kind, bus, to, circuit) if part is not None)
        if kind not in ("V", "P", "Q") or (kind == "V" and to is not None):
            raise InputError(f"{name}: a meter is V, P or Q at a bus, or P or Q on a branch.")
        if absent := [end for end in (bus, to) if end is not None and end not in numbers]:
            raise InputError(f"{name}: {case.name} has no bus {absent[0]}.")
        if to is None:
            return Site(kind, case.index(bus))
        if not (choices := between.get(frozenset((bus, to)))):
            raise InputError(f"{name}: {case.name} has no branch in service from {bus} to {to}.")
        chosen = next(iter(choices)) if circuit is None and len(choices) == 1 else str(circuit)
        if chosen.upper() not in choices:
            names = listed([f"{kind}_{bus}_{to}_{choice}" for choice in choices])
            raise InputError(f"{name}: name one of the circuits that {case.name} has: {names}.")
        return Site(kind, case.index(bus), choices[chosen.upper()])

    if not meters:
        raise InputError("A network model needs at least one meter.")
    return [site(*meter) for meter in meters]


class Observability(NamedTuple):
    """The buses whose angle or magnitude is undetermined, and the meters that nothing checks."""

    hidden_theta: list[int]
    hidden_v: list[int]
    critical: Bool[np.ndarray, " meters"]


def observability(case: Case, meters: Sequence[Meter]) -> Observability:
    """By the decoupled linear model: P determines angles, and Q and V determine magnitudes.

    The branches get arbitrary admittances, so the answer rests on the topology alone, and not on
    couplings too weak to estimate by.
    """
    sites, (start, end), eye = locate(case, meters), case.ends(), np.eye(len(case.buses))
    incidence = eye[start] - eye[end]
    flows = np.random.default_rng(0).uniform(1, 2, (len(start), 1)) * incidence
    injections = incidence.T @ flows

    def row(site: Site) -> np.ndarray:
        if site.branch is not None:
            return flows[site.branch]
        return eye[site.bus] if site.kind == "V" else injections[site.bus]

    rows, is_active = np.array([row(s) for s in sites]), np.array([s.kind == "P" for s in sites])
    critical, hidden = np.zeros(len(sites), bool), []
    for chosen, given in ((is_active, eye[references(case)]), (~is_active, 0 * eye[:1])):
        undetermined, leverage = _null_space_and_leverage(np.vstack([rows[chosen], given]))
        critical[chosen] = leverage[: chosen.sum()] > 1 - 1e-9
        hidden.append([case.buses[k].number for k in np.flatnonzero(undetermined)])
    return Observability(hidden[0], hidden[1], critical)


def _null_space_and_leverage(
    H: Float[np.ndarray, "m n"],
) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, " m"]]:
    left, singular, right = scipy.linalg.svd(H, full_matrices=False)
    rank = np.sum(singular > 1e-9)
    return (right[:rank] ** 2).sum(axis=0) < 1 - 1e-9, (left[:, :rank] ** 2).sum(axis=1)
