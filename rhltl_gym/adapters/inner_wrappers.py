"""The wrappers between the shield and the env, which must leave its moves as they are."""

from collections.abc import Collection, Iterator
from typing import Any

import gymnasium as gym

from rhltl_gym.adapters.adapter import overriders, refusal

# By package and class, so that nothing needs importing. These define `step`, and pass each action on once.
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
_CHANGE_REWARDS = {
    "gymnasium.NormalizeReward",
    "gymnasium.RewardWrapper",
    "minigrid.ActionBonus",
    "minigrid.PositionBonus",
}


def _wrappers(env: Any) -> Iterator[Any]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _short_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def _only_maps_actions(wrapper: Any) -> bool:
    return overriders(wrapper, "step", gym.Wrapper) == [gym.ActionWrapper]


def action_wrappers(env: Any) -> list[Any]:
    """Those whose `action` method says all that they do, from the outermost."""
    return list(filter(_only_maps_actions, _wrappers(env)))


def _advice(wrapper: Any, trusted: Collection[str]) -> str:
    """Outside the shield, a wrapper would leave the mask with the bare env's numbers."""
    name, own, inner = type(wrapper).__name__, wrapper.action_space, wrapper.env.action_space
    trust = f"pass trust={[*trusted, name]!r}"
    outside = f"put it around the shielded env: {name}(shield_env(...))."
    if not isinstance(own, gym.spaces.Discrete):
        return f"The shield needs Discrete actions, so {outside}"
    if _only_maps_actions(wrapper):
        keep = f"If it changes each action the same way at every step, {trust}, and the mask will fit it."
        return f"{keep} Otherwise {outside}" if own == inner else keep
    rewrite = "To renumber actions, use a gymnasium.ActionWrapper with no step, and name it in trust=."
    return f"If it changes none of those, {trust}. {rewrite} Otherwise {outside}" if own == inner else rewrite


def _may_change_moves(wrapper: Any) -> bool:
    stepping = set(map(_short_name, overriders(wrapper, "step", gym.Wrapper)))
    return "step" in vars(wrapper) or bool(stepping - _KEEP_REWARDS - _CHANGE_REWARDS)


def check_continuous_wrappers(env: Any, trusted: Collection[str], is_own: bool) -> None:
    """The user's own dynamics may be those of the wrapped env, and a known env's are of the bare one."""
    for wrapper in filter(_may_change_moves, _wrappers(env)):
        name, may_trust = type(wrapper).__name__, is_own or not isinstance(wrapper, gym.ActionWrapper)
        if not (may_trust and name in trusted):
            trust = f" If the dynamics hold with it, pass trust={[*trusted, name]!r}." * may_trust
            raise refusal(
                env,
                f"the wrapper {name} may change the actions, the moves or the episode's end. Put it around "
                f"the shielded env instead: {name}(shield_env(...)).{trust}",
            )


def check_wrappers(env: Any, trusted: Collection[str], needs_reward: bool) -> None:
    bare = env.unwrapped.action_space
    if action_wrappers(env) and not isinstance(bare, gym.spaces.Discrete):
        raise refusal(
            env,
            f"the model is of the unwrapped env, whose actions are {bare}. Give that Discrete actions: write "
            "a subclass whose step turns a number into its action.",
        )
    for wrapper in _wrappers(env):
        name, is_patched = type(wrapper).__name__, "step" in vars(wrapper)
        stepping = set(map(_short_name, overriders(wrapper, "step", gym.Wrapper)))
        outside = f"Put it around the shielded env instead: {name}(shield_env(...))."
        # Trust doesn't cover the reward, and a fall that went unseen would be a violation lost.
        if needs_reward and (is_patched or stepping - _KEEP_REWARDS) and not _only_maps_actions(wrapper):
            reason = f"only the reward shows a fall, and the wrapper {name} may change it."
            raise refusal(env, f"{reason} {outside}")
        if _may_change_moves(wrapper) and name not in trusted:
            reason = f"the wrapper {name} may change the actions, the moves or the episode's end."
            raise refusal(env, f"{reason} {_advice(wrapper, trusted)}")


def episode_recorder(env: Any) -> str | None:
    """The name of a wrapper that reports an episode only when it sees the episode end."""
    for wrapper in _wrappers(env):
        if _RECORD_EPISODES.intersection(map(_short_name, type(wrapper).__mro__)):
            return type(wrapper).__name__
    return None


def time_limits(env: Any) -> list[gym.wrappers.TimeLimit[Any, Any]]:
    return [wrapper for wrapper in _wrappers(env) if isinstance(wrapper, gym.wrappers.TimeLimit)]
