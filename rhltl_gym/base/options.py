"""The options of shields. Each serves as a keyword, a task file's key, a flag and an axis of a sweep."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from rhltl_gym.base import checks, limits
from rhltl_gym.base.errors import InputError, LimitError

Function = TypeVar("Function", bound=Callable[..., Any])

LEAST = "least"
LARGEST_GAP = 2**30 - 1  # The energy shield counts steps in 32 bits.
LONGEST_MEAN_GAP = 1e12  # Above this value, one step is lost in rounding.


class Option(NamedTuple):
    """The declaration of a limit or a setting that a shield takes. A value of None means the default.

    Attributes:
        name: the option's keyword.
        kind: a function that turns the text of a command-line flag into a value.
        help: the flag's help text.
        check: a function of the name and a value, which returns the checked value or raises `InputError`.
        metavar: the placeholder for the value in the flag's help.
        promise: the words that follow the option's value to say what it guarantees. Tables of results and
            `rhltl check` show only the options that have a promise.
        rival: the name of an option that can't be given together with this one, and a sentence on how the two
            differ.
        may_lapse: whether a shield that only monitors, or only enforces safety, may ignore the option with a
            warning.
    """

    name: str
    kind: Callable[[str], Any]
    help: str
    check: Callable[[str, Any], Any]
    metavar: str = ""
    promise: str = ""
    rival: tuple[str, str] = ("", "")
    may_lapse: bool = False


def _checked_horizon(name: str, horizon: Any) -> int:
    if checks.whole_number(name, horizon, 1) > limits.MAX_HORIZON:
        raise LimitError(
            f"horizon={horizon} would need {horizon} bits per constraint, and the limit is "
            f"{limits.MAX_HORIZON}. Use a shorter horizon."
        )
    return int(horizon)


def _checked_risk(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == LEAST:
        return value
    if not checks.is_real(value) or not 0 <= value <= 1:
        raise InputError(f'{name} must be a probability from 0 to 1, or "{LEAST}", not {value!r}.')
    return float(value)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


MODES: list[str] = []  # Each shield adds the names of its modes when it is registered.
SHIELD = Option(
    "shield",
    str,
    "energy, budget, deadline, safety or off. Default: the first of these that serves the task.",
    lambda name, mode: checks.one_of(name, mode, tuple(MODES)),
)
HORIZON = Option("horizon", int, "The length of a plan. Default: the task's.", _checked_horizon)
MAX_GAP = Option(
    "max_gap",
    int,
    "The most steps allowed between accepting visits.",
    lambda name, steps: checks.whole_number(name, steps, 0, LARGEST_GAP),
    rival=("mean_gap", "max_gap bounds each gap, and mean_gap their mean."),
)
MEAN_GAP = Option(
    "mean_gap",
    float,
    "The most steps that a round may take on average, under budget.",
    lambda name, steps: checks.real_number(name, steps, 0, LONGEST_MEAN_GAP),
    promise="steps: the most that a round takes on average",
    may_lapse=True,
)
RISK = Option(
    "risk",
    _number_or_word,
    "The most chance that the whole formula fails.",
    _checked_risk,
    metavar=f"P|{LEAST}",
    promise="is the most chance that the formula ever fails",
    rival=("round_risk", "risk bounds the whole run, and round_risk each round instead."),
    may_lapse=True,
)
ROUND_RISK = RISK._replace(
    name="round_risk",
    help="The most chance that a round ends in a violation.",
    promise="is the most chance that a round ends in a violation",
    rival=("", ""),
)
ON_MISMATCH = Option(
    "on_mismatch",
    str,
    "What to do when an env is in a state that its move could not lead to. Default: raise.",
    lambda name, way: checks.one_of(name, way, ("raise", "recover")),
    metavar="raise|recover",
)

BLOCKABLE = Option(
    "blockable",
    lambda text: {"true": True, "false": False}.get(text.lower(), text),
    "Keep clear of movers and blocked states, under deadline.",
    lambda name, value: checks.flag(name, value) or None,
    metavar="true|false",
)
PATIENCE = Option(
    "patience",
    int,
    "The steps for which a mover may be in the way before it is planned round. Default: 10.",
    lambda name, steps: checks.whole_number(name, steps, 0, LARGEST_GAP),
)

OPTIONS = {option.name: option for option in (SHIELD, HORIZON, MAX_GAP, MEAN_GAP, RISK, ROUND_RISK)}
_functions_with_options: list[Any] = []


def declare(option: Option) -> None:
    """Register an option, and add it to the signature of every function marked with `takes_options`."""
    OPTIONS[option.name] = option
    for function in _functions_with_options:
        _show_options(function)


def checked_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options in `values`, and return those that are not None.

    Two rival options are refused together, unless the one that names its rival is 0, which counts as unset.
    """
    checks.known_keys(values, OPTIONS, "keyword")
    found = {name: OPTIONS[name].check(name, value) for name, value in values.items() if value is not None}
    for name, value in found.items():
        rival, difference = OPTIONS[name].rival
        if value and rival in found:
            raise InputError(f"{difference} Give one of the two.")
    return found


def are_rivals(name: str, other: str) -> bool:
    return OPTIONS[name].rival[0] == other or OPTIONS[other].rival[0] == name


def takes_options(function: Function) -> Function:
    """Decorate a function so that `help` and editors list the options among its `**keywords`."""
    _functions_with_options.append(function)
    _show_options(function)
    return function


def _show_options(function: Any) -> None:
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    shown = set(signature.parameters)
    if "mode" in shown:  # `Shield` takes the option `shield` under the name `mode`.
        shown.add("shield")
    more = [inspect.Parameter(name, rest.KEYWORD_ONLY, default=None) for name in OPTIONS if name not in shown]
    function.__signature__ = signature.replace(parameters=[*named, *more, rest])
