"""Forecasting-aided estimation of a network's voltages (Wang, Sun and Dinavahi, 2020)."""

from jaxdse.studies.harness.outline import Outline, Setting

SCANS, INTERVAL, NOISE = 144, 10.0, 1e-5**0.5  # the paper's; the last two in s and pu

OUTLINE = Outline(
    summary="every bus voltage of a network under changing load and wind, from SCADA scans",
    systems=("ieee14", "ieee30", "ieee57", "ieee118"),
    cases={
        "normal": "the filters have the paper's parameters and the true R",
        "wrong-holt": "Holt's alpha and beta are 20 % too low",
        "wrong-noise": "Q and R start 100 times too high",
        "load-step": "one load jumps for three scans",
    },
    filters=("wls", "ekf", "hekf", "ahekf", "ahekf-repaired", "sensitivity-ekf"),
    settings={
        "profile": Setting(
            str,
            None,
            "a file of load and wind curves, instead of synthetic ones",
            may_hold_commas=True,
        ),
        "profile_columns": Setting(
            str, None, "which of its columns is which, as load=A,wind=B", may_hold_commas=True
        ),
        "scans": Setting(int, SCANS, "how many power flows"),
        "noise": Setting(float, NOISE, "the deviation of the meters' noise, in pu"),
        "noise_factor": Setting(float, None, "on the Q and the R that the filters are given"),
        "dropout": Setting(float, 0.0, "the share of readings that are lost"),
        "swing": Setting(float, 1.0, "a factor on the system load's departure from its mean"),
        "wind_bus": Setting(int, None, "where the wind farm is"),
        "wind_share": Setting(float, None, "its mean output, as a share of the load"),
        "step_bus": Setting(int, None, "where the load jumps"),
        "step_size": Setting(float, None, "by how much, in pu"),
        "placement": Setting(int, 0, "the seed of the meters' places"),
    },
    metrics=("mre", "mae"),
)
