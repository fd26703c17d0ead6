"""Runs the commands in the current folder, on names that few encodings have. --train adds the slow ones."""

import sys
from pathlib import Path

from rhltl_agents.cli import main

TASK = """version = 1
formula = 'GF "門" & G !b'
map = "@...門\\n..B.."
legend = { "門" = "門", B = "b" }
"""
SWEEP = 'version = 1\ntasks = ["café 門.toml"]\nagents = ["receding-horizon"]\nepisodes = 2\n'
LEARNERS = """version = 1
tasks = ["gymnasium.envs.toy_text:FrozenLake-v1"]
formula = "!hole U goal"
agents = ["maskable-ppo"]
episodes = 2
env_options = { is_slippery = false }
train = { steps = 256, num_envs = 4, evaluations = 1, evaluation_episodes = 2 }
"""


def rhltl(*arguments, code=0):
    try:
        main(list(map(str, arguments)))
    except SystemExit as stop:
        assert stop.code == code, arguments


def slow_commands(task):
    small = ("--out", "run 門", "--task", task, "--set", "num_envs=4", "--set", "evaluation_episodes=2")
    rhltl("train", *small, "--steps", 512)
    rhltl("train", *small, "--steps", 512, "--overwrite")
    rhltl("train", *small, "--steps", 2048, "--resume")
    rhltl("export", "run 門", "run.zip")
    rhltl("compare", "run 門", "--episodes", 2, "--out", "table")
    rhltl("run", "run 門", "--episode-steps", 3, "--record", "film.gif")
    Path("learners.toml").write_text(LEARNERS, "utf-8")
    rhltl("sweep", "learners.toml", "--out", "learners")
    for command in ("demo", "check", "play", "run", "train", "export", "compare", "sweep"):
        rhltl(command, "--help")


if __name__ == "__main__":
    assert sys.flags.warn_default_encoding and sys.modules["fcntl"] is None
    task = Path("café 門.toml")
    task.write_text(TASK, "utf-8", newline="\r\n")
    Path("sweep.toml").write_text(SWEEP, "utf-8", newline="\r\n")
    rhltl("check", task)
    rhltl("compare", "random", "--out", "what?", code=1)
    rhltl("sweep", "sweep.toml", "--out", "swept")
    if "--train" in sys.argv:
        slow_commands(task)
    print("Every command ran.")
