"""What an env's code might do, judged by the modules, functions and objects that it can reach."""

import dis
import types
from collections.abc import Iterable
from typing import Any

from rhltl_gym.discovery.chance.outside import is_searched
from rhltl_gym.discovery.chance.stand_ins import generator_behind

_PLAIN_PACKAGES = {"_abc", "_operator", "abc", "builtins", "collections", "copy", "copyreg", "dataclasses"}
_PLAIN_PACKAGES |= {"enum", "gymnasium", "math", "numpy", "operator", "rhltl_gym", "typing"}
_UNSEEN_EFFECTS = {dis.opmap["IMPORT_NAME"], dis.opmap["STORE_GLOBAL"]}
_OPEN_ENDED = {"__import__", "eval", "exec", "getattr", "globals", "hash", "id", "open", "vars"}
_IO_PACKAGES = {"RPi", "_socket", "can", "gpiozero", "grpc", "http", "rclpy", "requests", "rospy"}
_IO_PACKAGES |= {"serial", "socket", "subprocess", "urllib", "usb", "zmq"}


def _module_of(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__
    owner = value if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType) else type(value)
    return str(getattr(owner, "__module__", None) or "builtins")


def _is_plain_code(code: types.CodeType) -> bool:
    """Whether the code uses only globals that it names, and changes none."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    is_plain = _UNSEEN_EFFECTS.isdisjoint(code.co_code[::2]) and _OPEN_ENDED.isdisjoint(code.co_names)
    return is_plain and all(map(_is_plain_code, inner))


def may_hide_chance(reached: Iterable[Any]) -> bool:
    """Return whether the code in `reached` might draw random numbers that exploring didn't see.

    The answer is False only if all of it is Python code that was searched, or a library that draws nothing.
    """
    for value in reached:
        module = _module_of(value)
        if generator_behind(value) is not None:  # This generator has a stand-in, so its draws were seen.
            continue
        if not is_searched(module):
            is_plain = module.partition(".")[0] in _PLAIN_PACKAGES and not module.startswith("numpy.random")
        elif isinstance(value, types.FunctionType):
            is_plain = _is_plain_code(value.__code__)
        else:
            is_plain = isinstance(value, type) or not callable(value)
        if not is_plain:
            return True
    return False


def may_drive_a_machine(reached: Iterable[Any]) -> bool:
    """Whether the code reaches a library for talking to hardware or to another program."""
    return any(_module_of(value).partition(".")[0] in _IO_PACKAGES for value in reached)
