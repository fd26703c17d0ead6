"""What the error for coarse cells advises, tested by following it."""

import json
import re

import numpy as np
import pytest

from rhltl_gym import CoarseCellsError, ContinuousShield, Dynamics, LimitError


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr("rhltl_gym.shield.cells.real_runs._DEEPEST", 40)


def refusal(dynamics, formula, start, **keywords):
    with pytest.raises(CoarseCellsError) as raised:
        ContinuousShield(dynamics, formula, **keywords).reset(start)
    return str(raised.value), json.loads(re.findall(r"cells=(\[.*?\])", str(raised.value))[-1])


def balance(x, u):
    return [x[0] + 0.05 * x[1], x[1] + 0.05 * (8 * np.sin(x[0]) + u[0])]


POLE = Dynamics(balance, [-0.42, -2], [0.42, 2], 4, [-8, 8], labels={"down": lambda x: abs(x[0]) > 0.4})


def line(cells, radius, noise=0.0):
    labels = {"dock": lambda x: abs(x[0] - 7) < radius}
    return Dynamics(lambda x, u: x + u, [0], [10], cells, [-1, 0.1, 1], noise=noise, labels=labels)


@pytest.mark.parametrize(
    ("dynamics", "formula", "start", "keywords"),
    [
        (POLE, "G !down", [0.02, 0], {}),
        (line(4, 1), "GF dock", [5.0], {}),
        (line(4, 1), "F dock", [1.0], {"max_gap": 7}),
        (line(40, 0.08), "F dock", [5.0], {}),
    ],
)
def test_the_cells_that_it_names_serve_the_start(dynamics, formula, start, keywords):
    text, cells = refusal(dynamics, formula, start, **keywords)
    assert "was tried and serves" in text
    assert ContinuousShield(dynamics.replace(cells=cells), formula, **keywords).begins(start)


def test_a_task_of_safety_is_spoken_of_as_one():
    text, cells = refusal(POLE, "G !down", [0.02, 0])
    assert "stays safe" in text and not re.search("visit|count on|progress", text)
    shield = ContinuousShield(POLE.replace(cells=cells), "G !down")
    reasons = {str(shield.why(1)) for speed in np.arange(0, 1, 0.1) if shield.begins([0.2, speed])}
    assert reasons == {"None", "it may lead to a cell from where no policy is sure to stay safe"}


def test_it_says_when_more_cells_did_not_help():
    text, cells = refusal(dynamics := line(20, 0.3, noise=0.4), "F dock", [5.0])
    assert "unlikely to help" in text and "noise is too large" in text
    assert not ContinuousShield(dynamics.replace(cells=cells), "F dock").begins([5.0])


@pytest.mark.parametrize(("pairs", "is_past"), [(2, False), (3, True)])
def test_it_says_whether_its_estimate_is_past_the_limit(pairs, is_past):
    def step(x, u):
        return np.concatenate([balance(pair, u) for pair in x.reshape(-1, 2)])

    low, high = np.tile([[-0.42, -4], [0.42, 4]], pairs) * np.tile([2, 0.5], pairs)
    dynamics = Dynamics(step, low, high, 3, [-8, 8], labels={"down": lambda x: abs(x[0]) > 0.4})
    text, cells = refusal(dynamics, "G !down", np.zeros(2 * pairs))
    assert ("no grid within the limit would do" in text, "is within the limit" in text) == (
        is_past,
        not is_past,
    )
    if is_past:
        with pytest.raises(LimitError):
            dynamics.replace(cells=cells)
    else:
        assert dynamics.replace(cells=cells).num_cells > 1e6


def ring(wrapped, wraps):
    labels = {"a": lambda x: abs(x[0] - 1.5) < 0.5, "b": lambda x: abs(x[0] - 8.5) < 0.5}
    labels["pit"] = lambda x: abs(x[0] - 5) < 1
    return Dynamics(lambda x, u: wrapped(x + u), [0], [10], 400, [-0.3, 0.3], wraps=wraps, labels=labels)


def test_it_names_the_jump_of_a_ring():
    formula = "GF a & GF b & G !pit"
    for jumping in (ring(lambda y: y % 10, False), ring(lambda y: y - 10 * np.floor(y / 10), True)):
        assert "jumps along x[0], at line" in refusal(jumping, formula, [1.2])[0]
    for wrapped in (lambda y: y % 10, lambda y: np.fmod(y + 10, 10)):
        assert ContinuousShield(ring(wrapped, True), formula).begins([1.2])


def test_it_says_that_noise_keeps_a_state_from_resting():
    labels = {"wall": lambda x: x[0] > 9}
    creeping = Dynamics(lambda x, u: x + u, [0], [10], 40, [0, 1], noise=1e-6, labels=labels)
    assert "must come to rest along x[0]" in refusal(creeping, "G !wall", [5.0])[0]
    assert ContinuousShield(creeping.replace(noise=0), "G !wall").begins([5.0])
    assert ContinuousShield(creeping.replace(actions=[-1, 0, 1]), "G !wall").begins([5.0])
