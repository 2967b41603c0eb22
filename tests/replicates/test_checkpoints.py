"""A checkpoint resumes to the same result, and what it cannot use it leaves untouched."""

import json
import os
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxipw import InputError
from jaxipw.replicates import Resources, run
from jaxipw.replicates._checkpoint import _moved
from jaxipw.replicates._engine import Engine
from jaxipw.replicates._files import PARTIAL, write_spans
from jaxipw.replicates._job import Results
from tests.checks import assert_array_equal

# Written by the first release. Never regenerate it: users hold folders like this one.
VERSION_1 = Path(__file__).parent / "checkpoint-v1"
SETTINGS = {"design": "paper", "times": (1, 2.5), "limit": np.nan, "probe": [0.1, np.nan, 0.0]}


def task(key, shared):
    return {"x": jax.random.uniform(key, (2,)), "file": jax.random.bernoulli(key)}


def halved(key, shared):
    return task(key, shared) | {"x": task(key, shared)["x"] / 2}


def never(key, shared):
    raise AssertionError("nothing should be computed")


def go(folder, replicates=20, task=task, seed=5, settings=SETTINGS, **options):
    return run(
        task,
        (),
        replicates=replicates,
        seed=seed,
        bytes_per_replicate=1,
        settings=settings,
        resources=Resources(checkpoint=folder, **options),
    )


def assert_right(result, replicates):
    expected = go(None, replicates)
    assert list(result) == list(expected)
    for name in expected:
        assert_array_equal(result[name], expected[name], strict=True)


def assert_refused(folder, message, **changes):
    def contents():
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    before = contents()
    with pytest.raises(InputError, match=message):
        go(folder, 30, **changes)
    assert contents() == before


def only_file(folder):
    (path,) = folder.glob("*.npz")
    return path


def saved(folder):
    rows = []
    for path in folder.glob("*.npz"):
        with np.load(path) as arrays:
            rows += [row for bounds in arrays["ranges"] for row in range(*bounds)]
    return sorted(rows)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "studies" / "first"
    go(folder)
    return folder


def test_a_finished_run_is_read_whole_or_in_part(folder):
    assert_right(go(folder, task=never), 20)
    assert_right(go(str(folder), 7, task=never), 7)
    assert saved(folder) == list(range(20))


def test_extending_adds_only_the_new_replicates(folder):
    assert_right(go(folder, 500, chunk_size=7), 500)
    assert saved(folder) == list(range(500))


def test_version_1_stays_readable(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    assert saved(folder) == [0, 1, 2, 5, 6]
    assert_right(go(folder, 3), 3)
    assert_right(go(folder, 9), 9)
    assert saved(folder) == list(range(9))


def test_version_1_is_refused_to_other_code(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    assert_refused(folder, "its replicate [0-6] now comes out differently", task=halved)


def test_ctrl_c_keeps_what_was_finished(tmp_path, monkeypatch):
    store, stored = Results.store, []

    def store_then_interrupt(results, span, outputs):
        store(results, span, outputs)
        stored.extend(span)
        if len(stored) > 3:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "store", store_then_interrupt)
        # A test run in the background of a shell starts with SIGINT ignored.
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            go(tmp_path, 5000, chunk_size=3)
        signal.signal(signal.SIGINT, handler)
    assert saved(tmp_path) == sorted(stored)
    assert len(stored) < 5000
    assert_right(go(tmp_path, 5000), 5000)


def test_an_error_keeps_what_was_finished(tmp_path, monkeypatch):
    compute = Engine.compute

    def fail_last(engine, index, span):
        if span.stop == 5000:
            raise MemoryError
        return compute(engine, index, span)

    with monkeypatch.context() as patch:
        patch.setattr(Engine, "compute", fail_last)
        with pytest.raises(MemoryError):
            go(tmp_path, 5000, chunk_size=3)
    assert 0 < len(saved(tmp_path)) < 5000
    assert_right(go(tmp_path, 5000), 5000)


def test_a_process_that_dies_while_saving_leaves_a_usable_folder(tmp_path, python):
    folder = tmp_path / "study"
    python(f"""
        import os, pathlib, jax
        from jaxipw.replicates import Resources, _checkpoint, run

        _checkpoint._LEAST_SECONDS = _checkpoint._MOST_SECONDS = 0
        folder = pathlib.Path({str(folder)!r})
        os.fsync = lambda _: len(list(folder.iterdir())) > 2 and os._exit(0)
        def task(key, shared):
            return dict(x=jax.random.uniform(key, (2,)), file=jax.random.bernoulli(key))
        resources = Resources(checkpoint=folder)
        run(task, (), replicates=50_000, seed=5, bytes_per_replicate=1, resources=resources)
    """)
    assert len(list(folder.glob(f"{PARTIAL}*"))) == 1
    assert 0 < len(saved(folder)) < 50_000
    assert_right(go(folder, 50_000, settings=None), 50_000)


def test_a_study_that_fails_at_once_does_not_claim_the_folder(tmp_path):
    with pytest.raises(AssertionError):
        go(tmp_path, task=never, seed=0)
    assert_right(go(tmp_path), 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 6}, "settings: seed was 5, is now 6. "),
        ({"settings": SETTINGS | {"design": "mine"}}, ": design was 'paper', is now 'mine'. "),
        ({"settings": SETTINGS | {"times": [1], "n": 9}}, "times was .*; n was not set, is now 9"),
        ({"settings": None}, "design was 'paper', is now not set"),
        ({"settings": SETTINGS | {"probe": [0.1]}, "task": halved}, "change to the data or opt"),
        ({"task": lambda key, _: {"x": jax.random.uniform(key)}}, "holds the outputs"),
    ],
)
def test_another_study_is_refused(folder, changes, message):
    assert_refused(folder, message, **changes)


def test_a_folder_claimed_by_another_study_during_the_run_is_refused(folder, tmp_path):
    late = tmp_path / "late"

    def overtaken(key, shared):
        shutil.copytree(folder, late, dirs_exist_ok=True)
        return task(key, shared)

    with pytest.raises(InputError, match="seed was 5, is now 6"):
        go(late, task=overtaken, seed=6)
    assert_right(go(late, task=never), 20)


def test_a_probe_may_differ_in_its_last_bits(folder):
    settings = SETTINGS | {"probe": np.array([0.1 + 1e-12, np.nan, 0.0])}
    assert_right(go(folder, 30, settings=settings), 30)
    assert_right(go(folder, 30), 30)
    assert saved(folder) == list(range(30))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": "one"'), "damaged"),
        (lambda text: text.replace('"seed": 5', '"seed": 4'), "damaged"),
        (lambda text: text[:40], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: '{"name": "a web app", "version": 3}', "not the manifest"),
    ],
)
def test_an_unusable_manifest_is_refused(folder, edit, message):
    path = folder / "manifest.json"
    path.write_text(edit(path.read_text()))
    assert_refused(folder, message)


def test_a_flipped_bit_anywhere_or_a_truncation_is_noticed(folder):
    path = only_file(folder)
    good = path.read_bytes()
    for at in range(0, len(good), 13):
        for bad in (good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :], good[:at]):
            path.write_bytes(bad)
            assert_refused(folder, f"{path.name}' is damaged")
    path.unlink()
    assert_right(go(folder), 20)


@pytest.mark.parametrize("rename", [lambda name: "1" + name[1:], lambda name: "old.npz"])
def test_a_renamed_file_is_refused(folder, rename):
    path = only_file(folder)
    path.rename(folder / rename(path.name))
    assert_refused(folder, "renamed")


def test_a_file_from_another_study_is_refused(folder, tmp_path):
    go(tmp_path / "other", seed=6)
    shutil.copy(only_file(tmp_path / "other"), folder)
    assert_refused(folder, "another study")


@pytest.mark.parametrize(
    ("span", "x", "message"),
    [
        (range(20, 22), np.zeros((22, 3)), r"float64\[3\]"),
        (range(20, 22), np.zeros((22, 2), np.float32), "float32"),
        (range(20, 22), np.full((22, 2), None), "malformed"),
        (range(-2, 0), np.zeros((22, 2)), "malformed"),
    ],
)
def test_a_well_named_file_of_the_wrong_form_is_refused(folder, span, x, message):
    owner = json.loads((folder / "manifest.json").read_text())["checksum"]
    write_spans(folder, owner, {}, [span], {"x": x, "file": np.zeros(22, bool)})
    assert_refused(folder, f"damaged.*{message}")


def test_what_is_not_a_checkpoint_is_refused(folder, tmp_path):
    (folder / "manifest.json").unlink()
    assert_refused(folder, "not a checkpoint")
    with pytest.raises(InputError, match="is a file"):
        go(only_file(folder))
    with pytest.raises(InputError, match="cannot be written"):
        go(only_file(folder) / "inside", task=never)


def test_what_file_managers_leave_is_ignored(tmp_path):
    for name in (".DS_Store", "._a.npz", "Thumbs.db", "desktop.ini"):
        (tmp_path / name).write_text("stray")
    (tmp_path / ".ipynb_checkpoints").mkdir()
    first, again = go(tmp_path), go(tmp_path, task=never)
    assert all(np.array_equal(first[name], again[name]) for name in first)


def test_a_full_disk_is_explained_and_leaves_no_debris(folder, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert_refused(folder, "cannot be written.*No space")


def test_an_earlier_releases_replicate_stands_if_a_resample_of_it_now_counts_as_separated():
    stored = {"bootstrap": np.array([[0.1], [0.1]]), "failed_resamples": np.array([0, 0])}
    now = {"bootstrap": np.array([[0.2], [0.2]]), "failed_resamples": np.array([1, 0])}
    assert _moved(stored, now, count_failures=False).tolist() == [False, True]
    assert _moved(stored, now, count_failures=True).all()
