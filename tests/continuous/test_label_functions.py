"""A label's own function judges its trace, before the first episode and at each real state."""

import copy
import functools
import pickle
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import ContinuousShield, Dynamics, InputError, ModelMismatchError, TaskWarning, shield_env


def plane(label):
    moves = [[0.5, 0], [-0.5, 0], [0, 0]]
    return Dynamics(lambda x, u: x + u, [0, 0], [10, 10], 50, moves, labels={"pit": label})


def misread(right, wrong):
    """A label that is traced as `wrong`, as if the tracer had a fault."""
    return lambda x: (wrong if type(x) is not np.ndarray else right)(x)


def near(x, centre, radius):
    return np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (lambda x: False, lambda x: near(x, (3.3, 7.1), 0.003)),
        (lambda x: near(x, (3.3, 7.1), 0.0105), lambda x: near(x, (3.3, 7.1), 0.01)),
        (lambda x: x[0] > 5.001, lambda x: x[0] > 5),
        (  # the lens in which two discs overlap
            lambda x: near(x, (3, 3), 1) & near(x, (4.8, 3), 1),
            lambda x: (near(x, (3, 3), 1) | near(x, (4.8, 3), 1)) > 1,
        ),
        (  # a small square
            lambda x: (abs(x[0] - 2) < 0.02) & (abs(x[1] - 8) < 0.02),
            lambda x: ((abs(x[0] - 2) < 0.02) | (abs(x[1] - 8) < 0.02)) > 1,
        ),
    ],
)
def test_a_trace_that_is_wrong_in_a_small_region_is_refused(right, wrong):
    with pytest.raises(InputError, match="the label 'pit' is (True|False) on numbers"):
        plane(misread(right, wrong))


@pytest.mark.parametrize("keywords", [{}, {"mode": "off"}, {"on_mismatch": "recover"}])
def test_a_region_that_the_trace_knows_nothing_of_is_found_on_the_step_into_it(keywords):
    label = misread(lambda x: near(x, (2.0, 1.0), 1e-4) | (x[0] > 9), lambda x: x[0] > 9)
    shield = ContinuousShield(plane(label), "G !pit", **keywords)
    shield.reset([1.0, 1.0])
    shield.step(0, [1.5, 1.0])
    before = shield.info(), shield.state.tolist()
    with pytest.raises(ModelMismatchError, match=r"x=\[2, 1\], the label 'pit' is True") as raised:
        shield.step(0, [2.0, 1.0])
    assert raised.value.label == "pit" and (shield.info(), shield.state.tolist()) == before


def test_a_label_that_has_moved_is_found_at_the_reset_and_the_advice_works():
    pit = types.SimpleNamespace(place=7.0)
    shield = ContinuousShield(plane(lambda x: abs(x[0] - pit.place) < 0.6), "G !pit")
    shield.reset([1.0, 1.0])
    pit.place = 6.9
    with pytest.raises(ModelMismatchError, match="'pit'.*a coordinate which step returns unchanged"):
        shield.reset([1.0, 1.0])

    shield = ContinuousShield(plane(lambda x: abs(x[0] - x[1]) < 0.6), "G !pit")
    for place in (4.0, 6.9):
        shield.reset(state := np.array([1.0, place]))
        for _ in range(30):
            action = shield.resolve(0)
            shield.step(action, state := state + shield.dynamics.actions[action])
        assert 0.6 <= place - state[0] < 1.5


@pytest.mark.parametrize("traced", [lambda x: x[0] > 2, lambda x: x[0] >= x[0].between(1.9, 2.1)])
def test_on_its_very_edge_and_where_the_trace_is_undecided_the_function_is_right(traced):
    label = misread(lambda x: x[0] >= 2, traced)
    shield = ContinuousShield(plane(label), "F pit")
    shield.reset([1.5, 1.0])
    shield.step(0, [2.0, 1.0])
    assert shield.letter == {"pit"}


def test_a_label_may_return_its_truth_in_a_list_and_may_change_its_argument():
    def label(x):
        x -= 5
        return [x[0] > 3]

    shield = ContinuousShield(plane(label), "F pit")
    shield.reset([8.0, 1.0])
    assert not shield.letter
    shield.step(0, [8.5, 1.0])
    assert shield.letter == {"pit"} and shield.state.tolist() == [8.5, 1.0]


def test_a_label_that_raises_is_named_unless_the_state_is_at_fault():
    sensor = types.SimpleNamespace(edge=9)
    shield = ContinuousShield(plane(lambda x: x[0] > sensor.edge), "G !pit")
    shield.reset([1.0, 1.0])
    del sensor.edge
    with pytest.raises(InputError, match="'pit' raised AttributeError"):
        shield.step(0, [1.5, 1.0])
    with pytest.raises(ModelMismatchError, match="more than the noise"):
        shield.step(0, [4.0, 1.0])


def test_a_restored_pickle_says_what_it_cannot_check_until_it_has_the_functions_again():
    edge = [9.0]

    def label(x):
        return x[0] > edge[0]

    shield = ContinuousShield(plane(label), "G !pit")
    with pytest.warns(TaskWarning, match="unchecked-labels: .*'pit'.*replace"):
        restored = pickle.loads(pickle.dumps(shield))
    with warnings.catch_warnings(action="error"):
        checked = [
            copy.deepcopy(shield),
            ContinuousShield(restored.dynamics.replace(labels={"pit": label}), "G !pit"),
        ]
        pickle.loads(pickle.dumps(shield_env(gym.make("Pendulum-v1"), "F upright", shield="off")))
    edge[0] = 8.0
    for each in checked:
        with pytest.raises(ModelMismatchError, match="'pit'"):
            each.reset([1.0, 1.0])


class Pit:
    place = 9.0

    def holds(self, x):
        return x[0] > self.place


@pytest.mark.parametrize(
    "label_of",
    [
        lambda pit: pit.holds,
        lambda pit: lambda x: x[0] > pit.place,
        lambda pit: functools.partial(Pit.holds, pit),
        lambda pit: (lambda holds: lambda x: holds(x))(pit.holds),
    ],
)
def test_a_deep_copy_says_that_its_label_still_reads_the_original(label_of):
    shield = ContinuousShield(plane(label_of(pit := Pit())), "G !pit")
    with pytest.warns(TaskWarning, match="unchecked-labels: .*'pit' reads an object that is being copied"):
        copy.deepcopy([pit, shield])
    with warnings.catch_warnings(action="error"):
        copy.deepcopy([Pit(), shield])


def test_a_label_is_asked_about_the_state_as_it_is_wrapped():
    asked = []

    def label(x):
        asked.append(x)
        return x[0] > 1

    ring = Dynamics(lambda x, u: x + u, [-np.pi], [np.pi], 8, [0], wraps=True, labels={"far": label})
    shield = ContinuousShield(ring, "GF far", mode="off")
    for angle in (0.5, np.pi, -np.pi, np.nextafter(-np.pi, -4), 7.0, -20.0):
        shield.reset([angle])
        assert asked[-1].tolist() == ring.wrapped(np.array([angle])).tolist()


def test_a_label_may_divide_by_zero_in_a_branch_that_it_discards():
    shield = ContinuousShield(plane(lambda x: np.where(x[0] > 1, 1 / x[0], 0) > 0.9), "G !pit")
    with np.errstate(all="raise"):
        shield.reset([0.0, 1.0])
    assert not shield.violated
