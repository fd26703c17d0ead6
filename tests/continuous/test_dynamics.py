"""What `Dynamics` makes of the code that people write, judged by that code on numbers."""

import copy
import itertools
import json
import math
import pickle

import numpy as np
import pytest

from rhltl_gym import Dynamics, InputError, LimitError
from rhltl_gym.shield.cells.moves import boxes_of, kinds_of

A, B, PUSHES = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]]), np.array([[0, 0.1], [0.2, 0], [0, 0]])
STATES = np.random.default_rng(1).uniform(-1, 1, (40, 2))


def square(step, **changes):
    return Dynamics(step, **{"low": [-1, -1], "high": [1, 1], "cells": 9, "actions": [0, 1, 2]} | changes)


def runge_kutta(x, u):
    def slope(x):
        return np.array([x[1], -np.sin(x[0]) + u[0]])

    for _ in range(2):
        k1 = slope(x)
        k2 = slope(x + 0.01 * k1)
        k3 = slope(x + 0.01 * k2)
        x = x + 0.02 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 0.02 * k3))
    return x


def filled_in(x, u):
    slope, other = np.zeros(2), np.zeros_like(x)
    slope[0], other[1] = x[1], u[0]
    x += 0.1 * (slope + other)
    return x


def by_action(x, u):
    if u[0] == 1:
        return x / 2
    return x + [0.1, 0.2, 0.3][int(u[0])]


IDIOMS = [
    runge_kutta,
    filled_in,
    by_action,
    lambda x, u: A @ x + B @ u,
    lambda x, u: np.dot(np.linalg.inv(A), x) + B.dot(u),
    lambda x, u: x + PUSHES[u[0]],
    lambda x, u: np.array([[np.cos(x[0]), -np.sin(x[0])], [np.sin(x[0]), 0.5]]) @ x,
    lambda x, u: np.clip(np.array([x[0] + x[1], x[1] + u[0]], dtype=float), -1, 1),
    lambda x, u: np.clip([x[0], x[1] - u[0]], [-1, -0.5], 1),
    lambda x, u: np.where(np.array([x[1], x[0]]) > 0, x, np.minimum(x, 0.2)),
    lambda x, u: np.where(x > 0, np.sqrt(x), 0),
    lambda x, u: np.select([x > 0.5, x > 0], [x, 2 * x], 0),
    lambda x, u: x / (1 + np.linalg.norm(x)) + np.linalg.norm([x[0], u[0]], 1) / 9,
    lambda x, u: [sum(x) / 2, np.sum(x > 0) / 2],
    lambda x, u: [(x[0] > 0) + (x[1] > 0), (x[0] > 0).astype(int) * 0.5 - (u[0] != 1) * 0.5],
    lambda x, u: [x.max() * np.mean(x), abs(x[0]) % 0.3 + x[1] // 0.7 / 9],
    lambda x, u: np.concatenate([x[1:], u / 2]),
    lambda x, u: np.nan_to_num(x / (2 + u)),
    lambda x, u: (np.sign(x[0]) * np.arctan2(x[1], x[0]) / 4, 0.25),
]


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
@pytest.mark.parametrize("step", IDIOMS)
def test_a_step_gives_its_own_results_and_each_lies_in_its_cells_box(step):
    dynamics = square(step, noise=[0.03, 0])
    found, boxes = dynamics.successors(STATES), boxes_of(dynamics)
    for (number, state), action in itertools.product(enumerate(STATES), range(3)):
        real = np.array(step(state.copy(), np.array([action])), float)[:, None] + [[-0.03, 0.03], [0, 0]]
        assert found[number, action] == pytest.approx(real, abs=1e-12)
        cell = np.ravel_multi_index(((state + 1) * 4.5).astype(int), (9, 9))
        for ends, (first, count) in zip(real, boxes.spans[boxes.rows[cell] + action], strict=True):
            assert count == 0 or -1 <= ends[0] <= ends[1] <= 1
            assert count == 0 or first <= (ends[0] + 1) * 4.5 <= (ends[1] + 1) * 4.5 <= first + count


@pytest.mark.parametrize("keep_in", [lambda v: np.clip(v, -1, 1), lambda v: np.where(v > 1, 1, v)])
def test_a_state_on_the_edge_is_inside_and_one_beyond_it_is_not(keep_in):
    assert boxes_of(square(lambda x, u: keep_in(x + u))).spans[:, 1].min() > 0
    assert boxes_of(square(lambda x, u: keep_in(x + u), noise=1e-6)).spans[:, 1].min() == 0


@pytest.mark.parametrize(
    "reduced",
    [
        lambda a: (a + np.pi) % (2 * np.pi) - np.pi,
        lambda a: np.arctan2(np.sin(a), np.cos(a)),
        lambda a: np.where(a > np.pi, a - 2 * np.pi, a),
    ],
)
def test_the_seam_of_an_axis_that_wraps_costs_nothing(reduced):
    def spans(step):
        return boxes_of(Dynamics(step, [-np.pi], [np.pi], 12, [0.2, 0.9], wraps=True)).spans.tolist()

    assert spans(lambda x, u: reduced(x + u)) == spans(lambda x, u: x + u)
    assert spans(lambda x, u: x + u)[-2:] == [[11, 2], [0, 2]]


def test_an_axis_is_worked_out_only_over_those_that_it_depends_on():
    dynamics = square(lambda x, u: A @ x + B @ u, cells=[5, 7])
    assert len(boxes_of(dynamics).spans) == 3 * (5 * 7 + 7)


def test_a_cell_has_every_letter_of_its_states_and_no_needless_one():
    labels = {"right": lambda x: x[0] >= 0, "disc": lambda x: x @ x < 0.6, "always": lambda x: True}
    kind_of, kinds = kinds_of(square(lambda x, u: x, cells=4, labels=labels), list(labels))
    inside = np.linspace(0, 0.5, 9)[:-1]
    for cell, corner in enumerate(itertools.product([-1, -0.5, 0, 0.5], repeat=2)):
        points = np.array(list(itertools.product([*inside, 0.4999], repeat=2))) + corner
        met = {sum(bool(label(x)) << bit for bit, label in enumerate(labels.values())) for x in points}
        assert met == set(kinds[kind_of[cell]])


def branches(x, u):
    if x[0] > 0:
        return x
    return -x


def calls_math(x, u):
    return [math.cos(x[0]), x[1]]


def takes_a_root(x, u):
    return [x[0], np.sqrt(x[1])]


def takes_max(x, u):
    return [max(x[0], 0), x[1]]


def rounds(x, u):
    return np.array([x[0], x[1]], dtype=np.float32)


def looks_up(x, u):
    return np.searchsorted([0, 1], x)


@pytest.mark.parametrize(
    ("step", "advice"),
    [
        (branches, "np.where"),
        (calls_math, "np.cos"),
        (takes_a_root, r"NaN along x\[1\].*sqrt\(-"),
        (takes_max, "np.maximum"),
        (rounds, "noise="),
        (looks_up, "np.searchsorted takes only numbers"),
    ],
)
def test_an_error_names_the_line_and_what_to_write(step, advice):
    with pytest.raises(InputError, match=advice) as raised:
        square(step)
    assert f"line {step.__code__.co_firstlineno + 1} of {__file__}" in str(raised.value)


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"step": lambda x, u: [x[0]]}, "each of the 2 axes, and it returns 1"),
        ({"step": lambda x, u: None}, "returns None"),
        ({"step": lambda x, u: [x[0], np.nan]}, r"NaN along x\[1\]"),
        ({"step": lambda x, u, rng=np.random.default_rng(0): x + rng.random()}, "noise="),  # noqa: B008
        ({"step": lambda x, u: x * (type(x[0]) is np.float64)}, r"along x\[0\] on numbers"),
        ({"labels": {"a": lambda x: x[0]}}, "one truth"),
        ({"labels": {"a": lambda x: x > 0}}, "np.all"),
        ({"labels": {"a": lambda x: 0 < x[0] < 1}}, r"\(a < x\) & \(x < b\)"),
        ({"labels": {"a": lambda x: np.log(x[0]) > 0}}, "'a' meets NaN"),
        ({"labels": ["a"]}, "names with functions"),
        ({"labels": {"goal": lambda x: True}, "ends": "gaol"}, "Did you mean 'goal'"),
        ({"low": [-1, 1], "axes": ["x", "speed"]}, "Along speed"),
        ({"high": [1, np.inf]}, "finite"),
        ({"high": [1]}, "each axis"),
        ({"cells": [3, 0]}, r"cells\[1\]"),
        ({"noise": [0.1]}, "each of the 2 axes"),
        ({"noise": -1}, "at least 0"),
        ({"actions": []}, "actions must be"),
        ({"actions": [[0, 1], [0]]}, "equally long"),
    ],
)
def test_bad_input_is_refused(changes, problem):
    with pytest.raises(InputError, match=problem):
        square(**{"step": lambda x, u: x} | changes)


def test_nan_in_a_sliver_of_the_box_is_found_and_loose_intervals_only_lose_their_cells():
    with pytest.raises(InputError, match=r"NaN along x\[0\].*log\(-"):
        boxes_of(square(lambda x, u: [np.log(x[0] + 1 - 1e-6) / 99, x[1]]))
    counts = boxes_of(square(lambda x, u: [np.sqrt(x[0] * x[0] - x[0] + 0.26) / 2, 0])).spans[:27, 1]
    assert counts.min() == 0 and counts.max() > 0


def test_a_grid_past_the_limit_is_refused_before_any_tracing():
    with pytest.raises(LimitError, match=r"100000x100000 cells.* 480\.0 GB"):
        square(branches, cells=100_000)


def test_copies_and_stored_data_give_the_same_results():
    dynamics = square(
        by_action, labels={"a": lambda x: np.minimum(x[0], np.inf) > 0}, ends="a", axes=["p", "q"]
    )
    stored = json.loads(json.dumps(dynamics.to_dict(), allow_nan=False))
    for twin in (pickle.loads(pickle.dumps(dynamics)), copy.deepcopy(dynamics), Dynamics.from_dict(stored)):
        assert twin.to_dict() == stored and (twin.successors(STATES) == dynamics.successors(STATES)).all()
        assert (twin.holds("a", STATES) == (STATES[:, 0] > 0)).all()
    with pytest.raises(InputError, match="need a new Dynamics"):
        dynamics.replace(actions=[0.5])
    for damage in ({"version": 3}, {"step": [99, 0]}, {"operations": [["nothing"]]}):
        with pytest.raises(InputError, match="dynamics"):
            Dynamics.from_dict(stored | damage)


def test_the_fingerprint_changes_with_every_result_and_with_nothing_else():
    gain = 0.5

    def made(**changes):
        return square(lambda x, u: gain * x, **{"labels": {"a": lambda x: x[0] > 0}} | changes)

    first = made()
    assert made(axes=["p", "q"]).fingerprint == first.replace().fingerprint == first.fingerprint
    others = [made(wraps=True), made(high=[1, 2]), first.replace(labels={"a": lambda x: x[0] >= 0})]
    others += [
        first.replace(**change) for change in ({"cells": 8}, {"noise": 0.1}, {"actions": [1]}, {"ends": "a"})
    ]
    gain = np.nextafter(0.5, 1)
    assert len({each.fingerprint for each in (first, made(), *others)}) == 9


def test_numpy_is_left_as_it_was_even_after_an_error():
    before = dict(vars(np))
    square(filled_in)
    with pytest.raises(InputError):
        square(branches)
    assert all(vars(np)[name] is value for name, value in before.items())
