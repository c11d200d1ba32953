import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from jaxdse.grid import SYSTEMS
from jaxdse.studies.harness.outline import STUDIES
from tests.reference import assert_trees_close

COMPARE = ["compare", "fading", "--filters", "ekf,ftekf", "--seeds", "20"]


def read(path):
    return json.loads(Path(path).read_text())


def test_compare_writes_results_tables_and_figures(cli):
    done = cli(*COMPARE, "--set", "fading_mean=0.45", "--out", "out")
    assert done.status == 0
    results = read("out/results.json")
    assert (results["format"], results["settings"]["set"]) == (1, {"fading_mean": 0.45})
    printed = done.stdout.split("\nftekf")[1].split()[0]
    assert float(printed) == pytest.approx(results["filters"]["ftekf"]["mae"]["delta"], rel=0.005)
    assert {file.suffix for file in Path("out").iterdir()} == {
        ".json",
        ".csv",
        ".md",
        ".tex",
        ".png",
        ".pdf",
    }


def test_tune_then_compare_with_its_file(cli):
    options = [
        "--filter",
        "ftekf",
        "--set",
        "fading_mean=0.9",
        "--seeds",
        2,
        "--optimizer",
        "lbfgs",
    ]
    assert cli("tune", "fading", *options, "--out", "tuned").status == 0
    tuned = read("tuned/tuned.json")
    assert (
        tuned["held_out"]["after"]["rmse"]["delta"] < tuned["held_out"]["before"]["rmse"]["delta"]
    )
    assert cli(*COMPARE, "--tuned", "tuned/tuned.json", "--out", "out").status == 0
    assert read("out/results.json")["filters"]["ftekf"]["nees"] < 1.3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "fadding"], "Did you mean 'fading'"),
        (["compare", "fading", "--set", "fading_mean"], "NAME=VALUE"),
        (["compare", "fading", "--set", "fading_mean=2"], "between 0 and 1"),
        (["compare", "fading", "--tuned", "none.json"], "none.json"),
        (["compare", "fading", "--processes", "2"], "HOST:PORT"),
        (["tune", "fading", "--filter", "ekf", "--free", "fading_mean"], "Unknown parameter"),
        (["tune", "fading", "--filter", "ftekf", "--loss", "mse"], "Unknown loss"),
        (["sweep", "fading", "--over", "fading_mean=0.5,"], "NAME=A,B,C"),
    ],
)
def test_bad_input_exits_with_two_and_leaves_nothing(cli, tmp_path, arguments, message):
    done = cli(*arguments)
    assert done.status == 2
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


def test_help_and_list_do_not_import_jax():
    script = """
import atexit, sys
atexit.register(lambda: print("heavy:", {"jax", "pandas", "matplotlib"} & set(sys.modules)))
from jaxdse.cli import main
main()
"""
    for argument in ("--help", "list"):
        command = [sys.executable, "-c", script, argument]
        shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert "heavy: set()" in shown
    assert all(name in shown for name in [*STUDIES, *SYSTEMS])


def start(folder, *arguments, cache="cache"):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(folder / cache)
    command = [sys.executable, "-m", "jaxdse", *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)


def finish(*processes):
    try:
        assert [process.wait(timeout=400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_a_repeated_command_compiles_nothing(tmp_path):
    finish(start(tmp_path, *COMPARE))
    compiled = set((tmp_path / "cache" / "jaxdse").iterdir())
    finish(start(tmp_path, *COMPARE, "--seed", 1, "--set", "fading_mean=0.4"))
    assert set((tmp_path / "cache" / "jaxdse").iterdir()) == compiled != set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "file", "entry"),
    [
        (["compare", "fading", "--filters", "ftekf", "--seeds", 7], "results.json", "filters"),
        (["tune", "fading", "--filter", "ftekf", "--steps", 3], "tuned.json", "held_out"),
    ],
)
def test_two_processes_give_the_figures_of_one(tmp_path, arguments, file, entry):
    # The processes' data goes to the address of this host's name, and must not leave the machine.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        shared = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    arguments = [*arguments, "--set", "duration=2"]
    finish(
        *(start(tmp_path, *arguments, *shared, "--process", k, "--out", f"of{k}") for k in (0, 1))
    )
    finish(start(tmp_path, *arguments, "--out", "alone"))
    assert_trees_close(read(tmp_path / "of0" / file)[entry], read(tmp_path / "alone" / file)[entry])
    assert not (tmp_path / "of1").exists()
