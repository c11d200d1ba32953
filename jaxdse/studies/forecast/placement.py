"""Meters at random places that always determine the state."""

import numpy as np
from jaxtyping import Int
from scipy.cluster.hierarchy import DisjointSet

from jaxdse.grid.network.case import Case
from jaxdse.io.records.network import Meter
from jaxdse.models.network_meters import circuits, references

# Injections, flows and voltages, with P and Q counted apart: the paper's Table I.
COUNTS = {
    "ieee14": (10, 34, 5),
    "ieee30": (17, 78, 15),
    "ieee57": (38, 148, 10),
    "ieee118": (40, 352, 10),
}


def place_meters(case: Case, seed: int = 0) -> tuple[Meter, ...]:
    """The paper's number of meters for an IEEE system, and about as many per bus for any other.

    P and Q are read at the from end of every branch of a spanning tree, and V at the reference of
    each island, which is enough to observe the network. The other meters go anywhere.
    """
    random, size = np.random.default_rng(seed), len(case.buses)
    usual = 2 * (size // 3), 2 * round(0.9 * len(case.branches)), size // 3
    injections, flows, voltages = COUNTS.get(case.name, usual)
    numbers, slack = np.array([bus.number for bus in case.buses]), references(case)

    def drawn(needed: Int[np.ndarray, " k"], among: int, count: int) -> list[int]:
        others = random.permutation(np.delete(np.arange(among), needed))
        return sorted([*needed, *others][: max(count, len(needed))])

    names = {
        position: name if len(parallel) > 1 else None
        for parallel in circuits(case).values()
        for name, position in parallel.items()
    }
    branches = drawn(_spanning_tree(case, random), len(case.branches), flows // 2)
    ends = [(case.branches[k].from_bus, case.branches[k].to_bus, names[k]) for k in branches]
    metered = random.permutation(numbers).tolist()
    at_buses = [Meter(kind, bus) for bus in metered for kind in "PQ"][:injections]
    return (
        *(Meter("V", bus) for bus in numbers[drawn(slack, size, voltages)].tolist()),
        *sorted(at_buses),
        *(Meter(kind, *end) for kind in "PQ" for end in ends),
    )


def _spanning_tree(case: Case, random: np.random.Generator) -> Int[np.ndarray, " k"]:
    joined, ends = DisjointSet(range(len(case.buses))), case.ends().T
    return np.array([k for k in random.permutation(len(ends)) if joined.merge(*ends[k])], int)
