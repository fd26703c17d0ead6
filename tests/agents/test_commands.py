from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rhltl_agents import BASELINES
from rhltl_gym.base.task_warnings import warn
from rhltl_gym.task.sources.catalogue import task_parts


def test_check_reports_the_case_study_and_draws_its_energy(rhltl):
    printed = rhltl("check", "case-study", "--draw", "energy.png")
    lines = {line[:14].strip(): line[14:] for line in printed.out.splitlines()}
    assert printed.code == 0
    assert lines["feasible"] == "yes, from the energy 108.284271"
    assert (lines["shortest gap"].split()[0], lines["gap_bound"].split()[0]) == ("18", "87")
    assert np.asarray(Image.open("energy.png")).std() > 0


def test_check_gives_the_longest_wait_for_each_label(rhltl):
    waits = [line[14:] for line in rhltl("check", "case-study").out.splitlines() if "longest wait" in line]
    assert waits[:3] == ["base: 87 steps", "recharge: 153 steps", "survey: 99 steps"]
    assert waits[3].startswith("unsafe: no bound")


@pytest.mark.parametrize(("layout", "code"), [("@.A", 0), ("@#A.", 1)])
def test_check_lists_each_warning_once_whether_or_not_the_task_is_feasible(rhltl, monkeypatch, layout, code):
    def doubting(*arguments):
        for _ in range(2):
            warn("a-kind", "this looks wrong")
        return task_parts(*arguments)

    monkeypatch.setattr("rhltl_agents.cli.check.task_parts", doubting)
    Path("t.toml").write_text(f'formula = "GF a"\nmap = "{layout}"\nlegend = {{ A = "a" }}\n')
    printed = rhltl("check", "t.toml")
    assert printed.code == code
    assert printed.out.splitlines().count("warning       a-kind: this looks wrong") == 1


def test_check_says_why_a_task_is_infeasible(rhltl, tmp_path):
    (tmp_path / "t.toml").write_text('version = 1\nformula = "GF a"\nmap = "@.#A."\nlegend = { A = "a" }\n')
    printed = rhltl("check", "t.toml")
    assert printed.code == 1
    assert "reached" in printed.err


@pytest.mark.parametrize("agent", BASELINES)
def test_run_shows_an_episode_of_each_baseline(rhltl, agent):
    printed = rhltl("run", agent, "--task", "delivery", "--show", "text", "--episode-steps", 3)
    assert printed.code == 0
    assert "step 3" in printed.out
    assert "violations 0" in printed.out


def test_run_records_a_gif(rhltl):
    assert rhltl("run", "--record", "one.gif", "--episode-steps", 4).code == 0
    assert Image.open("one.gif").n_frames == 5
    assert "exists already" in rhltl("run", "--record", "one.gif").err


@pytest.mark.release
def test_the_demo_writes_its_table_figure_and_gif(rhltl, tmp_path):
    (tmp_path / "t.toml").write_text('version = 1\nformula = "GF a"\nmap = "@.A"\nlegend = { A = "a" }\n')
    printed = rhltl("demo", "--task", "t.toml", "--steps", 1, "--episodes", 2)
    assert printed.code == 0
    assert all(name in printed.out for name in BASELINES)
    assert Image.open("runs/demo/demo.gif").n_frames > 50
    assert np.asarray(Image.open("runs/demo/energy-and-reward.png")).std() > 0


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("compare gredy", "greedy"),
        ("compare greedy --episodes 1", "episodes"),
        ("compare greedy --task patorl", "patrol"),
        ("compare greedy --max-gap 5", "least feasible max_gap is 18"),
        ("run --shield saftey", "safety"),
        ("run --horizon 99", "limit is 64"),
        ("run --seed -1", "seed"),
        ("train --algorithm sac", "maskable-ppo"),
        ("train --set gama=0.9", "gamma"),
        ("train --set gamma=2", "gamma"),
        ("train --steps nan", "steps"),
        ("train --resume", "not a saved run"),
        ("sweep missing.toml", "missing.toml"),
        ("check", "Name one task"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_file(rhltl, tmp_path, command, said):
    printed = rhltl(*command.split())
    assert printed.code == 1
    assert said in printed.err
    assert not list(tmp_path.iterdir())
