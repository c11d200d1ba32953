"""Multi-machine estimation with fading measurements (Wang et al., 2024)."""

from jaxdse.studies.harness.outline import Outline, Setting

OUTLINE = Outline(
    summary="every machine of a system through a fault, from readings that fade at random",
    systems=("wscc9", "ne39", "npcc140"),
    cases={
        "uniform": "factors spread evenly, from 0 to 1 at the default mean (the paper's)",
        "beta": "factors from a Beta distribution",
        "bernoulli": "a reading arrives whole or as noise alone, and the filter is not told which",
    },
    filters=("ekf", "ukf", "scaled-ekf", "ftekf", "ftekf-repaired", "oracle"),
    optional_filters=("ckf", "ftckf", "quadrature"),
    settings={
        "true_mean": Setting(float, 0.5, "the mean of the factors"),
        "true_variance": Setting(float, None, "their variance in the beta case"),
        "dropout": Setting(float, 0.0, "the share of readings that are known to be lost"),
        "noise": Setting(float, 0.01, "the deviation of the sensors' noise, in pu"),
        "duration": Setting(float, 10.0, "in seconds"),
        "fault": Setting(int, None, "the faulted bus"),
        "trip": Setting(str, None, "the branch that opens to clear it, as FROM-TO"),
    },
    seeds=200,
    metrics=("mae",),
    duplicates=("omega",),
)
