"""Damaged files give a case, a machine or an InputError, within a cap on time and memory.

For a long run with new inputs: JAXDSE_FUZZ=20000 pytest tests/io/cases/test_fuzz.py
"""

import contextlib
import os
import re
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxdse import InputError
from jaxdse.io.cases import load_case, load_machine

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::jaxdse.Notice", "error::RuntimeWarning")
SAMPLES = Path(__file__).parents[2] / "samples"
LONG_RUN = int(os.environ.get("JAXDSE_FUZZ", 0))
MATPOWER = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 100;
%{
a remark
%}
mpc.bus = [
1 3 0 0 0 0 1 1.02 0 110 1 1.1 0.9;
2 2 5 1 0 3 1 1 -31 20 1 1.1 0.9;
7 1 30 10 0 0 1 1 -33 20 1 1.1 0.9; % a town
];
mpc.gen = [
1 20 0 Inf -Inf 1.02 100 1 99 0;
2 10 0 9 -9 1.01 20 1 99 0;
2 5 0 9 -9 1.01 ...
  20 1 99 0;
];
mpc.branch = [
1 2 0.004 0.08 0 0 0 0 0.98 30 1 -360 360;
2 7 0.01 0.05 0.01 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [2 0 0 3 0 1 0; 2 0 0 3 0 1 0; 2 0 0 3 0 1 0];
mpc.bus_name = {'a'; 'b'; 'c'};
"""
MODERN = """0,100,35,0,1,60


GENERAL, THRSHZ=0.0001
0 / END OF SYSTEM-WIDE DATA
1,'A',230,3,1,1,1,1.0,0.0
2,'B',230,2,1,1,1,1.0,-1.0
3,'C',20,1,1,1,1,0.98,-32.0
4,'D',20,1,1,1,1,0.98,-32.0
0
3,'1',1,1,1,20,5,1,2,3,-4,1,1,0,2,1,1
0
0
1,'1',0,0,99,-99,1.0,0,0,100,0,0.2,0,0,1,1,100
2,'W',9,2,2,-2,1.02,3,0,10,0,0.2,0,0.1,1,1,100,9,0,0,1,1,0,1,0,1,0,1,2,0.9
0
1,2,'1',0.01,0.1,0.02,'L',0,0,0,0,0,0,0,0,0,0,0,0,0.1,0.2,0.1,0.3,1
0
3,4,'1',0.0001,0,0,0,0,0,0,0,0,0,0,0,0,1,1,1,2
0
2,3,0,'1',3,3,2,9000,0.01,2,'T',1
50000,0.1,40
1.02,220,30
0.99,21
0
0
0
0
0
0
0
0
0
0
0
4,'1',1,0,1,1.05,0.95,0,0,100,'',3,1,2,3
0
Q
"""
DYR = (SAMPLES / "three_winding.dyr").read_text()
EXCITER = "2 'ESDC1A' B 0 40 .05 0 0 5 -5 0 .5 .06 1 0 2 .1 4 .5 /"
SEEDS = {
    "case.raw": (SAMPLES / "three_winding.raw").read_text(),
    "regulated.raw": (SAMPLES / "regulated.raw").read_text(),
    "modern.raw": MODERN,
    "case.m": MATPOWER,
    "case.dyr": re.sub(r"2 'SEXS'.*", EXCITER, DYR),
    "machine.dyr": DYR,
    "case.toml": (SAMPLES / "case_format_2.toml").read_text(),
    "machine.toml": (SAMPLES / "machine_format_1.toml").read_text(),
}
NUMBERS = (
    "0 1 2 3 4 5 -1 -0 0.5 34 35 1e-320 1e-170 1e170 1.7e308 1e999 4294967296 nan inf -Inf NaN"
)
SIGNS = """' " , ,, / ; [ ] [[ ]] { } = % %{ ... # @! Q \\ ² ٣ é \x00 '' "" [] {} true 1979-05-27"""
TOKENS = st.sampled_from([*NUMBERS.split() * 2, *SIGNS.split(), "", " ", "\n", "9" * 400])
TOKEN = re.compile(r"[-+\w.]+|\s+|.")


@st.composite
def damaged(draw, text):
    random = draw(st.randoms(use_true_random=True))  # evenly over the file
    for _ in range(draw(st.integers(1, 5))):
        how = draw(st.sampled_from(["value"] * 6 + ["token", "insert", "line", "copy", "cut"]))
        parts = text.splitlines(keepends=True) if how in ("line", "copy") else TOKEN.findall(text)
        places = [k for k, part in enumerate(parts) if how != "value" or part[-1].isdigit()]
        if not places:
            break
        k = random.choice(places)
        if how == "cut":
            del parts[k:]
        elif how == "line":
            del parts[k]
        elif how == "copy":
            parts.insert(k, random.choice(parts))
        else:
            parts[k] = draw(TOKENS) + (parts[k] if how == "insert" else "")
        text = "".join(parts)
    return text.encode() + draw(st.just(b"") | st.just(b"") | st.binary(max_size=4))


@contextlib.contextmanager
def capped(seconds=20, megabytes=500):
    def give_up(*_):
        raise TimeoutError

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    before, handler = peak(), signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)  # of CPU time, and only against a hang
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
    assert peak() - before < megabytes


def read(path, reactive_limits=False):
    if path.stem == "machine":
        return load_machine(path, "2_B")
    if path.suffix == ".dyr":
        return load_case(SAMPLES / "case_format_1.toml", path)
    return load_case(path, reactive_limits=reactive_limits)


@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_is_read_or_refused(name, tmp_path):
    path = tmp_path / name
    shutil.copy(SAMPLES / "three_winding.raw", tmp_path / "machine.raw")
    seed = re.sub(r".*GENCLS.*\n", "", SEEDS[name]) if name == "case.dyr" else SEEDS[name]
    path.write_text(seed)
    assert read(path)

    @settings(
        max_examples=LONG_RUN or 40,
        derandomize=not LONG_RUN,
        suppress_health_check=list(HealthCheck),
    )
    @given(damaged(seed), st.booleans())
    def check(content, reactive_limits):
        path.write_bytes(content)
        try:
            with capped():
                read(path, reactive_limits)
        except InputError as error:
            assert str(tmp_path) in str(error)

    check()


@pytest.mark.parametrize(
    ("old", "new"), [("0, 100.00", "0, 1e-320"), ("1,1.03,", "1,1e308,"), ("\n0.98,", "\n1e-320,")]
)
def test_values_that_would_overflow_are_refused(edited, old, new):
    with pytest.raises(InputError, match="out of range"):
        load_case(edited("three_winding.raw", old, new))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("digits.m", "mpc.bus = [" + "1" * 200_000 + "x];"),
        ("dots.m", "mpc.bus = [" + "." * 400_000 + "];"),
        ("open.m", "mpc = [\n" * 200_000),
        ("keys.toml", "a." * 20_000 + "a = 1"),
        ("nested.toml", "a = " + "[" * 100_000),
    ],
    ids=lambda value: value[:12],
)
def test_long_runs_of_one_sign_are_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with capped(), pytest.raises(InputError, match=name):
        load_case(tmp_path / name)
