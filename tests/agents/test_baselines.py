import copy
import math

import gymnasium as gym
import numpy as np
import pytest

import rhltl_agents
from brute_force import FREE
from rhltl_agents.baselines.forecast import forecast_of
from rhltl_agents.experiments.episodes import play
from rhltl_gym import InputError, Settings, Shield
from rollouts import CROWD, ENV_IDS, SLIPPERY, through_read_only_memory
from small_tasks import feasible_cases


def signed_rewards(state, time):
    return (7 * state + 3 * time) % 11 - 3


def predicted(model, start, plan, seen, move_cost):
    nodes = [start[0], *(state[0] for state in plan)]
    cost = sum(model.graph[a][b]["weight"] for a, b in zip(nodes, nodes[1:], strict=False))
    return sum(seen.get(node, 0) for node in nodes[1:]) - move_cost * cost


def seen_rewards(env, observation, info):
    return dict(zip(*env.unwrapped.layout.visible_rewards(observation, info["state"]), strict=True))


@pytest.mark.parametrize("name", ["receding-horizon", "receding-horizon-eager"])
@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 5])
def test_the_controller_finds_the_optimum_of_enumerated_plans(name, horizon):
    for number, case in enumerate(feasible_cases(200)):
        model, move_cost = case.model, (0, 0.5, 7)[number % 3]
        function = signed_rewards if number % 2 else None
        env = gym.make(
            "RHLTL-Grid-v0", task=case.task(), horizon=horizon, move_cost=move_cost, reward_function=function
        )
        agent, starts, constraint = rhltl_agents.make(name, env), model.initial, FREE
        observation, info = env.reset(seed=number)
        for _ in range(12):
            action, seen = agent.act(observation, info), seen_rewards(env, observation, info)
            values = {
                plan: predicted(model, start, plan, seen, move_cost)
                for start in starts
                for plan in model.valid_plans(start, constraint, horizon)
            }
            chosen = tuple(divmod(state, case.automaton.num_states) for state in agent.product_plan)
            assert values[chosen] == pytest.approx(max(values.values())) == agent.predicted_reward
            if move_cost == 0:
                ties = [plan for plan, value in values.items() if value == values[chosen]]
                assert model.energy[chosen[-1]] == max(model.energy[plan[-1]] for plan in ties)
            starts, constraint = [chosen[0]], model.constraint_after(chosen)
            observation, _, _, _, info = env.step(action)
            assert (info["state"], info["intervened"]) == (chosen[0][0], False)


@pytest.mark.parametrize("horizon", [1, 3, 4])
def test_open_loop_runs_the_whole_of_the_best_plan_that_makes_progress(horizon):
    for number, case in enumerate(feasible_cases(120)):
        model = case.model
        env = gym.make("RHLTL-Grid-v0", task=case.task(), horizon=horizon, shield="safety")
        agent, starts = rhltl_agents.make("open-loop", env), model.initial
        observation, info = env.reset(seed=number)
        for _ in range(4):
            action, seen = agent.act(observation, info), seen_rewards(env, observation, info)
            chosen = tuple(divmod(state, case.automaton.num_states) for state in agent.product_plan)
            values = {
                plan: predicted(model, start, plan, seen, 0)
                for start in starts
                for plan in model.plans(start, horizon)
                if model.energy[plan[-1]] < model.energy[start] or 0 in map(model.energy.get, (start, *plan))
            }
            assert values[chosen] == pytest.approx(max(values.values()))
            for index, (node, _) in enumerate(chosen):
                observation, _, _, _, info = env.step(agent.act(observation, info) if index else action)
                assert info["state"] == node
            starts = [chosen[-1]]


def test_the_baselines_rank_as_the_paper_reports_and_none_is_intervened_on():
    rows = {row.agent: row for row in rhltl_agents.compare(episodes=30).rows}
    assert all(row.interventions == row.violations == 0 for row in rows.values())
    for name in ("open-loop", "shortest-route", "random"):
        assert rows[name].difference.mean + rows[name].difference.margin < 0
    assert rows["receding-horizon"].reward.mean == pytest.approx(850, abs=40)
    assert rows["receding-horizon-eager"].difference.mean > 0
    assert rows["lookahead"].ratio.mean > 1.18
    assert rows["shortest-route"].accepting_visits.mean == 5


def test_the_shield_never_blocks_the_controller_on_the_authors_automaton(twelve_state_task):
    env = gym.make("RHLTL-Grid-v0", task=twelve_state_task, on_masked="raise", max_episode_steps=500)
    agent = rhltl_agents.make("receding-horizon", env)
    assert all(play(agent, env, seed).measures["accepting_visits"] > 0 for seed in range(10))


@pytest.mark.parametrize(
    "name", [name for name in rhltl_agents.BASELINES if name not in ("open-loop", "generalist")]
)
def test_every_baseline_obeys_max_gap_on_nondeterministic_tasks(name):
    for case in feasible_cases(60):
        task = case.task()
        least = Shield(task).least_gap
        env = gym.make("RHLTL-Grid-v0", task=task, max_gap=least, on_masked="raise", max_episode_steps=20)
        assert play(rhltl_agents.make(name, env), env, 0).measures["longest_gap"] <= least


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("name", rhltl_agents.BASELINES)
def test_an_agent_acts_on_what_it_is_given_and_nothing_else(env_id, name):
    """A twin, made for another env and pickled midway, is given the same observations."""
    env, other = gym.make(env_id), gym.make(env_id)
    other.reset(seed=99)
    if env_id == SLIPPERY and ("horizon" in name or name == "open-loop"):
        with pytest.raises(InputError, match="no plan is certain. Use greedy"):
            rhltl_agents.make(name, env)
        return
    if env_id == CROWD and ("horizon" in name or name in ("open-loop", "generalist")):
        with pytest.raises(InputError, match="mover.* Use .*lookahead"):
            rhltl_agents.make(name, env)
        return
    agent, twin = rhltl_agents.make(name, env), rhltl_agents.make(name, other)
    observation, info = env.reset(seed=0)
    for step in range(30):
        twin = through_read_only_memory(twin) if step == 10 else twin
        action = agent.act(observation, info)
        assert twin.act(observation.copy(), copy.deepcopy(info)) == action
        observation, _, terminated, _, info = env.step(action)
        if terminated:
            observation, info = env.reset()


def test_greedy_takes_the_best_paying_allowed_move():
    env = gym.make("RHLTL-Grid-v0", move_cost=0.5)
    agent = rhltl_agents.make("greedy", env)
    observation, info = env.reset(seed=0)
    for _ in range(25):
        best = max(copy.deepcopy(env).step(move)[1] for move in np.flatnonzero(info["action_mask"]))
        observation, reward, _, _, info = env.step(agent.act(observation, info))
        assert reward == pytest.approx(best)


@pytest.mark.parametrize(
    "settings", [Settings(), Settings(decay=4, spawn_probability=0.4), Settings(decay=0)]
)
def test_the_forecast_matches_a_simulation_of_cells(settings):
    generator, forecast = np.random.default_rng(0), forecast_of(settings)
    for cells, expected in (
        (generator.uniform(10, 25, 40_000), forecast.unseen),
        (np.zeros(40_000), forecast.regrown),
    ):
        for time in range(80):
            assert cells.mean() == pytest.approx(
                expected[time], abs=4.5 * cells.std() / math.sqrt(len(cells)) + 0.01
            )
            born = generator.uniform(10, 25, len(cells)) * (
                generator.random(len(cells)) < settings.spawn_probability
            )
            cells = np.where(cells > 0, np.maximum(cells - settings.decay, 0), born)


def test_a_wrong_name_env_or_observation_is_named():
    env = gym.make("RHLTL-Grid-v0")
    with pytest.raises(InputError, match="Did you mean 'greedy'"):
        rhltl_agents.make("gredy", env)
    with pytest.raises(InputError, match="Did you mean 'depth'"):
        rhltl_agents.make("lookahead", env, dept=3)
    with pytest.raises(InputError, match="single env"):
        rhltl_agents.make("greedy", gym.make_vec("RHLTL-Grid-v0", 2))
    observation, info = env.reset(seed=0)
    with pytest.raises(InputError, match="shape"):
        rhltl_agents.make("receding-horizon", env).act(observation[:5], info)
