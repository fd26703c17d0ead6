"""The tracer reads numpy code as numpy does, or refuses it with its line. numpy itself is the judge."""

import collections
import functools
import itertools
import threading

import numpy as np
import pytest

from numpy_expressions import function_of, judge, verdicts
from rhltl_gym import Dynamics, InputError
from rhltl_gym.tracing.intervals import over_boxes
from rhltl_gym.tracing.operations import Operations
from rhltl_gym.tracing.trace import trace_step

BOTH = "[x[0] > 0, x[1] > 0]"


def judged(expression):
    return judge("step", f"[{expression}, x[1]]")


def bounds(step, low, high):
    operations = Operations(len(low), 1)
    program = operations.program(trace_step(step, operations, [np.zeros(1)])[0])
    return over_boxes(program, [low], [high], [[0]])[:, 0, 0]


def test_random_expressions_agree_with_numpy_or_are_refused_with_their_line():
    found = list(itertools.islice(verdicts(0), 400))
    assert [each for each in found if each.outcome not in ("agreed", "refused")] == []
    counts = collections.Counter(each.outcome for each in found)
    assert counts["agreed"] > 250 and counts["refused"] > 50


def test_the_judge_sees_a_misreading():
    assert judged("x[0] * (type(x[0]) is np.float64)").outcome == "misread"


@pytest.mark.parametrize(
    "expression",
    [
        # Truths.
        f"np.sum({BOTH})",
        f"np.mean(tuple({BOTH}))",
        f"np.array({BOTH}).cumsum()[1]",
        f"np.array({BOTH}) @ np.array({BOTH})",
        f"np.dot({BOTH}, [1, 1])",
        f"np.prod({BOTH}) + np.prod({BOTH})",
        "sum(each > 0 for each in x)",
        "(x[0] > 0) + (x[1] > 0) + True",
        "(np.array([x[0] > 0, 2.0]) + (x > 0))[0]",
        "np.sum(~np.array([x[0] > 0, True]))",
        "np.diff(x > 0)[0]",
        "np.trapezoid(x > 0)" if hasattr(np, "trapezoid") else "np.trapz(x > 0)",
        "(lambda t: (np.True_ & t) + np.stack([t, t])[0] + ~t)(np.float64(0) < x[0])",
        # Integers.
        "7 // np.sum(x > 0) + 7 % np.sum(x > 0)",
        "np.arctan2(-np.sum(x > 0), -1)",
        "2 ** np.count_nonzero(x) + x[0].astype(int)",
        "filled(np.zeros_like((x > 0) * 1), x[0], 1.5).sum()",
        "np.arctan2(x @ [0, 0], -1) + np.arctan2(np.sum(x * 0), -1)",
        # Keywords.
        "np.min(np.linalg.norm(x - A, axis=1), where=OPEN, initial=np.inf)",
        "np.sum(x, where=x > 0, initial=3) + x.max(initial=0)",
        "np.mean(A - x, where=OPEN)",
        "np.sum(x, dtype=int)",
        "np.std(x, ddof=1)",
        "updated(x, 3, u)[0]",
        # Scalars, 0-d arrays and whole matrices.
        "np.asarray(x[0]).flatten().item() + x[1].reshape(1)[0] + x[0][None].sum() + x[0].round(1)",
        "np.array([x[0], np.ravel(x[1]).item() if isinstance(x[1], float) else [0]])[1]",
        "math.cos(x[0]) if isinstance(x[0], float) else np.cos(x[0])",
        "x[0] if np.isscalar(x[0]) and x[0].size == 1 and x.dtype == float else 0",
        "updated(np.array(x[0], ndmin=1), 0, x[1])[0]",
        "np.sum((A - x) ** 2) + np.abs(A - x).min() + (A > x).any() + np.linalg.norm(A - x)",
        # Functions.
        "np.interp(x[0], [-1, 0, 2], [3, x[1], 1], left=-5, right=u[0])",
        "np.interp(x[0], [-2, -1, 0], [0.1, 0.3, 0]) > 0",
        "np.log10(4 + x[0]) + np.log1p(3 + x[1]) + np.fmod(x[0], 0.75)",
        "np.linalg.inv([[x[0], 1], [-2, x[0]]])[0, 1] + np.linalg.det(A - x)",
        "assigned(x, x > 1, 1)[0]",
        "np.hstack(x)[1] + np.roll([x[0], 1], 1)[1]",
        # Functions that were imported by name get no stand-in.
        "norm(array([x[0], x[1]]) * 2) + mean([x[0], 1]) + array([x[0], x[1]]).mean()",
        f"np.where(np.all(array({BOTH})), 1, sum(array({BOTH})))",
    ],
)
def test_what_people_write_is_traced_as_numpy_reads_it(expression):
    verdict = judged(expression)
    assert verdict.outcome == "agreed", verdict.detail


@pytest.mark.parametrize(
    ("expression", "advice", "mended"),
    [
        (f"array({BOTH}).sum()", r"np.array([...])", f"np.array({BOTH}).sum()"),
        ("asarray(x > 0).sum()", "np.where(truth, 1, 0)", "np.where(asarray(x > 0), 1, 0).sum()"),
        (f"np.array({BOTH}, object).sum()", "no dtype=object", f"np.array({BOTH}).sum()"),
        (
            "(~array([x[0] > 0, True])).sum()",
            "np.logical_not",
            "np.logical_not(array([x[0] > 0, True])).sum()",
        ),
        ("OPEN @ [True, x[0] > 0]", r"np.array([...])", "OPEN @ np.array([True, x[0] > 0])"),
        ("np.logical_or(np.array(x, object), 2)[0]", "no dtype=object", "np.logical_or(np.array(x), 2)[0]"),
        ("OPEN.dot(x > 0)", "np.dot(a, b)", "np.dot(OPEN, x > 0)"),
        ("(x[0].item() > 0) + True", "np.where(truth, 1, 0)", "np.where(x[0].item() > 0, 1, 0) + True"),
        ("~np.sum(x > 0)", "np.logical_not", "np.logical_not(np.sum(x > 0))"),
        ("(np.ma.array(W, mask=OPEN) * x).sum()", "np.where", "np.where(OPEN, 0, W * x).sum()"),
        ("(x * np.ma.array(W, mask=OPEN)).sum()", "MaskedArray", "np.where(OPEN, 0, W * x).sum()"),
        ("(x @ np.matrix(A))[0, 0]", "plain arrays", "(x @ np.array(A))[0]"),
        ("abs(x[0] + 1j)", "complex128", "np.hypot(x[0], 1)"),
        ("np.sum(x, dtype=np.float32)", "float64", "np.sum(x, dtype=np.float64)"),
        (
            "((x > 0) * W.astype(np.int8))[0]",
            ".astype(float)",
            "((x > 0) * W.astype(np.int8).astype(float))[0]",
        ),
        ("np.interp(x[0], [0, 1], [0, 2], period=3)", "'period'", "np.interp(x[0], [0, 1], [0, 2])"),
        ("np.interp(x[0], [1, 0], [0, 2])", "above the one before", "np.interp(x[0], [0, 1], [2, 0])"),
        ("(A - x).T.ravel('K')[1]", "order='F'", "(A - x).T.ravel(order='F')[1]"),
        ("x[x > 0].sum()", "np.sum(a, where=mask)", "np.sum(x, where=x > 0)"),
        ("x.argmax()", ".argmax takes only numbers", "np.where(x[1] > x[0], 1, 0)"),
        ("np.sum(x > 0) << 1", "arithmetic", "np.sum(x > 0) * 2"),
    ],
)
def test_a_refusal_gives_the_line_and_advice_that_works(expression, advice, mended):
    refusal = judged(expression)
    assert refusal.outcome == "refused" and advice in refusal.detail, refusal.detail
    assert judged(mended).outcome == "agreed"


@pytest.mark.parametrize("expression", ["-(x[0] > 0)", "(x[0] > 0) - (x[1] > 0)", "(x > 0).sum() ** -1"])
def test_what_numpy_refuses_on_numbers_is_refused_on_symbols(expression):
    assert judged(expression) is None
    with pytest.raises(InputError, match="line"):
        trace_step(function_of("step", f"[{expression}, x[1]]"), Operations(2, 1), [np.zeros(1)])


def test_a_count_of_truths_is_a_label_that_holds_only_where_both_do():
    labels = {"both": lambda x: np.sum([abs(x[0] - middle) < 2 for middle in (3, 6)]) >= 2}
    line = Dynamics(lambda x, u: x + u, [0], [9], 9, [0], labels=labels)
    assert line.holds("both", [[0], [3], [4.5], [6]]).tolist() == [False, False, True, False]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6])
def test_solve_needs_no_pivot(size):
    pattern = np.random.default_rng(size).integers(0, 3, (size, size))

    def step(x, u):
        matrix = np.roll(np.eye(size), 1, axis=0) * (9 + x[0]) + pattern * x[0]  # Its first pivot may be 0.
        return np.linalg.solve(matrix, x + 1)

    for state in (np.zeros(size), np.linspace(-0.5, 0.5, size)):
        assert pytest.approx(np.array([step(state, None)] * 2)) == bounds(step, state, state).T
    assert np.isfinite(bounds(step, np.full(size, -0.1), np.full(size, 0.1))).all()


def test_interp_and_a_diagonal_solve_are_no_wider_than_their_results():
    def step(x, u):
        return [np.interp(x[0], [0, 1, 2, 3], [0, 4, 1, 5]), np.linalg.solve(np.diag(x + 1), [1, 6])[1]]

    assert bounds(step, [0.5, 1], [2.25, 2]) == pytest.approx(np.array([[1, 4], [2, 3]]))


def test_a_write_through_a_view_or_a_function_reaches_the_array():
    def step(x, u):
        matrix, total = np.zeros((2, 2)), np.asarray(x[0])
        np.fill_diagonal(matrix, x[1])
        matrix.T[0][1] = 7
        alias = total
        alias += 1
        return matrix @ [total, 1]

    assert bounds(step, [2, 3], [2, 3])[:, 0].tolist() == step(np.array([2.0, 3.0]), None).tolist()


def test_helpers_methods_and_partials_are_traced_while_other_threads_see_numpys_own_functions():
    own, seen = (np.zeros, np.sum, np.linalg.norm), []

    class Robot:
        def step(self, helper, x, u):
            other = threading.Thread(target=lambda: seen.append((np.zeros, np.sum, np.linalg.norm)))
            other.start()
            other.join()
            return helper(x, u)

    helper = function_of("step", "filled(np.zeros(2), np.sum([x[0] > 0, x[1] > 0]), x[0])")
    assert bounds(functools.partial(Robot().step, helper), [1, 2], [1, 2]).tolist() == [[2, 2], [1, 1]]
    assert seen and all(found is mine for each in seen for found, mine in zip(each, own, strict=True))
    assert type(np) is type(np.linalg) is type(threading)
