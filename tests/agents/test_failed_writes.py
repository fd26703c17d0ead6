import contextlib
import errno
import os
import signal
from pathlib import Path

import pytest

import rhltl_agents
from rhltl_agents import storage
from rhltl_agents.learning.runs import Run
from rhltl_agents.learning.training import resume, train

resource = pytest.importorskip("resource")

QUICK = {"steps": 256, "num_envs": 4, "rollout_steps": 16, "batch_size": 64, "evaluations": 1}
QUICK |= {"evaluation_episodes": 1, "episode_steps": 10}


@contextlib.contextmanager
def disk_with_room_for(size):
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def old(tmp_path):
    return train(tmp_path / "run", **QUICK)


def test_results_that_do_not_fit_name_the_file_and_leave_the_old_ones(tmp_path):
    rhltl_agents.compare(["random"], episodes=2, episode_steps=5).save(tmp_path)
    before, new = contents(tmp_path), rhltl_agents.compare(["greedy"], episodes=2, episode_steps=5)
    room = len(before[tmp_path / "results.json"]) + 500
    with pytest.raises(OSError, match=f"Can't write {tmp_path}.*png") as failed, disk_with_room_for(room):
        new.save(tmp_path, overwrite=True)
    assert (failed.value.errno, contents(tmp_path)) == (errno.EFBIG, before)


def test_a_command_names_the_file_that_it_could_not_write(rhltl):
    with disk_with_room_for(2000):
        printed = rhltl("run", "random", "--episode-steps", 2, "--record", "film.gif")
    assert (printed.code, os.listdir()) == (1, [])
    assert printed.err.startswith("Error: Can't write film.gif: ")


def test_a_file_may_have_the_longest_name(tmp_path):
    storage.write_atomically(tmp_path / ("x" * 255), b"whole")
    assert list(contents(tmp_path).values()) == [b"whole"]


def test_a_full_disk_costs_no_run(old):
    before = contents(old.folder)
    for room, name in ((0, "run.json"), (len(before[old.folder / "run.json"]) + 500, "checkpoint.npz")):
        with pytest.raises(OSError, match=f"{old.folder}.*{name}"), disk_with_room_for(room):
            train(old.folder, overwrite=True, seed=1, **QUICK)
        assert contents(old.folder) == before


def test_a_log_that_cannot_be_written_is_named(tmp_path):
    def spoil(progress, total):
        (log,) = (tmp_path / "tensorboard").iterdir()
        log.unlink()
        log.mkdir()

    with pytest.raises(OSError, match=f"Can't write {tmp_path}.tensorboard.events"):
        train(tmp_path, report=spoil, **QUICK)


def test_an_interrupted_replacement_leaves_the_old_run_and_can_be_resumed(old):
    def interrupt(progress, total):
        if progress.steps:
            raise KeyboardInterrupt

    before = contents(old.folder)
    with pytest.raises(KeyboardInterrupt):
        train(old.folder, overwrite=True, report=interrupt, seed=1, checkpoint_seconds=0, **QUICK)
    assert before.items() < contents(old.folder).items()
    assert resume(old.folder).folder == old.folder
    new = Run.open(old.folder)
    assert (new.settings.seed, new.read_checkpoint().progress.steps) == (1, 256)
    assert sorted(os.listdir(old.folder)) == ["checkpoint.npz", "run.json", "tensorboard"]


def test_a_crash_between_the_two_files_of_a_replacement_leaves_a_whole_run(old, monkeypatch):
    replace = Path.replace

    def crash(source, target):
        if target == old.folder / "run.json":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", crash)
        train(old.folder, overwrite=True, seed=1, **QUICK)
    new = Run.open(old.folder)
    assert (new.settings.seed, new.read_checkpoint().progress.steps) == (1, 256)
