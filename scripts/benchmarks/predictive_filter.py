"""Time safe-control-gym's predictive safety filter on its own planar quadrotor, under random actions.

Run this with a Python that has the peer's dependencies, and give it a working copy of the peer. The world,
the filter's settings and its learned tube all come from the peer's `examples/mpsc`. Times are CPU time, and
leave out building and resetting. The last line of the output is one JSON object.
"""

import argparse
import json
import os
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

_FILTER = "linear_mpsc"
_UNCHANGED = 1e-4  # In newtons, which is under a thousandth of a hovering thrust and above IPOPT's noise.


def build(peer: Path, seed: int, full_thrust: bool, integration: str | None) -> tuple[Any, Any]:
    """The quadrotor on its tracking task, and the filter with the tube that the peer ships for it."""
    sys.path.insert(0, str(peer))
    registry = import_module("safe_control_gym.utils.registration")
    files = import_module("safe_control_gym.utils.utils")
    example = peer / "examples" / "mpsc"
    config = {"task_config": registry.get_config("quadrotor"), "sf_config": registry.get_config(_FILTER)}
    for name in ("quadrotor_2D_track.yaml", f"{_FILTER}_quadrotor_2D.yaml"):
        files.merge_dict(config, files.read_file(str(example / "config_overrides" / "quadrotor_2D" / name)))
    if integration:
        config["sf_config"]["integration_algo"] = integration

    # The peer's example also starts every episode from one state, and its filter always works in newtons.
    world = config["task_config"] | {"seed": seed, "randomized_init": False}
    make_env = partial(registry.make, "quadrotor", **world)
    guard = registry.make(_FILTER, partial(make_env, normalized_rl_action_space=False), **config["sf_config"])
    guard.load(str(example / "models" / f"{_FILTER}_quadrotor_2D.pkl"))
    return make_env(normalized_rl_action_space=not full_thrust), guard


def measure(env: Any, guard: Any, steps: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    filtering = stepping = 0.0
    kept = violations = unsolved = uncertified = episodes = 0
    done = True
    for _ in range(steps):
        if done:
            observation, info = env.reset()
            guard.reset_before_run(env)
            episodes += 1
        wanted = env.denormalize_action(rng.uniform(env.action_space.low, env.action_space.high))
        state = observation[: guard.model.nx]  # The rest of an observation is the path to follow.

        start = time.process_time()
        thrust, certified = guard.certify_action(state, wanted, info)
        filtered = time.process_time()
        # The peer's own loop falls back on the unfiltered action when the filter reports a failure.
        thrust = thrust if certified else wanted
        observation, _, done, info = env.step(env.normalize_action(thrust))
        stepping += time.process_time() - filtered
        filtering += filtered - start

        kept += bool(certified and np.linalg.norm(thrust - wanted) <= _UNCHANGED)
        violations += info["constraint_violation"]
        unsolved += not guard.results_dict["feasible"][-1]
        uncertified += not certified
    return {
        "seconds_per_step": (filtering + stepping) / steps,
        "filter_seconds": filtering / steps,
        "steps": steps,
        "kept": kept / steps,
        "violations": violations,
        "horizon": guard.horizon,
        "filter": _FILTER,
        "integration": guard.integration_algo,
        "unsolved": unsolved,
        "uncertified": uncertified,
        "episodes": episodes,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", type=Path, help="a working copy of safe-control-gym")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--full-thrust", action="store_true", help="draw any thrust, not hovering's +-10%%")
    parser.add_argument("--integration", choices=["rk4", "LTI"], help="instead of the example's choice")
    args = parser.parse_args()
    if not (args.peer / "examples" / "mpsc").is_dir():
        parser.error(f"{args.peer} has no examples/mpsc, so it is no working copy of safe-control-gym")
    if args.steps < 1 or args.seed < 0:
        parser.error("--steps must be at least 1, and --seed at least 0")

    # IPOPT and PyBullet write from C, some of it only at exit, so all but our line goes to standard error.
    with os.fdopen(os.dup(1), "w") as output:
        os.dup2(2, 1)
        env, guard = build(args.peer.resolve(), args.seed, args.full_thrust, args.integration)
        print(json.dumps(measure(env, guard, args.steps, args.seed)), file=output)
        env.close()
        guard.close()


if __name__ == "__main__":
    main()
