"""Names of `rhltl_agents` that have moved or that its own code no longer needs, and its old pickles."""

import pkgutil
from typing import Any

from rhltl_gym.base.options import OPTIONS

_HOMES = {
    "experiments.results": ["formats"],
    "learning.runs": ["learning.checkpoints", "learning.run_folders", "formats"],
    "shield_setup": ["arenas"],
    "sweeps.sweep": ["formats"],
}
_FLAGS = {name.title().replace("_", "") + "Option": name for name in OPTIONS}

MOVED = {f"rhltl_agents.{old}": [f"rhltl_agents.{home}" for home in homes] for old, homes in _HOMES.items()}
RENAMED = {f"rhltl_agents.cli.options:{name}": f"{__name__}:{name}" for name in (*_FLAGS, "conditions")}
RENAMED["rhltl_agents.shield_setup:limits_of"] = f"{__name__}:limits_of"


def __getattr__(name: str) -> Any:
    if name not in _FLAGS:
        raise AttributeError(name)
    return pkgutil.resolve_name("rhltl_agents.cli.options:flag")(_FLAGS[name])


def conditions(*values: Any, **named: Any) -> dict[str, Any]:
    given = pkgutil.resolve_name("rhltl_agents.shield_setup:Conditions")(*values, **named)._asdict()
    return {
        name: OPTIONS[name].kind(value) if name in OPTIONS and isinstance(value, str) else value
        for name, value in given.items()
        if value is not None
    }


def _give_situation(agent: Any, state: dict[str, Any]) -> Any:
    """The lookahead of version 0.1 held a `Shield`."""

    def finish() -> None:
        agent._here = pkgutil.resolve_name("rhltl_gym.planning:Situation")(vars(agent).pop("_shield"))
        agent._make_kernel()

    return finish if "_shield" in state else None


UPGRADES = {"rhltl_agents.baselines.lookahead:LookaheadAgent": _give_situation}


def limits_of(shield: Any) -> dict[str, float]:
    return shield.tables.limits
