"""Grid synchronization with fading measurements (Wang et al., 2024)."""

from jaxdse.studies.harness.outline import Outline, Setting

OUTLINE = Outline(
    summary="the positive-sequence phasor and the frequency of a waveform that fades at random",
    systems=(),
    cases={
        "signal": "phases of 1, 1.2 and 0.8 pu (the paper's first case)",
        "bus": "the milder unbalance of a bus in the 9-bus system (the paper's second case)",
        "record": "your recording, given by --record, against a centred DFT of the intact one",
    },
    filters=("ekf", "ftekf", "ftekf-repaired", "rftekf", "rftekf-repaired", "dft", "pll"),
    optional_filters=("quadrature", "ftekf-uniform", "dft-known", "tracker"),
    settings={
        "fading": Setting(str, "uniform", "the factors' law: uniform, bernoulli or none"),
        "true_mean": Setting(float, 0.5, "the mean of the factors"),
        "dropout": Setting(float, 0.0, "the share of samples that are known to be lost"),
        "duration": Setting(float, None, "in seconds: 0.25, or the whole of a record"),
        "order": Setting(str, None, "of synthetic phases: positive, or printed for the paper's"),
        "start": Setting(str, None, "whether a synthetic first phasor is known or unknown"),
        "record": Setting(str, None, "a COMTRADE or CSV file", may_hold_commas=True),
        "channels": Setting(
            str, None, "the record's voltages, as A,B,C or AB,BC", may_hold_commas=True
        ),
        "columns": Setting(str, None, "how to read a table, as in --columns", may_hold_commas=True),
        "harmonics": Setting(int, None, "the highest odd order tracked in a record; 7, or 0"),
    },
    seeds=100,
    metrics=("rmse", "accuracy"),
)
