"""A little of everything that has kernels. Run as a program, it prints a digest of each part."""

import hashlib

import gymnasium as gym

import rhltl_agents
from rhltl_gym import Shield, Task, TransitionSystem
from rollouts import rollout


def played(env, steps):
    start = env.reset(seed=0)[0].tolist()
    return start, [(observation.tolist(), *rest) for observation, *rest in rollout(env, steps)]


def digests():
    legend = {"A": "a", "B": "b", "X": "x"}
    task = Task(TransitionSystem.from_ascii("@..X.\n.X...\n...XA\nB....", legend), "GF a & GF b & G !x")
    slips, grid = {"slip": 0.1, "round_risk": 0.3}, "RHLTL-Grid-v0"
    parts = {
        "energy": played(gym.make(grid, task=task), 60),
        "batch": played(gym.make_vec(grid, 3, task=task, max_gap=12, num_threads=2), 10),
        "budget": played(gym.make(grid, task=task, observation="portable", **slips), 10),
        "bounds": (Shield(task).gap_bound, Shield(task).longest_wait("a")),
        "planners": [
            one.episodes
            for one in rhltl_agents.compare(["lookahead"], task, episodes=2, episode_steps=1).evaluations
        ],
    }
    return {name: hashlib.sha256(repr(part).encode()).hexdigest() for name, part in parts.items()}


if __name__ == "__main__":
    print(digests())
