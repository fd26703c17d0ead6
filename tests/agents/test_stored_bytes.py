"""With only the options that release 0.2.0 had, a file is written as that release wrote it."""

import dataclasses
import json
from pathlib import Path

import pytest

from rhltl_agents import Results, Run

STORED = Path(__file__).parents[1] / "stored" / "version-2"


@pytest.mark.parametrize("name", ["run", "env-run", "owing-run"])
def test_a_run(name, tmp_path):
    dataclasses.replace(Run.open(STORED / name), folder=tmp_path).write_description()
    assert (tmp_path / "run.json").read_bytes() == (STORED / name / "run.json").read_bytes()


def test_results(tmp_path, monkeypatch):
    monkeypatch.setattr("rhltl_agents.experiments.results._FIGURES", {})
    Results.open(STORED / "results.json").save(tmp_path)
    new, old = (json.loads((folder / "results.json").read_text()) for folder in (tmp_path, STORED))
    # An interval's last digits depend on the machine.
    assert json.dumps(new | {"summary": None}) == json.dumps(old | {"summary": None})
