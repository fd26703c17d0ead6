"""The forecast of an env's rewards.

The other names are re-exported because programs and pickles of version 0.1 import them from here.
"""

from rhltl_gym import RHLTLEnv, RHLTLVectorEnv
from rhltl_gym.planning import NEVER_SEEN, SIGHTING, Forecast, expected_reward, forecast_of, regrown

__all__ = ["NEVER_SEEN", "SIGHTING", "Forecast", "expected_reward", "forecast_for", "forecast_of", "regrown"]


def forecast_for(env: RHLTLEnv | RHLTLVectorEnv) -> Forecast:
    return forecast_of(None if env.reward_function else env.settings)
