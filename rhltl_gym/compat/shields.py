"""Upgrades pickled shields, options and `RHLTL-*` envs from before shields had one contract."""

from typing import Any

from rhltl_gym.base.pickling import writable
from rhltl_gym.compat import State
from rhltl_gym.shield.budget.construction import BudgetTables
from rhltl_gym.shield.energy.construction import EnergyTables
from rhltl_gym.shield.energy.deadline import steps_to_lasting_zeros
from rhltl_gym.shield.options import ShieldOptions


def _tables(tables: Any, state: State) -> None:
    if "options" in state:
        return
    state.pop("_advance", None)
    limits = {name: state.get(name) for name in ("horizon", "max_gap", "risk", "round_risk")}
    mean_gap = None if state["max_gap"] else state.get("mean_gap")
    state["options"] = ShieldOptions(state["mode"], mean_gap=mean_gap, **limits)
    # The old deadline table covered only the states that the start reaches.
    if isinstance(tables, EnergyTables) and state["max_gap"]:
        deadline = steps_to_lasting_zeros(state["task"], writable(state["rules"].plans), state["max_gap"])
        state["rules"] = state["rules"]._replace(deadline=deadline)


def _shield(shield: Any, state: State) -> Any:
    """Upgrade an old shield, which stored only the automaton's runs that it had chosen.

    If its episode stored all the runs, the episode's own upgrade puts them in.
    """
    state.setdefault("_own_tables", state["tables"])

    def finish() -> None:
        shield.automaton_runs = tuple(shield.automaton_states)
        shield._read_state()

    return None if "automaton_runs" in state else finish


def _layout(layout: Any, state: State) -> None:
    parts = ({**kind.single_parts, **kind.move_parts} for kind in (EnergyTables, BudgetTables))
    state.setdefault(
        "_lows", {name: low for each in parts for name, low in each.items() if name in state["parts"]}
    )


def _simulator(simulator: Any, state: State) -> None:
    if "_share" in state:  # Only version 0.1 has this attribute.
        shares = state.pop("_share"), *state.pop("_other_shares")
        state |= {"_bounds": [0, *(stop for _, _, stop in shares)], "max_visits": None}
    state.pop("world", None)


_HOMES = {
    "envs.shield_steps": ["shield.kernels"],
    "planning.runs": ["shield.kernels"],
    "shield.options": ["base.options"],
    "task.settings": ["base.options"],
    "views.default": ["shield.kernels"],
}
_NAMES = {
    "shield.budget.accounts:go_to_start": "shield.budget.accounts:restart",
    "shield.energy.construction:ShieldTables": "shield.energy.construction:EnergyTables",
    "shield.energy.memo:prefetch_links": "shield.kernels:prepare",
    "shield.energy.memo:report": "shield.energy.memo:look",
    "views.default:write_accounts": "shield.budget.observing:observe",
    "views.default:write_standing": "shield.energy.observing:observe",
}
MOVED = {f"rhltl_gym.{old}": [f"rhltl_gym.{home}" for home in homes] for old, homes in _HOMES.items()}
RENAMED = {f"rhltl_gym.{old}": f"rhltl_gym.{new}" for old, new in _NAMES.items()}
UPGRADES = {
    "rhltl_gym.envs.simulator:Simulator": _simulator,
    "rhltl_gym.shield.contract:Tables": _tables,
    "rhltl_gym.shield.shield:Shield": _shield,
    "rhltl_gym.views.default:ObservationLayout": _layout,
}
