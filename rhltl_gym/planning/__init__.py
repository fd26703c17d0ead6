"""What a planner needs, beyond the names of `rhltl_gym` itself. The baselines use nothing else.

`Situation` is enough for a planner in plain Python. The other names are for compiled planners, and for
checking a planner's options.
"""

from rhltl_gym.base.checks import known_keys, real_number, whole_number
from rhltl_gym.base.limits import require_memory
from rhltl_gym.base.pickling import OwnsArrays
from rhltl_gym.jit.compiling import Direct, hot, kernel, unsigned
from rhltl_gym.jit.hashing import mix
from rhltl_gym.planning.portable_view import PortableView
from rhltl_gym.planning.situation import Situation
from rhltl_gym.shield.energy.constraints import (
    FREE,
    NO_ZERO,
    Constraint,
    constraint_after,
    met_by_ending,
    met_by_zero,
)
from rhltl_gym.shield.kernels import NOWHERE, advance, copy_run, likeliest_outcome, prospect
from rhltl_gym.views.forecast import NEVER_SEEN, SIGHTING, Forecast, expected_reward, forecast_of, regrown

__all__ = [
    "FREE",
    "NEVER_SEEN",
    "NOWHERE",
    "NO_ZERO",
    "SIGHTING",
    "Constraint",
    "Direct",
    "Forecast",
    "OwnsArrays",
    "PortableView",
    "Situation",
    "advance",
    "constraint_after",
    "copy_run",
    "expected_reward",
    "forecast_of",
    "hot",
    "kernel",
    "known_keys",
    "likeliest_outcome",
    "met_by_ending",
    "met_by_zero",
    "mix",
    "prospect",
    "real_number",
    "regrown",
    "require_memory",
    "unsigned",
    "whole_number",
]
