"""The budget shield: its solver beside Storm's, its growth with the map, and how fast its envs step."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.rows import Row, seconds_each
from benchmarks.scaling import in_new_process
from benchmarks.stepping import LAKE, random_batches, random_steps, rates
from machine import forget_peak_memory, megabytes
from rhltl_gym import Shield, Task, TransitionSystem, random_task
from rhltl_gym.shield.budget.fallback import Trade, without_risk
from rhltl_gym.solvers.mdp.evaluation import STEPS
from rhltl_gym.solvers.mdp.model import Rounds
from rhltl_gym.solvers.mdp.risks import Risks

_SLIPPERY = "RHLTL-Slippery-v0"
_PRECISION = 1e-6
_STORM_SECONDS, _SETUP_SECONDS = 20, 10  # after both, a method is out
_SOUND_METHODS = ("topological", "optimistic_value_iteration", "interval_iteration", "policy_iteration")


def _lake(size: int, holes: float, slip: float) -> Task:
    """Corner to corner, with four neighbours."""
    cells = np.where(np.random.default_rng(0).random((size, size)) < holes, "H", ".")
    cells[:3, :3] = cells[-3:, -3:] = "."
    cells[0, 0], cells[-1, -1] = "@", "G"
    text, legend = "\n".join(map("".join, cells)), {"H": "hole", "G": "goal"}
    return Task(TransitionSystem.from_ascii(text, legend, neighbours=4, slip=slip), "!hole U goal")


_MODELS: dict[str, Callable[[], Task]] = {
    "the paper's task at slip 0.02": lambda: random_task(100).with_slip(0.02),
    "a lake with 10% holes at slip 0.2": lambda: _lake(100, 0.1, 0.2),
    "a lake with 2% holes at slip 2/3": lambda: _lake(100, 0.02, 2 / 3),
}


def _our_values(rounds: Rounds) -> tuple[float, float]:
    """The least risk, and the fewest steps: to a visit if that risk is 0, and else to the round's end."""
    risks = Risks(rounds)
    fallback = without_risk(risks)[0] if risks.least == 0 else Trade(risks, per_round=True).at(0.0)
    return risks.least, fallback.solution.values[rounds.starts[0], STEPS]


def _storm_model(rounds: Rounds) -> Any:
    """The first round, which decides both values on these tasks."""
    from stormpy import datastructures, models

    mdp = rounds.mdp
    ends, violation = np.arange(mdp.num_nodes, mdp.num_targets), mdp.num_targets - 1
    builder = datastructures.SparseMatrixBuilder[float](force_dimensions=False, has_custom_row_grouping=True)
    targets, chances, first = mdp.targets.tolist(), mdp.chances.tolist(), mdp.first_outcome.tolist()
    for node in range(mdp.num_nodes):
        builder.new_row_group(int(mdp.first_choice[node]))
        for choice in range(mdp.first_choice[node], mdp.first_choice[node + 1]):
            row: dict[int, float] = {}
            for outcome in range(first[choice], first[choice + 1]):
                row[targets[outcome]] = row.get(targets[outcome], 0.0) + chances[outcome]
            for target in sorted(row):
                builder.add_next_value(choice, target, row[target])
    for choice, end in enumerate(ends.tolist(), len(rounds.actions)):
        builder.new_row_group(choice)
        builder.add_next_value(choice, end, 1.0)
    labelling = models.StateLabeling(mdp.num_targets)
    for name, states in {"init": rounds.starts, "visit": ends[ends != violation], "end": ends}.items():
        labelling.add_label(name)
        labelling.set_states(name, datastructures.BitVector(mdp.num_targets, states.tolist()))
    steps = models.SparseRewardModel[float]([1.0] * mdp.num_targets)
    return models.SparseMdp[float](
        models.SparseModelComponents[float](builder.build(), labelling, {"steps": steps})
    )


def _our_seconds(model_name: str) -> float:
    rounds = _MODELS[model_name]().risks.rounds
    return seconds_each(lambda: len([_our_values(rounds)]), rounds=5)[0]


def _storms_seconds(model_name: str, method: str | None) -> tuple[float, bool]:
    """By a sound method, or else by its default. With them comes whether its values are ours."""
    import stormpy

    rounds = _MODELS[model_name]().risks.rounds
    (risk, steps), model = _our_values(rounds), _storm_model(rounds)
    environment = stormpy.environments.sound() if method else stormpy.environments.Environment()
    solver = environment.solver().min_max()
    solver.precision = stormpy.Rational(_PRECISION)
    if method:
        solver.method = getattr(stormpy.environments.MinMaxMethod, method.upper())
    properties = stormpy.parse_properties(f'Pmax=? [F "visit"]; Rmin=? [F "{"end" if risk else "visit"}"]')
    times: list[float] = []
    while len(times) < 5 and sum(times) < _STORM_SECONDS / 10:
        began = time.perf_counter()
        results = [stormpy.model_checking(model, one, environment=environment) for one in properties]
        times.append(time.perf_counter() - began)
    theirs = [result.get_value(int(rounds.starts[0])) for result in results]
    return statistics.median(times), np.allclose([1 - risk, steps], theirs, 2 * _PRECISION, _PRECISION)


def _storm_or_timeout(model_name: str, method: str | None) -> tuple[float, bool | None]:
    try:
        return in_new_process(_storms_seconds, model_name, method, timeout=_STORM_SECONDS + _SETUP_SECONDS)
    except TimeoutError:
        return _STORM_SECONDS, None


def solver() -> Iterator[Row]:
    for name in _MODELS:
        ours, what = in_new_process(_our_seconds, name), f"risk and steps on 100x100, {name}, against Storm's"
        times = {method: _storm_or_timeout(name, method) for method in _SOUND_METHODS}
        if any(agrees is not None and not agrees for _, agrees in times.values()):
            raise RuntimeError(f"Storm's values are not ours on {name}: {times}")
        best = min(times, key=lambda method: times[method][0])
        theirs, agrees = times[best]
        how = f"{theirs:.3g} s, by {best.replace('_', ' ')}" if agrees else f"over {theirs} s"
        yield Row(f"{what} fastest sound method", f"{ours:.3g} against {how}", ours / theirs, "x", at_most=1)
        theirs, agrees = _storm_or_timeout(name, None)
        how = (
            f"over {theirs} s" if agrees is None else f"{theirs:.3g} s" + ", off by over 1e-6" * (not agrees)
        )
        yield Row(f"{what} default, which is not sound", f"{ours:.3g} against {how}", ours / theirs, "x")


def _build(size: int, risk: float) -> tuple[float, float]:
    """Seconds and added megabytes."""
    Shield(random_task(30).with_slip(0.02), round_risk=0.5)  # loads the kernels
    deterministic = random_task(size)
    forget_peak_memory()
    before, began = megabytes(), time.perf_counter()
    task = Task(deterministic.system.with_slip(0.02), deterministic.automaton)
    Shield(task, round_risk=risk or None)
    return time.perf_counter() - began, megabytes("VmHWM") - before


def growth() -> Iterator[Row]:
    for risk in (0.0, 0.1):
        runs = [[in_new_process(_build, size, risk) for size in (316, 100)] for _ in range(3)]
        limit = f"`round_risk={risk}`" if risk else "`risk=0`"
        for pair, name, unit, target in zip(
            np.median(runs, axis=0).T, ("time", "added memory"), ("s", "MB"), (40, 15), strict=True
        ):
            what = f"task and budget shield at slip 0.02 and {limit}, 316x316 against 100x100: {name}"
            measured = f"{pair[0]:.3g} against {pair[1]:.3g} {unit}"
            yield Row(what, measured, pair[0] / pair[1], "x", at_most=target)


def stepping() -> Iterator[Row]:
    import envpool

    ours, lake = seconds_each(random_steps(gym.make(_SLIPPERY), 50_000), random_steps(gym.make(LAKE), 30_000))
    yield rates(f"one `{_SLIPPERY}`, against Gymnasium's slippery `{LAKE}`", ours, lake, 1)
    pool = envpool.make_gymnasium(LAKE, num_envs=1024, num_threads=1)
    ours, lake = seconds_each(
        random_batches(gym.make_vec(_SLIPPERY, 1024), 1024, 8, 1010),
        random_batches(pool, 1024, pool.action_space.n, 300),
    )
    yield rates(f"1,024 of `{_SLIPPERY}` on one thread, against EnvPool's `{LAKE}`", ours, lake, 3)
