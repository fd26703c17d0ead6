"""Which baselines can act on a task, and which of them the other agents are measured against."""

from rhltl_agents.arenas import arena_of
from rhltl_agents.baselines.registry import BASELINES
from rhltl_agents.generalist.agent import obstacle_to
from rhltl_agents.shield_setup import Conditions
from rhltl_agents.tasks import AnyTask, has_movers, has_random_moves
from rhltl_gym.views.portable.layout import can_read

REFERENCE = "receding-horizon"

_NEED_CERTAIN_MOVES = (REFERENCE, "receding-horizon-eager", "open-loop")


def able_baselines(task: AnyTask) -> list[str]:
    if not arena_of(task).shows_reward_field:
        return [name for name, agent in BASELINES.items() if not agent.needs_reward_field]
    unable = list(_NEED_CERTAIN_MOVES) if has_random_moves(task) or has_movers(task) else []
    if obstacle_to(task):
        unable.append("generalist")
    return [name for name in BASELINES if name not in unable]


def can_act_under(name: str, task: AnyTask, conditions: Conditions) -> bool:
    """Return whether the baseline `name` can act under the shield of `conditions`.

    Only the generalist may be unable to: it reads what each move costs the shield, which not every shield
    shows.
    """
    return name != "generalist" or can_read(conditions.tables_class(task))


def reference_agent(task: AnyTask) -> str:
    return next(name for name in (REFERENCE, "greedy", "shortest-route") if name in able_baselines(task))


def reference_conditions(reference: str, conditions: Conditions) -> Conditions:
    """Return the conditions for the reference of an agent that is evaluated under `conditions`.

    The paper's controller always runs as in the paper, under the energy shield with no limit. Any other
    reference takes the agent's conditions, as `Conditions.for_baseline` adapts them.
    """
    return conditions.under("energy") if reference == REFERENCE else conditions.for_baseline(reference)
