"""The programs kept on disk: when they are used, and when they must not be."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipw
from jaxipw._backend import Memo, _calls, _disk, executable, safe_divide

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG's rule")

ANALYSIS = """
import jax, jaxipw
from tests.cohorts import cohort, fit

compiled, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
)
se = fit(cohort(300)).cif([1]).se.sum()
print(len(compiled), repr(se), before.items() <= jax.config.values.items())
"""
X = np.arange(1, 4, dtype=np.float32)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXIPW_CACHE", raising=False)
    return tmp_path / "jaxipw"


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *args: calls.append(1) or compile_(*args)
    )
    return calls


def call(function=safe_divide, *arrays):
    arrays = list(arrays or (X, 2 * X))
    return np.asarray(
        executable(function, arrays, function, {}, jax.devices()[0])(*arrays)
    ).tolist()


def analyse(source):
    path = os.pathsep.join([str(source), str(Path(__file__).parents[2])])
    command = [sys.executable, "-P", "-W", "error", "-c", ANALYSIS]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout.decode().split()


@pytest.mark.slow
def test_a_second_process_compiles_nothing_until_the_source_changes(tmp_path):
    copy = shutil.copytree(Path(jaxipw.__file__).parent, tmp_path / "source" / "jaxipw")
    count, se, is_unchanged = analyse(copy.parent)
    assert (count, is_unchanged) == ("2", "True")
    assert analyse(copy.parent) == ["0", se, "True"]
    with (copy / "core" / "_counts.py").open("a") as file:
        file.write("# edited\n")
    assert analyse(copy.parent) == ["2", se, "True"]


@pytest.mark.parametrize(
    "change",
    [("version", lambda _: "0.0"), ("_processor", lambda: ["another"]), ("_SOURCE", "other")],
    ids=lambda change: change[0],
)
def test_another_jax_processor_or_source_has_other_entries(compilations, monkeypatch, change):
    monkeypatch.setattr(_disk, "_installation", _disk._installation.__wrapped__)
    call(), call()
    monkeypatch.setattr(_disk, *change)
    assert call() == [0.5] * 3
    assert len(compilations) == 2


def test_a_users_function_is_known_by_what_it_computes_now(compilations):
    table = np.zeros(50_000, np.float32)
    for value in (1, 2, 2):
        table = np.where(np.arange(len(table)) == 25_000, value, table)
        assert call(lambda x, table=table: jnp.sum(table * x[0]), X) == value
    assert len(compilations) >= 2


@pytest.mark.parametrize("damage", [lambda b: b[:20], lambda b: b[:-9] + bytes(9), lambda b: b""])
def test_a_damaged_entry_is_replaced_in_silence(cache, compilations, damage):
    call()
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert call() == call() == [0.5] * 3
    assert len(compilations) == 2


def test_an_entry_under_another_name_is_not_used(cache):
    _disk.write_entry("a", b"program")
    (cache / "a-cache").rename(cache / "b-cache")
    assert _disk.read_entry("b") is None


def test_only_what_no_one_else_could_write_is_read(cache):
    cache.mkdir()
    cache.chmod(0o777)
    _disk.write_entry("a", b"program")
    assert [path.stat().st_mode & 0o077 for path in (cache, cache / "a-cache")] == [0, 0]
    assert _disk.read_entry("a") == b"program"
    (cache / "a-cache").chmod(0o666)
    assert _disk.read_entry("a") is None


def test_a_cache_that_cannot_be_made_is_done_without(cache):
    cache.write_text("a file in the way")
    assert call() == [0.5] * 3


@pytest.mark.parametrize(
    "setting",
    [None, ("jax_compilation_cache_dir", "mine"), ("jax_enable_compilation_cache", False)],
)
def test_the_switch_and_the_users_own_settings_turn_it_off(cache, monkeypatch, setting):
    name, value = setting or ("jax_enable_compilation_cache", True)
    monkeypatch.setenv("JAXIPW_CACHE", "on" if setting else "off")
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        _disk.write_entry("a", b"program")
    finally:
        jax.config.update(name, before)
    assert not cache.exists()


def test_writers_that_race_leave_only_whole_entries(cache, monkeypatch):
    monkeypatch.setattr(_disk, "MOST_BYTES", 350_000)

    def write_and_read(turn):
        _disk.write_entry(str(turn % 5), bytes([turn % 5]) * 100_000)
        return _disk.read_entry(str(turn % 5)) in (None, bytes([turn % 5]) * 100_000)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(write_and_read, range(40)))
    _disk.write_entry("last", b"")
    assert 0 < sum(path.stat().st_size for path in cache.iterdir()) <= 350_000


def test_trimming_removes_the_oldest_entries_and_nothing_else(tmp_path):
    for moment, name in enumerate(["notes", "c-cache", "a-cache", "b-cache"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (moment, moment))
    _disk.trim_entries(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on mappings is Linux's")
def test_programs_are_let_go_before_mappings_run_out(monkeypatch):
    own = Memo(size=2, of_programs=True)
    cleared = []
    monkeypatch.setattr("jaxipw._backend._calls._of_programs", {own})
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for share, expected in (1, "old"), (0, "new"):
        own.get("key", lambda: "old")
        monkeypatch.setattr(_calls, "_MOST_USED", share)
        _calls.make_room()
        assert (own.get("key", lambda: "new"), bool(cleared)) == (expected, share == 0)
