from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxdse import grid, io


def test_a_simulated_two_axis_record_is_estimated(cli):
    event = "--fault", "7@1:1.08", "--duration", 4, "--rate", 50, "--noise", 0.001
    assert cli("simulate", "wscc9", *event, "--out", "run").status == 0
    pd.read_csv("run/pmu_2.csv").rename(columns={"P [MW]": "G2"}).to_csv("unit.csv", index=False)
    options = "--machine", "run/machine_2.toml", "--smooth", "--columns", "P=G2 [MW]"
    done = cli("estimate", "generator", "unit.csv", *options)
    assert done.status == 0 and "201 frames" in done.stdout and "TwoAxis" in done.stdout
    assert "does not fit" not in done.stderr
    found, truth = pd.read_csv("jaxdse-estimate/estimates.csv"), pd.read_csv("run/states.csv")
    for quantity, most in {"delta": 3e-3, "omega": 2e-4, "efd": 0.15}.items():
        error = found[quantity] - truth[f"{quantity}_2"]
        assert np.sqrt(np.mean(error**2)) < most
        assert np.mean(np.abs(error) < 2 * found[f"{quantity}_sd"]) > 0.8
    assert Path("jaxdse-estimate/estimates.png").exists()


@pytest.mark.parametrize("command", [("estimate", "generator"), ("calibrate",)])
def test_bad_files_are_named_and_nothing_is_written(cli, command):
    io.save_machine(grid.bundled("wscc9").machines["2"], "good.toml")
    Path("bad.toml").write_text(Path("good.toml").read_text().replace("Td01 = ", "Td01 = -"))
    for machine, message in {"bad.toml": "Td01 is -", "good.toml": "absent.csv"}.items():
        done = cli(*command, "absent.csv", "--machine", machine, "--out", "o")
        assert done.status == 2 and message in done.stderr and not Path("o").exists()
