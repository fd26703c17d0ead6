"""Writes random numpy code as steps and labels, and judges the trace of each by numpy itself.

Of rhltl_gym it uses only `trace_step`, `trace_label`, `Operations` and `over_boxes`, so it can also judge the
tracer of an earlier release. `Dynamics` is left out, since its own comparison would hide a misreading.
"""

import itertools
import linecache
import random
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym import InputError
from rhltl_gym.tracing.intervals import over_boxes
from rhltl_gym.tracing.operations import Operations
from rhltl_gym.tracing.trace import trace_label, trace_step

PRELUDE = """\
import math
import numpy as np
from numpy import array, asarray, stack, sum as total, mean
from numpy.linalg import norm

A, W = np.array([[1.0, 0.5], [-2.0, 3.0]]), np.array([2.0, -0.5])
OPEN, WHOLE = np.array([False, True]), np.array([3, -2])

def filled(blank, first, second):
    blank[0], blank[1] = first, second
    return blank

def updated(a, how, b):
    a = a.copy()
    alias = a[:]
    if how == 0:
        alias += b
    elif how == 1:
        alias *= b
    elif how == 2:
        np.maximum(a, b, out=alias)
    elif how == 3:
        np.add(a, b, out=alias, where=OPEN)
    elif how == 4:
        np.clip(a, b, 1, alias)
    elif how == 5:
        np.copyto(alias, b)
    else:
        np.asarray(alias)[::-1] = b
    return a

def assigned(a, mask, value):
    a = a.copy()
    a[mask] = value
    return a

"""

# A rule is a list of templates. <name> is filled from the rule of that name, and {a;b} is one of a and b.
# F, N and T are a float, an integer and a truth. With V they are a pair, and with M a 2x2 matrix. With S they
# are a pair that may also be a list or a tuple. `any` is a scalar of any type, and so on.
_RULES = {
    "F": """
        (<F> {+;-;*;/;%;//} <any>) | (<any> {+;-;*} <F>) | (<any> / <any>) | (<F> ** {2;3;-1;0;0.5;<N>})
        {-;+;abs}(<F>) | np.<unary>({<F>;<F>;<any>}) | np.<binary>(<F>, <any>) | <FV>[{0;1;-1}] | <FM>[0, 1]
        np.<reduction>({<FS>;<FS>;<FM>}<whole>) | {<FV>;<FM>;<F>}.<reduction>(<whole1>)
        np.{mean;std;var;average}({<anyS>;<anyM>}) | <anyV>.mean() | np.{std;var}(<FS>, ddof=1)
        np.{sum;prod;mean}(<anyS>, dtype=<dtype>) | {total;mean;norm}(<anyS>) | np.average(<anyS>, weights=W)
        np.{add;multiply;maximum;minimum;subtract;hypot}.reduce(<FS><whole>) | sum(<FS>)
        np.linalg.norm({<anyS>;<FM>}{;;, 1;, 2;, np.inf;, -np.inf;, 0;, 3;, 'fro'}) | np.linalg.det(<FM>)
        np.{dot;inner;vdot}(<FS>, <anyS>) | (<FV> @ <anyS>) | W.dot(<anyS>) | np.trace(<FM>)
        np.where(<any>, <F>, <any>) | np.clip(<any>, {-1.0;<F>;None}, {1.5;<F>}) | <F>.clip({0;max=0;min=1})
        np.select([<T>, <T>], [<F>, <any>]{;, 2;, default=<F>}) | np.polyval(<anyS>, <F>)
        np.interp(<any>, {[-1, 0, 2];[-1, 0.5, 1];[0, 0, 1];[2, 1, 0]}, [0.1, {0;<F>}, {0;2}]<ends>)
        <any>.astype({float;<dtype>}) | <F>.{item();copy();squeeze();real;T;conj();flatten()[0];tolist();imag}
        np.{asarray;array}(<F>){;.item();[()];.ravel()[0];.reshape(1)[0]} | <F>[None][0] | <FV>.item(1)
        np.round(<F>{;, 1;, -1}) | <FV>.tolist()[0] | <FM>.flat[2] | np.einsum('i,i', <FS>, <anyS>)
        {float;math.sin;np.float64;np.float32}(<F>) | {min;max}(<F>, <F>) | (<F> if <T> else <F>)
        np.linalg.multi_dot([<anyV>, <anyM>, <FV>]) | np.sinc(<F>) | np.trapezoid(<anyS>)
        np.{median;nansum;nanmax;argmax;trapezoid}(<FS>) | (<F> * <odd>) | abs(<F> + 1j)
        (<F> * isinstance(<any>, {float;int;np.bool_;np.ndarray})) | (<F> * (<odd> * <T>))
    """,
    "N": """
        (<N> {+;-;*;//;%} {<N>;<T>}) | (<T> {+;-;*} <N>) | (<N> ** {2;3;0;<N>}) | {-;~;abs}(<N>) | <NV>[0]
        np.{sum;sum;prod;count_nonzero}({<TS>;<TS>;<NS>;<TM>}<whole>) | {<TV>;<TM>;<NV>}.{sum;prod}(<whole1>)
        {sum;total}(<TS>) | {sum;np.sum}(each > 0 for each in <FS>) | np.sum([each < 1 for each in <FS>])
        np.count_nonzero({<anyS>;<anyM>}) | <any>.astype(int) | np.where(<T>, <N>, {<N>;<T>}) | np.trace(<TM>)
        np.{add;multiply}.reduce(<TS>) | np.dot(<TS>, <NS>) | (<TV> @ WHOLE) | (<T> {**;//;%;<<} {<T>;2})
        np.{fmod;floor_divide;remainder;minimum;power}(<N>, <N>) | np.{sign;square;reciprocal;floor}(<N>)
        {math.floor;math.ceil;round;int}(<F>) | (<N> {&;^} <N>) | np.add(<T>, <T>, dtype=int)
        (<python> {+;-;*} {<python>;<T>}) | {-;~}<python> | np.clip(<N>, 0, 1) | np.round(<N>{;, -1})
    """,
    "T": """
        (<any> <compare> <any>) | (<F> <compare> <F>) | (<N> <compare> {0;1;2}) | (<F> <compare> {0;1;<odd>})
        (<T> {&;^;+;*;==;-} <T>) | np.bitwise_or(<T>, <T>) | (~<T>) | {-;abs}(<T>) | <TV>[{0;1}] | (not <T>)
        np.logical_{and;or;xor}(<any>, <any>) | np.logical_not(<any>) | np.{maximum;minimum;add}(<T>, <T>)
        np.{any;all}({<anyS>;<anyM>}<whole>) | {<anyV>;<anyM>;<T>}.{any;all}(<whole1>) | {any;all}(<TS>)
        np.{max;min}(<TS>) | np.{dot;inner}(<TS>, <TS>) | (<TV> @ <TS>) | OPEN.dot(<TV>) | <any>.astype(bool)
        np.where(<T>, <T>, <T>) | np.logical_{and;or;xor}.reduce(<anyS>) | np.sum(<anyS>, dtype=bool)
        np.{isclose;array_equal;allclose}(<F>, <F>) | np.{isnan;isfinite;signbit}(<F>) | np.diff(<TS>)[0]
        np.isclose(<any>, {0;1}, atol=0.5) | (OPEN @ <TS>) | (OPEN {+;*;&} <TS>)[1]
        (<python> {&;+;*} <T>) | np.clip(<T>, <T>, True) | np.select([<T>], [<T>], False)
    """,
    "FV": """
        <make>([<F>, <any>]) | <make>((<any>, <F>)) | np.array(<anyS>, dtype={float;float;<dtype>})
        (<FV> {+;-;*;/;%} {<anyS>;<any>}) | (<anyS> {+;-;*} <FV>) | (<anyV> * <F>) | (<FV> ** 2) | (-<FV>)
        np.<unary>(<FS>) | np.<binary>(<FS>, {<anyS>;<any>}{;;;, dtype=<dtype>;, casting='unsafe'})
        np.where(<anyS>, <FS>, <anyS>) | np.clip(<FS>, {-1;<anyS>}, {1;None}) | <anyV>.astype({float;<dtype>})
        np.{cumsum;cumprod;flip;sort;copy;ravel;gradient;unwrap;nan_to_num;real;unique}(<FS>) | <FV>[::-1]
        np.<reduction>(<FM>, <along>) | <FM>.<reduction>(<along>) | np.linalg.norm(<FM>, {;1, }axis={0;1})
        (<FM> @ <anyS>) | (<anyV> @ <FM>) | A.dot(<anyS>) | np.linalg.solve({<FM>;A}, <anyS>) | <FM>[{0;:, 1}]
        np.{diag;diagonal}(<FM>) | np.roll(<FS>, 1)
        np.{append;concatenate}{(<FS>, <any>);([<FS>, <anyS>])}[1:3]
        np.hstack([<any>, <F>]) | np.r_[<F>, <any>] | np.diff(<FS>, prepend=<any>) | np.take(<FS>, [1, 0])
        filled({np.zeros(2);np.ones_like(<FV>);np.empty(2, object);np.zeros(2, <dtype>)}, <any>, <any>)
        updated(<FV>, {0;1;2;3;4;5;6}, {<any>;<anyV>}) | assigned(<FV>, {<TV>;OPEN;0}, <any>)
        np.full(2, <F>) | np.full_like(<FV>, <any>) | np.linspace(<any>, <F>, 3)[1:] | <FV>[{[1, 1];<NV>}]
        np.interp(<anyS>, [-1, 1], <FS><ends>) | np.{maximum;add}.accumulate(<FS>) | (<FV> * <oddV>)
        (<oddV> {+;*} <FV>) | <FM>.{ravel;flatten}({;'F';'K'})[1:3] | np.convolve(<FS>, <anyS>)[1:]
        np.cross(np.append(<FS>, 1), [1, <any>, 2])[1:] | np.insert(<FS>, 1, <any>)[:2] | np.pad(<FS>, 1)[:2]
        np.concatenate([<anyS>, <FS>], dtype=<dtype>)[1:3] | np.split(<FV>, 1)[0] | np.tile(<F>, 2)
    """,
    "NV": """
        <make>([<N>, {<N>;<T>}]) | np.{cumsum;cumprod}(<TS>) | <TV>.cumsum() | <anyV>.astype(int)
        (<NV> {+;-;*;//;%} {<NS>;<TS>;<N>}) | (<TV> {*;+;**} {1;2;100}) | np.array(<anyS>, int) | (-<NV>)
        np.{sum;count_nonzero}(<TM>, <along>) | <TM>.sum(<along>) | np.where(<TS>, 1, <NS>) | (<TM> @ <NS>)
        filled({np.zeros_like(<NV>);np.zeros(2, int)}, <any>, <any>) | updated(<NV>, {0;1;2;6}, <any>)
    """,
    "TV": """
        <make>([<T>, <T>]) | <make>([<T>, <T>]) | (<anyV> <compare> {<anyS>;<any>}) | (<FV> <compare> 0)
        (<TV> {&;^;+;*;-} {<TS>;<T>}) | (~<TV>) | np.logical_{and;or}(<anyS>, <anyS>) | np.logical_not(<anyS>)
        np.{any;all}(<anyM>, <along>) | (<TM> @ <TS>) | <anyV>.astype({bool;object}) | np.array(<anyS>, bool)
        np.{add;maximum;multiply}(<TS>, <TS>) | np.{flip;invert;abs}(<TS>) | np.where(<TS>, <TS>, <T>)
        filled({np.zeros_like(<TV>);np.empty(2, object)}, <any>, <T>) | updated(<TV>, {0;1;2;3;6}, <T>)
        np.hstack([<T>, <T>]) | np.logical_or.accumulate(<TS>) | np.diff(<TS>, append=<T>)
    """,
    "FM": """
        <make>([<FS>, <anyS>]) | np.{vstack;column_stack}([<anyS>, <FS>]) | np.outer(<FS>, <anyS>) | <FM>.T
        (<FM> {+;-;*} {<anyM>;<anyS>;<any>}) | (<FM> @ <anyM>) | np.linalg.inv(<FM>) | np.diag(<FS>)
        (<FV>[:, None] - <anyV>) | np.{add;subtract}.outer(<FS>, <anyS>) | np.{abs;sin;triu;transpose}(<FM>)
        np.cumsum(<FM>, axis={0;1}) | np.linalg.solve(<FM>, A) | np.linalg.matrix_power(<FM>, {0;2;-1})
        (<FM> - np.<reduction>(<FM>, axis={0;1;(0, 1)}, keepdims=True)) | np.kron(<FS>, <anyS>).reshape(2, 2)
        (np.eye(2) * <F>) | (np.matrix(A) {*;+;@} <FM>) | np.block([[<F>, <any>], [<any>, 1]])
    """,
    "TM": "(<FM> <compare> {<any>;<anyS>}) | <make>([<TS>, <TS>]) | (~<TM>) | np.outer(<TS>, <TS>) | <TM>.T",
}
# The rules that end an expression, or that only choose between other rules.
_SHALLOW = {
    "F": "x[0] | x[1] | x[0] | x[1] | <u>[0] | {0.5;-1.0;2.0;0.0;np.float64(1.5)}",
    "N": "{0;1;2;-3;np.int64(2)} | (x[0] > 0).astype(int) | np.sum(x < 1)",
    "T": "(x[{0;1}] <compare> {0;1;-1;x[0]}) | (x[{0;1}] <compare> {0;0.5}) | (x[1] > 0) | <constant>",
    "constant": "True | False | np.True_",
    "FV": "x | x | <u> | W",
    "NV": "WHOLE | (x > 0).astype(int)",
    "TV": "(x <compare> {0;1;W}) | (x > 0) | OPEN",
    "FM": "A | (A - x) | np.array([[x[0], 1], [-2, x[1]]])",
    "TM": "(A > x)",
    "FS": "<FV> | <FV> | [<F>, <any>] | (<any>, <F>)",
    "NS": "<NV> | [<N>, <T>]",
    "TS": "<TV> | [<T>, <T>] | (<T>, <T>)",
    "any": "<F> | <F> | <N> | <T>",
    "anyV": "<FV> | <FV> | <NV> | <TV>",
    "anyS": "<FS> | <FS> | <NS> | <TS>",
    "anyM": "<FM> | <TM>",
    "python": "True | False | <T>.item() | (<F>.item() > 0) | <TV>.tolist()[0]",
    "make": "np.array | np.array | np.array | np.asarray | np.stack | {array;asarray;stack} | <objects>",
    "objects": "(lambda parts: np.array(parts, dtype=object))",
    "compare": "< | <= | > | >= | == | !=",
    "unary": """
        {sin;cos;tan;arctan;tanh;exp;abs;fabs;sign;floor;ceil;rint;trunc;square;negative;reciprocal;deg2rad}
        {sqrt;log;log10;log1p;log2;expm1;arcsin;arccos;sinh;cosh;degrees;conjugate;positive}
        {sin;abs;sign;floor;square;cbrt;exp2;arcsinh;sinc;fix}
    """,
    "binary": """
        {add;subtract;multiply;divide;minimum;maximum;hypot;arctan2;fmod;mod;floor_divide;power}
        {minimum;maximum;fmod;fmax;copysign;heaviside;float_power}
    """,
    "reduction": "sum | prod | min | max | mean | {std;var;ptp}",
    "whole": "{} | {} | {} | , <option> | , <option>, <option>",
    "whole1": "{} | {} | <option> | <option>, <option>",
    "option": "axis={None;0;-1} | where={OPEN;<TS>} | initial={0;1;<any>} | where=<TS>, initial={2;np.inf}",
    "along": "axis={0;1;-1} | {0;1} | axis={0;1}, where={OPEN;<TM>}{;, initial=1}",
    "ends": "{} | {} | , left=<any> | , right=3 | , -1, <F> | , period=2",
    "dtype": "float | int | bool | object | np.{float32;half;int8;uint8;int32;uint64;cdouble;longdouble}",
    "odd": "np.float32(0.1) | np.float16(3) | np.uint8(200) | np.int8(100) | 1j",
    "oddV": "np.ma.array(W, mask=OPEN) | W.astype(np.float32) | np.array([200, 1], np.uint8) | (W + 1j)",
}
_WHOLE = {
    "step": "[<F>, <any>] | (<any>, <N>) | <FV> | <FV> | <anyV> | [<FV>.sum(), <T>]",
    "label": "<T> | <T> | (<F> <compare> {0;1}) | (<N> <compare> {1;2})",
}

_ACTIONS = np.array([[1.0, -2.0], [0.0, 0.375]])
_RANDOM_STATES = np.random.default_rng(0).uniform(-3, 3, (10, 2))
_TIES = np.array([*itertools.product([-1.0, 0.0, 1.0], repeat=2), (2, -0.5), (0.5, 2), (2, 2), (-2, 3)])
# LAPACK's rounding and zeros are its own, so that numpy's answer at a tie is no more right than another.
_LAPACK = re.compile(r"linalg\.(det|inv|solve|matrix_power)")
_INNER_NAMES = re.compile(r"Symbol|Vector|Element|StandIn|Traced|Untraceable")
_file_numbers = itertools.count()


class Verdict(NamedTuple):
    """`outcome` is "agreed", "refused", "misread", or "badly refused": no line, or an inner name."""

    role: str
    expression: str
    outcome: str
    detail: str = ""


def _write(rng: random.Random, templates: str, depth: int, role: str) -> str:
    def fill(match: re.Match[str]) -> str:
        name = match[1]
        if name == "u":
            return "u" if role == "step" else "x[::-1]"
        if name not in _RULES:
            return _write(rng, _SHALLOW[name], depth, role)
        is_deep = depth > 0 and rng.random() < 0.75
        return _write(rng, _RULES[name] if is_deep else _SHALLOW[name], depth - 1, role)

    text = rng.choice(re.split(r" \| |\s*\n\s*", templates.strip()))
    text = re.sub(r"\{([^{}]*)\}", lambda match: rng.choice(match[1].split(";")), text)
    return re.sub(r"<(\w+)>", fill, text)


def function_of(role: str, expression: str) -> Callable[..., Any]:
    """A step or label that returns `expression`, from a file of its own that exists only in memory."""
    path = f"<expression {next(_file_numbers)}>"
    source = f"{PRELUDE}def function(x{', u' if role == 'step' else ''}):\n    return {expression}\n"
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    names: dict[str, Any] = {"__name__": "expression"}
    exec(compile(source, path, "exec"), names)
    return names["function"]


def _by_numpy(role: str, function: Callable[..., Any], state: Any, action: Any) -> tuple[np.ndarray, bool]:
    """The result as floats, and whether numpy met NaN or infinity on the way."""
    events: list[str] = []
    with np.errstate(all="call", under="ignore", call=lambda event, _: events.append(event)):
        found = function(state.copy(), action.copy()) if role == "step" else function(state.copy())
    if role == "label" and np.asarray(found).dtype != bool:
        raise TypeError("A label gives a truth.")
    parts = [
        np.ma.filled(np.ma.asarray(part).astype(complex), np.nan)
        for part in ([found] if role == "label" else found)
    ]
    return np.array([part.item() for part in parts]).reshape(2 if role == "step" else 1), bool(events)


def judge(role: str, expression: str) -> Verdict | None:
    """None if numpy itself raises on the expression."""
    states = _RANDOM_STATES if _LAPACK.search(expression) else np.vstack([_RANDOM_STATES, _TIES])
    actions = _ACTIONS if role == "step" else _ACTIONS[:1]
    places = list(itertools.product(range(len(states)), range(len(actions))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            function = function_of(role, expression)
            results = [_by_numpy(role, function, states[state], actions[action]) for state, action in places]
        except Exception:
            return None
        operations = Operations(2, 2)
        try:
            if role == "step":
                outputs = trace_step(function, operations, list(actions))[0]
            else:
                outputs = [trace_label("label", function, operations)]
        except InputError as error:
            has_line = re.search(r"line \d+ of <expression", str(error))
            is_clear = has_line and not _INNER_NAMES.search(str(error))
            return Verdict(role, expression, "refused" if is_clear else "badly refused", str(error))
    program = operations.program(outputs)
    values = over_boxes(program, states, states, actions, 0.0)[..., 0]
    bounds = over_boxes(program, states, states, actions)
    for (state, action), (real, is_singular) in zip(places, results, strict=True):
        found, (low, high) = values[:, state, action], bounds[:, state, action].T
        with np.errstate(all="ignore"):
            agrees = (found == real) | np.isclose(found, real, rtol=1e-9, atol=1e-9, equal_nan=True)
            # The last bit of a sine may tip a comparison. The trace's own bounds then hold both answers.
            agrees |= (real.imag == 0) & (low <= real.real) & (real.real <= high) & np.isfinite(high - low)
        # The trace never loses a NaN, where numpy's comparisons do, and Dynamics then refuses it. Infinity
        # counts too, since np.dot makes NaN of it with no warning.
        if not (agrees | (np.isnan(found) & is_singular)).all():
            detail = f"x={states[state]}, u={actions[action]}: numpy {real.real}, the trace {found}"
            return Verdict(role, expression, "misread", detail)
    return Verdict(role, expression, "agreed")


def verdicts(seed: int) -> Iterator[Verdict]:
    """Those of different expressions that read the state, without end."""
    rng, seen = random.Random(seed), set()
    while True:
        role = rng.choice(list(_WHOLE))
        expression = _write(rng, _WHOLE[role], rng.choice([1, 2, 2, 3]), role)
        if expression not in seen and re.search(r"\bx\b", expression):
            seen.add(expression)
            if verdict := judge(role, expression):
                yield verdict
