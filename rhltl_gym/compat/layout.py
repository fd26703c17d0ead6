"""Modules of `rhltl_gym` that have moved whole, or have been split."""

_HOMES = {
    "envs.forecast": ["views.forecast"],
    "envs.memo": ["shield.energy.memo"],
    "envs.observation": ["views.default"],
    "envs.portable": ["views.portable.layout"],
    "envs.portable_encoding": ["views.portable.encoding"],
    "envs.portable_model": ["views.portable.routes"],
    "envs.portable_search": ["views.portable.search"],
    "envs.visibility": ["views.visibility"],
    "envs.wrapper": ["adapters.wrapper"],
    "logic.readers": ["logic.infix", "logic.prefix"],
    "logic.tokens": ["logic.advice"],
    "moved_modules": [],
    "shield.budget.construction": ["shield.budget.advice"],
    "shield.constraints": ["shield.energy.constraints"],
    "shield.deadline": ["shield.energy.deadline", "shield.options"],
    "shield.gap_bound": ["shield.energy.gap_bound"],
    "shield.plans": ["shield.energy.plans"],
    "shield.steps": ["shield.energy.steps_to_zero"],
    "shield.tables": ["shield.energy.construction", "shield.selection"],
    "shield.tracking": ["shield.energy.tracking"],
    "task.catalogue": ["task.sources.catalogue"],
    "task.energy": ["solvers.energy"],
    "task.file_systems": ["task.sources.described_systems"],
    "task.files": ["task.sources.task_file"],
    "task.product": ["solvers.product"],
    "task.task": ["task.sources.task_file"],
}
for _part in "components elimination evaluation graphs large_chains model policy_iteration risks".split():  # noqa: SIM905
    _HOMES[f"task.mdp.{_part}"] = [f"solvers.mdp.{_part}"]

MOVED = {f"rhltl_gym.{old}": [f"rhltl_gym.{home}" for home in homes] for old, homes in _HOMES.items()}
