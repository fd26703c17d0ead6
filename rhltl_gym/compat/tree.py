"""Where the modules of version 0.3 are in today's tree."""

# Each pair of an old and a new package maps to the modules that moved between them and kept their names.
_KEPT_NAMES = {
    ("adapters", "discovery"): ("constants copies search step_limit"),
    ("adapters", "wrappers"): (
        "automaton_in_observation deadline inner_wrappers label_errors mask_in_observation monitored_env "
        "renumbering sharing shielded_env task_reward terms watched"
    ),
    ("adapters.chance", "discovery.chance"): ("branches draws outside stand_ins symbols"),
    ("adapters.continuous", "adapters"): ("classic_control"),
    ("adapters.others", "discovery"): ("trials"),
    ("base", "jit"): ("cache_entries hashing inlining interpreting kernel_cache"),
    ("logic", "logic.automata"): ("any_moves automaton diagram good_for_mdps moves"),
    ("logic", "logic.monitoring"): ("blame debt_free debts monitor tracker"),
    ("logic", "logic.syntax"): (
        "advice assumptions deadlines decisions doubts formula grammars infix latex parser prefix "
        "progression readers spellings tokens"
    ),
    ("logic", "logic.translators"): ("choice spot_worker"),
    ("logic.builtin", "logic.translators.builtin"): (
        "breakpoint combining effort fragment machines translator"
    ),
    ("readers", "worlds.maps"): (
        "csv_headings csv_map flat_yaml graph_data graphml movingai pictures ros terrain xml_tree"
    ),
    ("shield.deadline.blockable", "shield.movers"): (
        "clearing closures construction havens masks records repair sightings stepping"
    ),
    ("shield.deadline.continuous", "shield.cells"): (
        "cell_game complaints diagnosis free_actions kernels real_runs recovery starts tables"
    ),
    ("system", "drawing"): ("backdrops"),
    ("system", "solvers.games"): ("boxes"),
    ("system", "worlds"): ("labels"),
    ("system", "worlds.finite"): (
        "cliff edge_actions graphml graphs mentions move_table outcomes spots state_names stored toy_text "
        "transition_system"
    ),
    ("system", "worlds.maps"): ("ascii_map frame grid map_file regions"),
    ("system.continuous", "shield.cells"): ("grid"),
    ("system.continuous", "tracing"): ("intervals operations rewriting symbols"),
    ("system.continuous", "worlds.continuous"): ("arguments dynamics faults"),
}
_HOMES = {
    "adapters.continuous.episodes": "wrappers.continuous_episodes",
    "adapters.episodes": "wrappers.finite_episodes",
    "adapters.others.exploring": "adapters.exploring_among_others",
    "adapters.others.watching": "discovery.others",
    "adapters.recovering": "wrappers.recovering_episode",
    "adapters.wrapper": "wrappers.shield_wrapper",
    "base.jit": "jit.compiling",
    "logic.graphs": "base.arcs",
    "logic.translation": "logic.translators.spot_process",
    "readers.map_files": "worlds.maps.formats",
    "shield.continuous_shield": "shield.cells.shield",
    "shield.deadline.continuous.cache": "shield.cache",
    "shield.deadline.continuous.picture": "drawing.cells",
    "system.continuous.cells": "shield.cells.moves",
    "system.continuous.tracing": "tracing.trace",
    "system.picture": "drawing.systems",
}
_HOMES |= {
    f"{old}.{name}": f"{new}.{name}" for (old, new), names in _KEPT_NAMES.items() for name in names.split()
}

MOVED = {f"rhltl_gym.{old}": [f"rhltl_gym.{new}"] for old, new in _HOMES.items()}
