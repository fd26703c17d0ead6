"""The two controllers of Ding, Lazar and Belta's paper."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from rhltl_agents.agent import Agent, Info, unwrap
from rhltl_agents.baselines.best_plan import Plan, Planner
from rhltl_gym import InputError
from rhltl_gym.planning import FREE, Constraint

_UNCONSTRAINED = Constraint(FREE, 0)
_ANY_INDEX = -2  # every bit but bit 0


class _Controller(Agent):
    """A controller that follows one run of the product, and starts afresh if the env has left that run.

    Attributes:
        product_plan: `plan` as product states.
    """

    _eager = False

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        if not self.task.system.is_deterministic:
            raise InputError(
                "The paper's controllers commit to plans of several moves, and with random moves no plan is "
                "certain. Use greedy, lookahead, shortest-route or a learner."
            )
        if self.settings.movers:
            raise InputError(
                "The paper's controllers commit to plans of several moves, and a mover may step into one. "
                "Use greedy, lookahead, shortest-route or a learner."
            )
        self._planner = Planner(self.task, self.layout, self.settings, self._eager)
        self._width = self.task.automaton.num_states
        self._automaton_part = self.layout.parts["automaton"].start
        self.product_plan: list[int] = []

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.product_plan = []

    def _on_course(self, observation: np.ndarray, info: Info) -> list[int]:
        """Return a list of the product state that the last move aimed for, or [] if the run isn't in it."""
        if not self.product_plan or info["executed_action"] < 0:
            return []
        state, automaton_state = divmod(self.product_plan[0], self._width)
        tracked = state == info["state"] and observation[self._automaton_part + automaton_state]
        return self.product_plan[:1] if tracked else []

    def _begin(self, plan: Plan) -> int:
        self.product_plan, self.plan = plan.product_states, plan.states
        return plan.actions[0]


class RecedingHorizonAgent(_Controller):
    """The paper's algorithm, which at each step makes the first move of the best plan under the constraint.

    As in the paper, a plan's predicted reward counts a cell each time that the plan enters it. The agent
    never reads the mask, except under `max_gap` or another shield's limits on time, which the paper's
    constraints don't know of.

    Attributes:
        predicted_reward: the predicted reward of the latest plan.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        tables = unwrap(env).tables
        self._has_deadline = tables.max_gap is not None or (tables.keeps_time and tables.mode != "energy")
        self._constraint: tuple[int, int] = _UNCONSTRAINED
        self.predicted_reward = 0.0

    def choose(self, observation: np.ndarray, info: Info) -> int:
        allowed = info["action_mask"] if self._has_deadline else True
        here = self._on_course(observation, info)
        plan = self._planner.best(here, self._constraint, observation, allowed) if here else None
        if plan is None:
            plan = self._planner.best(
                self._product_states(observation, info), _UNCONSTRAINED, observation, allowed
            )
        assert plan is not None, "a state of finite energy always has a plan"
        self._constraint, self.predicted_reward = plan.leaves, plan.reward
        return self._begin(plan)


class EagerRecedingHorizonAgent(RecedingHorizonAgent):
    """A `RecedingHorizonAgent` that breaks remaining ties in favour of the plan that collects soonest."""

    _eager = True


class OpenLoopAgent(_Controller):
    """The earlier controller: it runs a whole plan that lowers the energy or passes through zero.

    Its plans are not those of the energy shield, so it belongs under `shield="safety"`.
    """

    _rest = Plan([], [], [], 0.0, _UNCONSTRAINED)

    def choose(self, observation: np.ndarray, info: Info) -> int:
        here = self._on_course(observation, info)
        plan = self._rest if here and self._rest.actions else self._new_plan(here, observation, info)
        self._rest = dataclasses.replace(
            plan, actions=plan.actions[1:], product_states=plan.product_states[1:], states=plan.states[1:]
        )
        return self._begin(plan)

    def _new_plan(self, here: list[int], observation: np.ndarray, info: Info) -> Plan:
        plans = []
        for start in here or self._product_states(observation, info).tolist():
            level = int(self.task.levels[start])
            constraint = Constraint(level, _ANY_INDEX) if level else _UNCONSTRAINED
            plans.append(self._planner.best([start], constraint, observation))
        return max(filter(None, plans), key=lambda plan: plan.reward)
