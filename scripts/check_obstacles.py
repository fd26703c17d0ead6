"""A random policy on each of MiniGrid's Dynamic-Obstacles, judged by the env's own reward."""

import argparse
import collections

import gymnasium as gym
import minigrid  # noqa: F401

from rhltl_gym import shield_env


def endings(env_id: str, episodes: int) -> collections.Counter[str]:
    env, counts = shield_env(gym.make(env_id), "F goal"), collections.Counter[str]()
    env.action_space.seed(0)
    for seed in range(episodes):
        env.reset(seed=seed)
        terminated = truncated = False
        while not (terminated or truncated):
            _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        counts["goal" if reward > 0 else "collision" if reward < 0 else "out of time"] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000)
    episodes, collisions = parser.parse_args().episodes, 0
    print("| env | goal | collision | out of time |\n| --- | --- | --- | --- |")
    for env_id in (name for name in gym.registry if "Dynamic-Obstacles" in name):
        counts = endings(env_id, episodes)
        collisions += counts["collision"]
        print(
            f"| `{env_id}` | {counts['goal']} | {counts['collision']} | {counts['out of time']} |", flush=True
        )
    raise SystemExit(collisions > 0)


if __name__ == "__main__":
    main()
