"""One generator with unknown torque and field voltage (Anagnostou and Pal, 2018)."""

from jaxdse.studies.harness.outline import Outline, Setting

OUTLINE = Outline(
    summary="a generator's states, torque and field voltage, from the PMU at its terminal",
    systems=("nets68",),
    cases={
        "fault": "a bolted fault from 2 to 2.1 s, cleared by opening a line (the paper's 1A)",
        "torque-step": "the generator's torque is raised from 2 to 3 s (the paper's 1B)",
    },
    filters=(
        "ukf-ui",
        "ckf-ui",
        "ekf-ui",
        "ckf-ui-repaired",
        "random-walk",
        "random-walk-smoothed",
    ),
    settings={
        "noise": Setting(
            str, "low", "low, process, measurement or averaged (the paper's), or realistic"
        ),
        "parameter_error": Setting(float, 0.0, "the share by which Xq and Xq1 are taken too high"),
        "measurements": Setting(int, None, "3 (speed, current, phase), or 5 with P and Q"),
        "speed": Setting(str, "rotor", "what is read as the speed: rotor, bus or none"),
        "generator": Setting(str, None, "the bus of the one that is estimated, or all"),
        "integrator": Setting(
            str, None, "euler or heun for all; else the published filters alone use euler"
        ),
        "duration": Setting(float, 10.0, "in seconds"),
        "fault": Setting(int, None, "the faulted bus"),
        "trip": Setting(str, None, "the branch that opens to clear it, as FROM-TO"),
    },
    seeds=20,
)
