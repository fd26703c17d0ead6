"""Release 0.2.0 trained this run under max_visits, before the states of its automaton were split."""

import shutil
from pathlib import Path

import numpy as np

import rhltl_agents
from rhltl_agents import Run
from rhltl_agents.learning.policy import fitted

STORED = Path(__file__).parents[1] / "stored" / "version-2" / "owing-run"


def test_it_resumes_from_its_own_weights_under_todays_bounds(tmp_path):
    run = Run.open(shutil.copytree(STORED, tmp_path / "run"))
    before, env = run.read_checkpoint(), run.make_env().unwrapped
    assert before.policy.layers[0][0].shape[1] < env.layout.size

    after = rhltl_agents.resume(run.folder, steps=384).read_checkpoint()
    # Three steps of Adam move a weight by about three times the rate at most. Fresh weights are far off.
    expected = fitted(before.policy, env).layers[0][0]
    assert 0 < np.abs(after.policy.layers[0][0] - expected).max() < 0.02
    assert (before.progress.gap_bound, after.progress.gap_bound) == (16, env.gap_bound)
    assert after.progress.longest_gap <= after.progress.gap_bound
    assert after.progress.limits["mean_gap"] == env.mean_gap == 20


def test_it_is_judged_in_its_own_env_although_the_default_mean_gap_has_grown():
    row = rhltl_agents.compare([STORED], episodes=2).rows[-1]
    assert (row.trainings[0]["limits"]["mean_gap"], row.limits["mean_gap"], row.violations) == (16, 20, 0)
