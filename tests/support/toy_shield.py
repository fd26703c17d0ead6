"""A shield from outside the package. It lets a run go `leash` steps without getting nearer to a visit than
it has been, and then makes it. It needs certain moves and a deterministic automaton.
"""

from typing import NamedTuple

import numpy as np

from rhltl_gym import Kernels, Option, Tables
from rhltl_gym.planning import hot, whole_number

LEASH = Option("leash", int, "The steps that may bring no progress.", lambda *given: whole_number(*given, 0))


class Rules(NamedTuple):
    targets: np.ndarray  # [product state, action]: the next product state, or -1
    levels: np.ndarray
    width: int
    start: int
    leash: int


@hot
def arrive(rules, trackers, run, node):
    now, level = trackers.standing[run], rules.levels[node]
    if level < now.best or now.best == 0:
        now.best, now.left = level, rules.leash
    now.node, now.state = node, node // rules.width
    for action, target in enumerate(rules.targets[node]):
        is_free = now.left > 0 or level == 0
        trackers.moves[run, action].allowed = target >= 0 and (is_free or rules.levels[target] < level)


@hot
def restart(rules, trackers, run):
    trackers.standing[run].best = 0
    arrive(rules, trackers, run, rules.start)


@hot
def advance(rules, trackers, run, action, outcome):
    now = trackers.standing[run]
    now.left = max(now.left - 1, 0)
    arrive(rules, trackers, run, rules.targets[now.node, action])


@hot
def report(rules, trackers, run, energies, facts):
    now = trackers.standing[run]
    facts.energy, facts.leash_left = energies[rules.levels[now.node]], now.left
    facts.accepting, facts.violated = rules.levels[now.node] == 0, False


@hot
def observe(rules, trackers, run, encoding, parts):
    now = trackers.standing[run]
    parts[now.node % rules.width] = 1
    parts[rules.width + 2] = now.left / (rules.leash + 1)


class LeashTables(Tables):
    modes = {"leash": [LEASH]}
    rules_class, kernels = Rules, Kernels(restart, advance, report, observe=observe)
    standing = np.dtype([(name, "i8") for name in ("state", "node", "best", "left")])
    move = np.dtype([("allowed", "?")])
    single_parts, info_keys = {"leash_left": 0}, ("leash_left",)

    def __init__(self, task, options):
        super().__init__(task, options)
        edges, targets = task.edges, np.full((len(task.levels), task.system.num_actions), -1)
        targets[np.repeat(np.arange(len(targets)), np.diff(edges.offsets)), edges.actions] = edges.targets
        leash = 3 if options.leash is None else options.leash
        self.rules = Rules(targets, task.levels, task.automaton.num_states, int(task.initial[0]), leash)
