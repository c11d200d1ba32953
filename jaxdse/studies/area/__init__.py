"""A whole grid from a few PMUs, through events that the filter is not told of."""

from jaxdse.studies.harness.outline import Outline, Setting

OUTLINE = Outline(
    summary="a whole grid from a few PMUs, through events that nobody announces",
    systems=("ne39", "nets68"),
    cases={
        "fault": "a fault at 1 s, which is cleared after 83 ms",
        "trip": "the same, cleared by opening a branch for good",
        "unit-trip": "a unit is lost at 1 s",
        "bad-pmu": "no event, but one PMU's phasors turn by 5 degrees at 1 s",
        "lost-frames": "the fault, with a fifth of the phasors lost, and all from 2 to 2.5 s",
        "wrong-data": "the fault, with machine data 10 % and line data 2 % wrong, and declared so",
    },
    filters=("sparse-jumps", "wide", "ekf"),
    optional_filters=("sparse-jumps-smoothed", "student-t"),
    settings={
        "pmus": Setting(str, None, "a number to place, or buses as 2,6,16 (a third of all)", True),
        "fault": Setting(int, None, "the faulted bus (the best connected one with a load)"),
        "noise": Setting(float, 1e-3, "the deviation of each part of a phasor, over its size"),
        "loads": Setting(float, 0.1, "the error of the case's loads, and twice its dispatch's"),
        "duration": Setting(float, 4.0, "in seconds"),
    },
    seeds=4,
)
