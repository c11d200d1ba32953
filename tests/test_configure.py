"""`configure()` is a good guest on other people's machines."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxdse as dse
from jaxdse import _config
from jaxdse._config import cache, host, xla
from jaxdse.accelerate.compiling import compile_all


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", {"cpu.max": "50000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 128),
        ("0::/", {"cpu.max": "20000000 100000\n"}, 128),
        ("0::/pod/job", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/docker/abc", version_1("cpu", 400000), 4),
        ("4:cpu,cpuacct:/job\n3:cpuset:/other", version_1("cpu,cpuacct/job", 600000), 6),
        ("4:cpu:/", version_1("cpu", -1), 128),
        ("nonsense", {"cpu.max": ""}, 128),
        (None, {}, 128),
    ],
)
def test_a_containers_quota_limits_the_cores(groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    write(tmp_path / "sys/fs/cgroup", files)
    write(tmp_path, {"proc/self/cgroup": groups} if groups else {})
    assert host.usable_cores(tmp_path) == cores


def test_an_accelerator_needs_a_device_and_a_plugin(tmp_path, monkeypatch):
    if jax.config.jax_platforms:
        pytest.skip("JAX_PLATFORMS has made the choice")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(host, "_has_plugin", lambda: True)
    assert not host.has_accelerator(tmp_path)
    write(tmp_path, {"dev/nvidia0": ""})
    assert host.has_accelerator(tmp_path)
    monkeypatch.setattr(host, "_has_plugin", lambda: False)
    assert not host.has_accelerator(tmp_path)


@pytest.fixture
def settings(monkeypatch):
    """The cache is as it was after the test."""
    before = jax.config.jax_compilation_cache_dir, cache._store
    monkeypatch.delenv("JAXDSE_CACHE", raising=False)
    cache.use(False)
    yield
    cache._switch(*before)


def test_nothing_is_set_for_the_cpu_on_a_gpu_host(settings, monkeypatch):
    calls = []
    monkeypatch.setattr(host, "has_accelerator", lambda: True)
    monkeypatch.setattr(threadpoolctl, "threadpool_limits", lambda *args: calls.append("BLAS"))
    monkeypatch.setattr(xla, "set_flags", lambda *args: calls.append("flags"))
    monkeypatch.setattr(_config._internals, "set_option", lambda name, _: calls.append(name))
    dse.configure(cores=5, cache=False)
    assert calls == ["jax_compilation_cache_dir"]


def compile_ours(scale):
    """A new function each time, which the package has compiled."""
    scaled = jax.jit(lambda x: scale * x)
    compile_all([(scaled, (1.0,))])
    return scaled(1.0)


def test_the_cache_holds_our_code_alone_and_can_be_turned_off(settings, tmp_path):
    dse.configure(cache=tmp_path)
    secret = np.arange(1000.0)
    jax.jit(lambda x: x @ secret)(secret)
    assert not list(tmp_path.iterdir())
    compile_ours(2)
    assert len(list(tmp_path.iterdir())) == 1
    dse.configure(cache=False)
    compile_ours(3)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kept", [0, 3, 100, -1])
def test_a_truncated_entry_heals(kept, settings, tmp_path):
    dse.configure(cache=tmp_path)
    compile_ours(2)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert compile_ours(2) == 2
    healed = entry.stat().st_ino
    assert cache.Store(tmp_path).get(entry.stem)
    assert compile_ours(2) == 2
    assert entry.stat().st_ino == healed  # it was read, and not written again


def test_the_entries_unused_for_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_is_called_by_us", lambda: True)
    store = cache.Store(tmp_path, max_bytes=350)
    write(tmp_path, {"theirs": "x" * 1000})
    for age, key in enumerate("abc"):
        store.put(key, b"." * 100)
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    assert store.get("a") == b"." * 100
    store.put("d", b"." * 100)
    store.put("too large", b"." * 400)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "theirs"]


def test_the_next_process_finds_our_entries_and_drops_jaxs(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache.use(True)
    compile_ours(2)
    (entry,) = folder.iterdir()
    written = entry.stat().st_ino
    write(folder, {"jit_theirs-12ab-cache": "their data"})
    cache.use(False)
    cache.use(True)
    assert list(folder.iterdir()) == [entry]
    compile_ours(2)
    assert entry.stat().st_ino == written


def test_the_environment_chooses_for_the_commands(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDSE_CACHE", str(tmp_path / "here"))
    assert cache.use(True) == tmp_path / "here"
    monkeypatch.setenv("JAXDSE_CACHE", "off")
    assert cache.use(True) is jax.config.jax_compilation_cache_dir is None


def test_a_cache_that_the_user_gave_jax_is_left_alone(settings, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    dse.configure()
    jax.jit(lambda x: 5 * x)(1.0)
    assert list(tmp_path.glob("jit_*-cache"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("home", ["missing", "a file", "none", "read-only"])
def test_a_home_that_cannot_be_written(home, settings, tmp_path, monkeypatch):
    def refuse(*args):
        raise RuntimeError if home == "none" else PermissionError

    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path if home == "read-only" else tmp_path / home))
    write(tmp_path, {"a file": ""})
    if home == "none":
        monkeypatch.setattr(Path, "home", refuse)
    if home == "read-only":  # permissions would not stop root
        monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    dse.configure()
    assert compile_ours(2) == 2
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["a file"]


def test_a_named_folder_that_cannot_be_made_gets_a_notice(settings, tmp_path):
    write(tmp_path, {"file": ""})
    with pytest.warns(dse.Notice, match="Compiled code is not kept"):
        dse.configure(cache=tmp_path / "file")


def test_xla_flags_that_name_no_file_are_refused(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "xla_dump_to=here")
    with pytest.raises(dse.InputError, match="neither flags"):
        dse.configure()


def test_a_newer_jax_keeps_the_flags_that_it_knows(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.13.0")
    monkeypatch.setattr(xla, "_accepts", lambda *flags: xla._FLAGS[2] not in flags)
    known = xla._known_flags(tmp_path)
    assert known == [flag for flag in xla._FLAGS if "warn_stuck" not in flag]
    monkeypatch.setattr(xla, "_accepts", None)  # and it is asked only once
    assert xla._known_flags(tmp_path) == known


@pytest.mark.slow
def test_xla_itself_says_which_flags_it_knows():
    assert xla._accepts(*xla._FLAGS)
    assert not xla._accepts("--xla_cpu_no_such_flag=1")


FRESH = """
import json, os, jax, jaxdse
jaxdse.configure(cache=False)
jax.jit(lambda x: x + 1)(1.0)
print(json.dumps([os.environ["XLA_FLAGS"], jax.device_count()]))
"""


@pytest.mark.slow
def test_xla_gets_our_flags_and_the_users_file_and_children_get_neither(tmp_path):
    flags = tmp_path / "flags.txt"
    flags.write_text(f"--xla_force_host_platform_device_count=3\n--xla_dump_to={tmp_path}\n")
    environment = os.environ | {"XLA_FLAGS": str(flags)}
    printed = subprocess.check_output([sys.executable, "-c", FRESH], env=environment, timeout=300)
    assert json.loads(printed) == [str(flags), 3]
    used = next(tmp_path.glob("*debug_options")).read_text()
    assert "xla_cpu_small_while_loop_byte_threshold" in used
    assert "xla_cpu_collective_call_terminate_timeout_seconds: 86400" in used
