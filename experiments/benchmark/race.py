"""jaxdse and its peers on one workload, in turns."""

import time
from collections.abc import Sequence

import numpy as np

from benchmark.contestants import Contestant, process, workload

TOLERANCE = 1e-3  # dynamax adds 1e-9 to every variance that it inverts, which moves its gradients


def difference(ours: tuple, theirs: tuple) -> float:
    pairs = zip(ours, theirs, strict=True)
    return np.max([np.abs(a[: len(b)] - b).max() / np.abs(a).max() for a, b in pairs])


def race(name: str, size: dict, peers: Sequence[str], seconds: float) -> dict[str, dict]:
    """Each library's cost. A peer takes turns with us, so that both meet the same machine."""
    ys, costs = workload(name, size).records(), {}
    with process() as our_pool:
        ours = Contestant(our_pool, name, size, "jaxdse", ys)
        for library in peers:
            with process() as pool:
                peer = Contestant(pool, name, size, library, ys)
                if not (gap := difference(ours.results, peer.results)) < TOLERANCE:
                    raise SystemExit(f"{name}: {library} differs from jaxdse by {gap:.2g}.")
                turns, end = [], time.perf_counter() + seconds
                while not turns or time.perf_counter() < end:
                    before, theirs, after = (x.time(seconds / 20) for x in (ours, peer, ours))
                    turns.append(np.median(theirs) / np.median(before + after))
                costs[library] = peer.cost() | {"times": np.median(turns), "difference": gap}
            print(f"{name} {size or ''}: {costs[library]['times']:.3g} times {library}", flush=True)
        return {"jaxdse": ours.cost() | {"times": 1.0, "difference": 0.0}} | costs
