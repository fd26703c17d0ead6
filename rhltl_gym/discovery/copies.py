"""Copies of an env, to try things on without disturbing it.

They are made by pickling in memory, which is faster than `deepcopy` and lets each kind of object be treated
in its own way. Nothing that was pickled elsewhere is ever loaded here.
"""

import contextlib
import copy
import copyreg
import enum
import hashlib
import io
import pickle
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from rhltl_gym.discovery.chance.outside import Outside
from rhltl_gym.discovery.chance.stand_ins import StandIn, generator_behind, gives_chance
from rhltl_gym.discovery.chance.symbols import Symbol

_SHARED = (type, types.ModuleType, types.CodeType, types.MappingProxyType, weakref.ref, property, np.dtype)
_SCREENS = {"OpenGL", "PyQt5", "PyQt6", "PySide6", "_tkinter", "cv2", "glfw", "pygame", "pyglet", "tkinter"}
_FIGURES = {"Animation", "FigureBase", "FigureCanvasBase", "FigureManagerBase", "_AxesBase"}
_LOCKS = (type(threading.Lock()), type(threading.RLock()))

_restoring = threading.local()


class _Absent:
    """Takes the place of an object that can't be copied, and raises TypeError when it is used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _fail(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"step uses its {self._name}")

    __call__ = __bool__ = __iter__ = __getitem__ = _fail

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self._fail()

    def __deepcopy__(self, memo: Any) -> "_Absent":
        return self


class _Idle(_Absent):
    """Takes the place of a window, a figure, a clock, a file or a lock.

    Any call does nothing. Testing or comparing the result of a call raises TypeError, since the real result
    is unknown.
    """

    def __init__(self, name: str, is_answer: bool = False) -> None:
        self._name, self._is_answer = name, is_answer

    def _answer(self, *_: Any, **__: Any) -> Any:
        return _Idle(self._name, is_answer=True)

    __call__ = __getitem__ = __enter__ = _answer

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self._answer()

    def __exit__(self, *_: Any) -> None:
        return None

    def __bool__(self) -> Any:
        return self._fail() if self._is_answer else True

    def __eq__(self, other: Any) -> bool:
        return self._fail() if self._is_answer else self is other

    __hash__ = object.__hash__


def _module_of(kind: type) -> str:
    """Return the name of a class's module. A compiled class, such as SWIG's pointer, may have none."""
    return getattr(kind, "__module__", None) or "builtins"


def _is_idle(kind: type) -> bool:
    if issubclass(kind, (*_LOCKS, _Idle)) or (issubclass(kind, io.IOBase) and "getvalue" not in dir(kind)):
        return True
    bases = [(_module_of(base).partition(".")[0], base.__name__) for base in kind.__mro__]
    geometry = ("Rect", "FRect", "Vector2", "Vector3", "Color", "Sprite", "AbstractGroup", "Mask")
    is_screen = any(package in _SCREENS for package, _ in bases) and not any(n in geometry for _, n in bases)
    return is_screen or any(package == "matplotlib" and name in _FIGURES for package, name in bases)


def _is_copied_once(kind: type) -> bool:
    is_renderer = kind.__name__.endswith(("Renderer", "Viewer")) and not issubclass(kind, gym.Env)
    return is_renderer or issubclass(kind, gym.Space)


def _kept(index: int) -> Any:
    """Return an object that was kept out of the pickle. Unpickling calls this function."""
    return _restoring.kept[index]


def _function(original: types.FunctionType, cells: Any, defaults: Any, keywords: Any) -> Any:
    function = types.FunctionType(original.__code__, original.__globals__, original.__name__, defaults, cells)
    function.__kwdefaults__ = keywords
    vars(function).update(vars(original))
    return function


def _fill(cell: Any, contents: tuple[Any]) -> None:
    cell.cell_contents = contents[0]


def _set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    vars(instance).update(attributes)


class _Boxed:
    """Marks a value that the copies must share, whatever its type."""

    def __init__(self, value: Any) -> None:
        self.value = value


_SHARE, _COPY_ONCE, _IDLE, _COPY = range(4)
_rules: "weakref.WeakKeyDictionary[type, int]" = weakref.WeakKeyDictionary()


def _rule(kind: type) -> int:
    """Return how objects of this class are copied: _SHARE, _COPY_ONCE, _IDLE or _COPY."""
    if (rule := _rules.get(kind)) is None:
        is_shared = issubclass(kind, (*_SHARED, EnvSpec, enum.Enum, StandIn, Symbol)) or kind is _Absent
        if is_shared:
            rule = _SHARE
        elif _is_idle(kind):
            rule = _IDLE
        else:
            rule = _COPY_ONCE if _is_copied_once(kind) else _COPY
        _rules[kind] = rule
    return rule


class _Pickler(pickle.Pickler):
    """Pickles an env, and leaves in `kept` the objects that the copies share or that replace others."""

    def __init__(self, file: Any, stand_in: Callable[[Any], Any] | None, is_copy: bool) -> None:
        super().__init__(file, protocol=4)
        self.kept: list[Any] = []
        self.replaced: dict[int, Any] = {}
        self.lacking: list[str] = []
        self.has_own_copying = False
        self._stand_in, self._is_copy = stand_in, is_copy

    def _keep(self, value: Any, original: Any = None) -> Any:
        self.kept.append(value)
        if original is not None:
            self.replaced[id(original)] = value
        return _kept, (len(self.kept) - 1,)

    def reducer_override(self, value: Any) -> Any:
        if value is _kept:
            return NotImplemented
        kind = type(value)
        rule = _rule(kind)
        if kind is _Boxed:
            return self._keep(value.value)
        if kind is _Absent:
            self.lacking.append(value._name)
        if rule == _SHARE or kind is _Idle or (rule == _COPY_ONCE and self._is_copy):
            return self._keep(value, value)
        if rule == _IDLE:
            return self._keep(_Idle(kind.__name__), value)
        if self._stand_in and gives_chance(value):
            return self._keep(self._stand_in(value), value)
        if kind is types.FunctionType:
            # A lambda that the env made may hold the env itself, and must then hold the copy.
            held = value.__closure__, value.__defaults__, value.__kwdefaults__
            is_own = any(held) and "<locals>" in value.__code__.co_qualname
            return (_function, (_Boxed(value), *held)) if is_own else self._keep(value)
        if kind is types.CellType:
            contents = None if value == types.CellType() else (value.cell_contents,)
            return types.CellType, (), contents, None, None, _fill
        if kind is types.MethodType and generator_behind(value) is None:
            return types.MethodType, (value.__func__, value.__self__)
        if issubclass(kind, gym.utils.EzPickle):  # EzPickle would build the env afresh, and lose its state.
            return object.__new__, (kind,), vars(value), None, None, _set_attributes
        return self._reduced(value, kind)

    def _reduced(self, value: Any, kind: type) -> Any:
        self.has_own_copying |= hasattr(kind, "__deepcopy__") and kind.__module__ != "numpy"
        # Draws from these generators can't be intercepted, and every copy would draw the same numbers.
        is_hidden = issubclass(kind, np.random.BitGenerator | np.random.SeedSequence)
        is_hidden |= kind.__name__ == "Generator" and kind.__module__.startswith("torch")
        if not (is_hidden and self._stand_in):
            with contextlib.suppress(Exception):  # The object's own code may raise anything.
                reducer = copyreg.dispatch_table.get(kind)
                reduced = reducer(value) if reducer else value.__reduce_ex__(4)
                return self._keep(value) if isinstance(reduced, str) else reduced
        self.lacking.append(f"{_module_of(kind)}.{kind.__name__}")
        return self._keep(_Absent(self.lacking[-1]), value if is_hidden else None)


class _SharingPickler(_Pickler):
    shared: Mapping[int, Any]

    def persistent_id(self, value: Any) -> int | None:
        return id(value) if id(value) in self.shared else None


class _SharingUnpickler(pickle.Unpickler):
    shared: Mapping[int, Any]

    def persistent_load(self, key: int) -> Any:
        return self.shared[key]


class Snapshot:
    """An env as it is now, from which any number of copies can be made.

    Args:
        stand_in: a function from a generator to its replacement. Without it, generators are copied.
        is_copy: whether `env` is a copy already, whose spaces and renderer can be shared.
        shared: the lists and dicts that the copies share, by their ids.

    Attributes:
        kept: the other objects that the copies share, such as classes and functions.
        lacking: the kinds of object that could not be copied.
    """

    def __init__(
        self,
        env: Any,
        stand_in: Callable[[Any], Any] | None = None,
        is_copy: bool = False,
        shared: Mapping[int, Any] | None = None,
    ) -> None:
        pickler: Any = (_SharingPickler if shared else _Pickler)(file := io.BytesIO(), stand_in, is_copy)
        pickler.shared = self._shared = shared
        pickler.dump(env)
        self._data, self._is_copy = file.getvalue(), is_copy
        self.kept, self.lacking = pickler.kept, pickler.lacking
        # An object that pickling can't copy may know how to copy itself.
        self._original = (env, pickler.replaced) if self.lacking and pickler.has_own_copying else None

    @property
    def needs_original(self) -> bool:
        """Whether copies are made from the env itself, which must then stay as it is."""
        return self._original is not None

    @property
    def digest(self) -> Hashable:
        """A hash of the env's contents, which may be compared only while both snapshots exist.

        Equal digests mean equal envs, but equal envs may have different digests.
        """
        unseen = id(self) if self._original else 0
        kept = (
            id(getattr(each, "__code__", each)) if type(each) is types.FunctionType else id(each)
            for each in self.kept
        )
        return hash((self._data, *kept, unseen))

    def restore(self) -> Any:
        """Return a new copy of the env, which has no window and renders nothing."""
        _restoring.kept = self.kept
        if self._original:
            copied = copy.deepcopy(self._original[0], dict(self._original[1]))
        elif self._shared:
            unpickler = _SharingUnpickler(io.BytesIO(self._data))
            unpickler.shared = self._shared
            copied = unpickler.load()
        else:
            copied = pickle.loads(self._data)
        if not self._is_copy:
            vars(copied).update(render_mode=None, render=_Idle("render"))
        return copied


def why_uncopyable(env: Any, error: Exception) -> str:
    """The reason for refusing an env whose copy raised `error`, with what the user can do about it."""
    names, kinds = [], set()
    for name, part in vars(env).items():
        with contextlib.suppress(Exception):  # Copying runs the env's own code.
            if lacking := Snapshot(part, lambda generator: generator, shared={id(env): env}).lacking:
                names.append(f"env.{name}")
                kinds.update(lacking)
    fault = f"it can't be copied ({error})."
    if names:
        fault = (
            f"it holds a {', a '.join(sorted(kinds))}, and {fault} That is in {', '.join(names)}. Python "
            "can't copy an object that lives outside it, such as a physics engine's body, unless the class "
            "that wraps it has a __deepcopy__ method."
        )
    return (
        f"{fault} With no copies to step, a model must come from you: register an adapter, or pass dynamics= "
        "if the state is continuous. To judge the task with no model and no shield, use monitor_env."
    )


def started_copy(env: Any, seed: int) -> Any:
    """Return a copy of the env that has been reset with `seed`, or None if copying or resetting fails."""
    try:
        snapshot = Snapshot(env)
        with Outside(snapshot.kept).undisturbed():
            copied = snapshot.restore()
            copied.reset(seed=seed)
    except Exception:  # The env's own code may need options or hardware.
        return None
    return copied


def shallow_copy(env: Any) -> Any:
    copied = object.__new__(type(env)) if isinstance(env, gym.utils.EzPickle) else copy.copy(env)
    vars(copied).update(vars(env))
    return copied


def _is_part_of_layout(value: Any) -> bool:
    return _rule(type(value)) not in (_IDLE, _COPY_ONCE) and not (
        type(value) is EnvSpec or gives_chance(value)
    )


class _Fingerprinter(_Pickler):
    """A pickler whose output doesn't depend on which equal values are the same object.

    It turns off pickle's memo, which would tell two equal strings from one string that is used twice.
    """

    def __init__(self, file: Any) -> None:
        super().__init__(file, None, False)
        self.fast = True
        self._seen: dict[int, tuple[int, Any]] = {}

    def reducer_override(self, value: Any) -> Any:
        if value is _kept:
            return NotImplemented
        if id(value) in self._seen:
            return _kept, (-1, self._seen[id(value)][0])
        self._seen[id(value)] = len(self._seen), value
        if not issubclass(kind := type(value), gym.Env):
            return super().reducer_override(value) if _is_part_of_layout(value) else (_kept, ())
        attributes = [
            (name, part)
            for name, part in sorted(vars(value).items())
            if _is_part_of_layout(part)
            and name not in ("_np_random_seed", "render_mode")
            and (part is not None or getattr(kind, name, None) is not None)
        ]
        return _kept, (kind, attributes)


def fingerprint(env: Any) -> Hashable | None:
    """Return a key that is equal only for envs with equal attributes, or None if there can be none.

    Generators, spaces and whatever serves rendering are ignored.
    """
    pickler = _Fingerprinter(file := io.BytesIO())
    try:
        pickler.dump(env)
        kept = (each._name if type(each) is _Absent else each for each in pickler.kept)
        code = (each.__code__ if type(each) is types.FunctionType else each for each in kept)
        hash(key := (hashlib.sha256(file.getvalue()).digest(), *code))
    except Exception:  # Pickling raises whatever an object's own code raises.
        return None
    return None if pickler.lacking and pickler.has_own_copying else key
