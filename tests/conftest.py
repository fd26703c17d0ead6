import gc
import os
from pathlib import Path
from typing import NamedTuple

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["RHLTL_CACHE_DIR"] = "off"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(50_000)  # each full collection goes over all of torch and numba


def pytest_collection_finish():
    """Hides the imported modules from the garbage collector, which Gymnasium runs after every video."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("RHLTL_REFERENCE_DATA")
    if not folder:
        pytest.skip("set RHLTL_REFERENCE_DATA to a folder with the authors' automaton.hoa and energy.csv")
    return Path(folder).expanduser()


@pytest.fixture(scope="session")
def twelve_state_task(reference_data):
    from rhltl_gym import Automaton, Task, load_task

    automaton = Automaton.from_hoa((reference_data / "automaton.hoa").read_text())
    return Task(load_task("case-study").system, automaton)


class Printed(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def rhltl(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder. An exception other than an exit would be a traceback."""
    from rhltl_agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Printed(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def toy_shield():
    """Registers the shield "leash" for one test."""
    from rhltl_gym import register_shield
    from rhltl_gym.base.options import MODES, OPTIONS
    from rhltl_gym.shield.options import SHIELDS
    from toy_shield import LeashTables

    register_shield(LeashTables)
    yield LeashTables
    SHIELDS.remove(LeashTables), MODES.remove("leash"), OPTIONS.pop("leash")


@pytest.fixture
def toy_continuous_shield():
    """Registers the continuous shield "lattice" for one test."""
    from rhltl_gym import register_shield
    from rhltl_gym.base.options import MODES
    from rhltl_gym.shield.options import CONTINUOUS_SHIELDS
    from toy_continuous_shield import LatticeShield

    register_shield(LatticeShield)
    yield LatticeShield
    CONTINUOUS_SHIELDS.remove(LatticeShield)
    MODES.remove("lattice")
