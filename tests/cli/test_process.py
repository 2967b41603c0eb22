"""What only a real process shows: its imports, its pipes and its compilation cache."""

import os
import subprocess
import sys

import pytest

import jaxipw
from jaxipw.cli._cache import compilation_cache, trim

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG's rule")

# The real start and end, around a command that compiles one small program.
SMALL_COMMAND = """
from jaxipw.cli import _app, main

@_app.app.command()
def small():
    import jax
    print(jax.jit(lambda x: x + 1)(1))

main()
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    monkeypatch.setattr(os, "environ", kept | {"XDG_CACHE_HOME": str(tmp_path)})
    return tmp_path / "jaxipw"


def python(*arguments, stdout=subprocess.PIPE):
    done = subprocess.run(
        [sys.executable, *arguments],
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ,
        timeout=120,
    )
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_neither_jax_nor_pandas(arguments):
    status, out, err = python("-X", "importtime", "-m", "jaxipw", *arguments)
    imported = {line.split("|")[-1].strip() for line in err.splitlines()}
    assert status == 0
    assert "Usage" in out
    assert "typer" in imported
    assert not imported & {"jax", "pandas", "numpy"}


def test_version(command):
    assert command("--version") == (0, f"jaxipw {jaxipw.__version__}\n", "")


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        assert python("-m", "jaxipw", "--version", stdout=pipe) == (141, None, "")


def test_a_program_is_cached_and_a_damaged_one_is_replaced_in_silence(cache):
    assert python("-c", SMALL_COMMAND, "small") == (0, "2\n", "")
    (entry,) = cache.glob("*lambda*-cache")
    assert cache.stat().st_mode & 0o077 == 0
    entry.write_bytes(entry.read_bytes()[:20])
    assert python("-c", SMALL_COMMAND, "small") == (0, "2\n", "")
    assert entry.stat().st_size > 20


def test_a_cache_that_cannot_be_made_is_done_without(cache):
    cache.write_text("a file in the way")
    with compilation_cache():
        assert "JAX_COMPILATION_CACHE_DIR" not in os.environ


def test_a_cache_that_cannot_be_written_is_silent():
    with compilation_cache() as repair:
        assert repair("Error writing persistent compilation cache entry for 'jit_f': OSError")
        assert not repair("Something else")


@pytest.mark.parametrize(
    "setting", [{"JAX_COMPILATION_CACHE_DIR": "mine"}, {"JAX_ENABLE_COMPILATION_CACHE": "False"}]
)
def test_the_users_own_setting_stands(cache, setting):
    os.environ.update(setting)
    before = dict(os.environ)
    with compilation_cache():
        assert os.environ == before
    assert not cache.exists()


def test_trimming_removes_the_oldest_entries_and_nothing_else(tmp_path):
    for moment, name in enumerate(["notes", "c-cache", "a-cache", "b-cache"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (moment, moment))
    trim(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]
