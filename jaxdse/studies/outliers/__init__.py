"""One generator's states, with outliers in the readings and the prediction (Wang et al., 2019)."""

from jaxdse.studies.harness.outline import Outline, Setting

OUTLINE = Outline(
    summary="one generator through a fault, with outliers in its readings or in its prediction",
    systems=("ne39",),
    cases={
        "normal": "Gaussian noise only (the paper's case 1)",
        "dropout": "the voltage reads zero from 2.2 to 2.3 s (case 2)",
        "observation": "the speed reads 1.028 pu from 2.2 to 2.4 s (case 3)",
        "innovation": "eq1 is predicted as 0.9 pu from 2.4 to 2.6 s (case 4)",
        "student-t": "Student-t noise with 3 degrees of freedom",
        "mixture": "one reading in ten has ten times the noise",
        "bad-start": "stress test: the prior is off by 0.2 rad, and by 0.1 pu in eq1 and ed1",
        "frozen-inputs": "stress test: the filter's torque and field voltage never change",
        "long-dropout": "stress test: the voltage reads zero from 2.2 to 3.2 s",
        "current-dropout": "stress test: the current, an input, reads zero from 2.2 to 2.3 s",
        "blackout": "stress test: all four channels read zero from 2.2 to 2.3 s",
    },
    filters=(
        "ckf",
        "gm-ukf",
        "arckf",
        "arckf-repaired",
        "huber",
        "gated",
        "wolf",
        "student-t",
        "oracle",
    ),
    optional_filters=("ukf", "ekf", "learned-robust"),
    settings={
        "generator": Setting(int, None, "which machine, counted from 1 (8 in ne39)"),
        "process_noise": Setting(str, None, "the filters' Q: paper, or small as in stress tests"),
        "plant_noise": Setting(
            float, 0.0, "the true process noise's deviation over Q's: 1 matches"
        ),
        "noise": Setting(float, 0.01, "the deviation of the sensors' noise, in pu and rad"),
        "duration": Setting(float, 5.0, "in seconds"),
        "fault": Setting(int, None, "the faulted bus (16 in ne39)"),
        "clearing": Setting(float, None, "how long the fault lasts (0.2 s in ne39, else 0.1 s)"),
    },
    seeds=100,
    loss="student-t",
)
