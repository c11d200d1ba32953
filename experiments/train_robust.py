"""Train `learned_robust`. To ship the weights, copy robust_weights.json into the package."""

import time

import numpy as np
from common import Experiment
from learned.generators import FAULTS, Generators
from learned.random_models import RandomModels

import jaxdse as dse
from jaxdse import parts, report, studies
from jaxdse._files import write_document
from jaxdse.filters.learned.robust import WEIGHTS
from jaxdse.tuning.fit import change_table

STEPS = 8_000
GENERATOR_SAMPLES, SAMPLES = 200, 150
SHAPES = [(1, 1), (2, 1), (3, 3), (4, 2), (4, 10), (6, 3)]  # states and channels
GENERATOR_SHARES = 5  # beside one for each shape

if __name__ == "__main__":
    run = Experiment("train-robust", __doc__)
    started = time.monotonic()
    generators = Generators.simulated(GENERATOR_SAMPLES, {16: FAULTS[16]} if run.quick else FAULTS)
    cases = {f"generators {k + 1}": generators for k in range(1 if run.quick else GENERATOR_SHARES)}
    for n, m in SHAPES[1:2] if run.quick else SHAPES:
        cases[f"{n} states, {m} channels"] = RandomModels(n, m, SAMPLES)

    fit = studies.tune(
        cases,
        dse.Filter(update=parts.LearnedRobust(2) if run.quick else parts.LearnedRobust()),
        steps=3 if run.quick else STEPS,
        learning_rate=0.007,
        batch_size=16,
        held_out=16,
        checkpoint=run.out / "checkpoint.json",
    )
    print(f"{fit.reason}, in {(time.monotonic() - started) / 60:.1f} minutes")
    run.figure("training", report.tuning_figure(fit))
    run.table("held-out", change_table(fit))
    rounded = np.vectorize(lambda x: float(f"{x:.6g}"))
    weights = {name: rounded(array) for name, array in fit.parameters.items()}
    write_document(run.out / WEIGHTS.name, "tuned", 1, {"parameters": weights})
