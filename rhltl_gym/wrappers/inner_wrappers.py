"""Checks the wrappers between the shield and the env, which must not change the env's moves."""

import itertools
from collections.abc import Collection
from typing import Any

import gymnasium as gym

from rhltl_gym.discovery.model import overriders, refusal

# Wrappers are named by package and class, so that nothing needs importing. Those in the first set define
# `step`, but pass each action on once and keep the reward.
_KEEP_REWARDS = {
    "gymnasium.FrameStackObservation",
    "gymnasium.HumanRendering",
    "gymnasium.ObservationWrapper",
    "gymnasium.OrderEnforcing",
    "gymnasium.PassiveEnvChecker",
    "gymnasium.RecordEpisodeStatistics",
    "gymnasium.RecordVideo",
    "gymnasium.RenderCollection",
    "gymnasium.TimeAwareObservation",
    "gymnasium.TimeLimit",
    "stable_baselines3.Monitor",
}
_RECORD_EPISODES = {"gymnasium.RecordEpisodeStatistics", "stable_baselines3.Monitor"}
_RECORD_FRAMES = {"gymnasium.HumanRendering", "gymnasium.RecordVideo", "gymnasium.RenderCollection"}
_CHANGE_REWARDS = {
    "gymnasium.NormalizeReward",
    "gymnasium.RewardWrapper",
    "minigrid.ActionBonus",
    "minigrid.PositionBonus",
}
_IF_STEADY = "If it changes each action the same way at every step, {trust}, and the mask will fit it."
_RENUMBER = "To renumber actions, use a gymnasium.ActionWrapper with no step, and name it in trust=."


def layers_of(env: Any) -> list[Any]:
    """Return the wrappers of `env`, from the outermost."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else []


def _short_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def _only_maps_actions(wrapper: Any) -> bool:
    return overriders(wrapper, "step", gym.Wrapper) == [gym.ActionWrapper]


def action_wrappers(env: Any) -> list[Any]:
    """Return the `ActionWrapper`s that have no `step` of their own, from the outermost."""
    return list(filter(_only_maps_actions, layers_of(env)))


def _advice(wrapper: Any, trusted: Collection[str]) -> str:
    """Return advice for a wrapper that may change the env's moves.

    A wrapper that renumbers actions can't go outside the shield, where the mask would keep the unwrapped
    env's numbers.
    """
    name, own, inner = type(wrapper).__name__, wrapper.action_space, wrapper.env.action_space
    trust = f"pass trust={[*trusted, name]!r}"
    outside = f"put it around the shielded env: {name}(shield_env(...))."
    if not isinstance(own, gym.spaces.Discrete):
        return f"The shield needs Discrete actions, so {outside}"
    if _only_maps_actions(wrapper):
        keep = _IF_STEADY.format(trust=trust)
        return f"{keep} Otherwise {outside}" if own == inner else keep
    if own != inner:
        return _RENUMBER
    return f"If it changes none of those, {trust}. {_RENUMBER} Otherwise {outside}"


def _has_step_beyond(wrapper: Any, known: set[str]) -> bool:
    """Whether the wrapper has a patched `step`, or one from a class that is not named in `known`."""
    stepping = map(_short_name, overriders(wrapper, "step", gym.Wrapper))
    return "step" in vars(wrapper) or not known.issuperset(stepping)


def _may_change_moves(wrapper: Any) -> bool:
    return _has_step_beyond(wrapper, _KEEP_REWARDS | _CHANGE_REWARDS)


def stepping_wrappers(env: Any) -> list[Any]:
    """Return the wrappers that have an unknown `step`, which may take several of the env's steps."""
    return [each for each in layers_of(env) if _may_change_moves(each) and not _only_maps_actions(each)]


def without_recorders(env: Any) -> Any:
    """Remove the wrappers that draw or write a video. `env` is changed, so it must be a copy."""
    kept = [
        each for each in layers_of(env) if _RECORD_FRAMES.isdisjoint(map(_short_name, type(each).__mro__))
    ]
    layers = [*kept, env.unwrapped]
    for outer, inner in itertools.pairwise(layers):
        outer.env = inner
    return layers[0]


def check_continuous_wrappers(env: Any, trusted: Collection[str], is_own: bool) -> None:
    """Refuse a continuous env if a wrapper that isn't trusted may change its moves.

    `is_own` says that the user gave the dynamics, which may then describe the wrapped env. The dynamics of a
    known env describe the unwrapped env.
    """
    is_listed = isinstance(env.action_space, gym.spaces.Discrete)
    for wrapper in filter(_may_change_moves, layers_of(env)):
        name, keeps_space = type(wrapper).__name__, wrapper.action_space == wrapper.env.action_space
        is_table = is_listed and _only_maps_actions(wrapper)
        may_trust = is_own or is_table or not isinstance(wrapper, gym.ActionWrapper)
        if may_trust and name in trusted:
            continue
        trust = f"pass trust={[*trusted, name]!r}"
        is_discrete = isinstance(wrapper.action_space, gym.spaces.Discrete)
        if is_table:
            advice = _advice(wrapper, trusted) if is_discrete else _IF_STEADY.format(trust=trust)
        elif is_discrete and not keeps_space:
            # Outside the shield, the mask would be of other actions than the wrapper's.
            advice = f"{_RENUMBER} Or give dynamics= that list its actions in its order, and {trust}."
        else:
            advice = f"Put it around the shielded env instead: {name}(shield_env(...))."
            if may_trust:
                advice += f" If the dynamics hold with it, {trust}."
        raise refusal(
            env, f"the wrapper {name} may change the actions, the moves or the episode's end. {advice}"
        )


def check_wrappers(env: Any, trusted: Collection[str], needs_reward: bool) -> None:
    """Refuse a finite env if a wrapper that isn't trusted may change its moves.

    With `needs_reward`, also refuse any wrapper that may change the reward.
    """
    bare = env.unwrapped.action_space
    if action_wrappers(env) and not isinstance(bare, gym.spaces.Discrete):
        raise refusal(
            env,
            f"the model is of the unwrapped env, whose actions are {bare}. Give that Discrete actions: write "
            "a subclass whose step turns a number into its action.",
        )
    for wrapper in layers_of(env):
        name = type(wrapper).__name__
        outside = f"Put it around the shielded env instead: {name}(shield_env(...))."
        # Trust doesn't cover the reward, and a fall that went unseen would be a violation lost.
        if needs_reward and _has_step_beyond(wrapper, _KEEP_REWARDS) and not _only_maps_actions(wrapper):
            reason = f"only the reward shows a fall, and the wrapper {name} may change it."
            raise refusal(env, f"{reason} {outside}")
        if _may_change_moves(wrapper) and name not in trusted:
            reason = f"the wrapper {name} may change the actions, the moves or the episode's end."
            raise refusal(env, f"{reason} {_advice(wrapper, trusted)}")


def episode_recorder(env: Any) -> str | None:
    """Return the name of a wrapper that records an episode only when it sees the end, or None."""
    for wrapper in layers_of(env):
        if _RECORD_EPISODES.intersection(map(_short_name, type(wrapper).__mro__)):
            return type(wrapper).__name__
    return None


def time_limits(env: Any) -> list[gym.wrappers.TimeLimit[Any, Any]]:
    return [wrapper for wrapper in layers_of(env) if isinstance(wrapper, gym.wrappers.TimeLimit)]
