"""The agents on a task whose visits wait for a debt."""

import gymnasium as gym
import numpy as np

import rhltl_agents
from rhltl_agents.learning.policy import Policy, fitted
from rhltl_gym import Task, TransitionSystem


def line():
    system = TransitionSystem.from_ascii("A@.BC", legend={"A": "a", "B": "b", "C": "c"})
    return Task(system, "GF a & GF c & G(a -> F[0:4] b)")


def test_a_success_in_a_table_takes_the_whole_way():
    names = ["random", "greedy", "shortest-route"]
    for row in rhltl_agents.compare(names, task=line(), episodes=3, max_visits=1).rows:
        (evaluation,) = row.evaluations
        assert evaluation.episodes["successes"] == [1] * 3 and min(evaluation.episodes["steps"]) >= 5


def test_a_policy_from_before_states_were_split_sees_what_it_was_trained_on():
    old, new = (gym.make("RHLTL-Grid-v0", task=line(), max_visits=n).unwrapped for n in (None, 9))
    assert new.layout.size > old.layout.size
    weights = np.eye(old.layout.size)
    policy = fitted(Policy([(weights, np.zeros(len(weights)))], True), new)
    (expected, _), (seen, _) = old.reset(seed=0), new.reset(seed=0)
    for action in (6, 2, 2, 2, 2):
        for name in ("rewards", "position", "automaton"):
            part = old.layout.parts[name]
            assert policy.scores(seen)[part].tolist() == expected[part].tolist()
        assert policy.scores(seen)[old.layout.parts["mask"]].tolist() == new.action_masks().tolist()
        expected, seen = old.step(action)[0], new.step(action)[0]
