"""Ten seconds of ANDES's 179-bus WECC system with a fault, in jaxdse and in ANDES, in turns.

Writes the table of docs/speed.md. Both start from a loaded case, and only our time includes the
power flow. Compiling is left out: ANDES's code generation, and our first call.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import Experiment

sys.path.insert(0, str(Path(__file__).parents[1]))

from experiments.peers import andes_runs
from experiments.peers.comparison import quietly_loaded
from jaxdse.grid import simulate


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(name, rate, duration, turns):
    """At `rate` frames a second, which ANDES gives by taking that many steps."""
    raw, dyr, fault = andes_runs.SYSTEMS[name]
    raw, dyr = andes_runs.andes_cases() / raw, andes_runs.andes_cases() / dyr
    case = quietly_loaded(raw, dyr, convention="andes")

    def ours():
        return jax.block_until_ready(simulate(case, [fault], duration=duration, rate=rate))

    first_call, _ = timed(ours)
    seconds = []
    for _ in range(turns):
        peer = andes_runs.prepared(raw, dyr, [fault], duration, step=1 / rate)
        before, _ = timed(ours)
        theirs, finished = timed(peer.TDS.run)
        after, _ = timed(ours)
        assert finished
        seconds.append(((before + after) / 2, theirs))
    own, theirs = np.array(seconds).T
    return {
        "frames/s": rate,
        "jaxdse [s]": np.median(own),
        "ANDES [s]": np.median(theirs),
        "times faster": np.median(theirs / own),
        "in the worst turn": np.min(theirs / own),
        "our first call [s]": first_call,
    }


def main():
    experiment = Experiment("simulator-speed", __doc__)
    if experiment.quick:
        rows = [race("ieee14", 30, duration=1.0, turns=1)]
    else:
        rows = [race("wecc_full", rate, duration=10.0, turns=5) for rate in (30, 120)]
    experiment.table("simulator_speed", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
