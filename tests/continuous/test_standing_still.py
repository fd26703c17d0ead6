"""Results that are exact are not widened, and no state is worse off than its cell."""

import itertools

import numpy as np
import pytest

from rhltl_gym import ContinuousShield, Dynamics, ModelMismatchError
from rhltl_gym.shield.cells.bounds import bounds_of
from rhltl_gym.shield.cells.grid import cell_ends, grid_of
from rhltl_gym.shield.cells.moves import boxes_of

WALL = {"wall": lambda x: x[0] > 9.5}
STOPS = {
    "clip": lambda v: np.clip(v, 0, 2),
    "maximum": lambda v: np.minimum(np.maximum(v, 0), 2),
    "where": lambda v: np.where(v < 0, 0, np.where(v > 2, 2, v)),
    "a truth as a factor": lambda v: np.minimum(v * (v > 0), 2),
    "with drag": lambda v: 0.98 * np.clip(v, 0, 2),
}


def drive(shield, step, state, policy, steps):
    shield.reset(state)
    for _ in range(steps):
        action = shield.resolve(policy())
        state = np.array(step(np.array(state, float), shield.dynamics.actions[action]), float)
        shield.step(action, state)
        assert not shield.violated
        yield state


@pytest.mark.parametrize(
    "step",
    [
        lambda x, u: x,
        lambda x, u: x + 0.3 * u,
        lambda x, u: x * np.exp(0.1 * u) + np.sin(u) / 3,
        lambda x, u: x * np.cos(u) + np.tanh(u) * np.hypot(x, 1),
        lambda x, u: (x + u) % 10,
    ],
)
@pytest.mark.parametrize("cells", [7, 1000])
def test_an_action_that_changes_nothing_is_safe_in_every_clear_cell(step, cells):
    shield = ContinuousShield(Dynamics(step, [0], [9.9], cells, [0, 1], labels=WALL), "G !wall")
    lows, highs = cell_ends(grid_of(shield.dynamics)[0])
    for place in (*lows[highs <= 9.5][::50], *highs[highs <= 9.5][::-50]):
        assert shield.begins([place]) and shield.action_masks()[0]


@pytest.mark.parametrize("turned", [lambda a: a, lambda a: (a + np.pi) % (2 * np.pi) - np.pi])
def test_a_heading_may_stand_still(turned):
    labels = {"back": lambda x: abs(x[0]) > 2}
    dynamics = Dynamics(
        lambda x, u: turned(x + u), [-np.pi], [np.pi], 16, [0, 0.5], wraps=True, labels=labels
    )
    for start in cell_ends(grid_of(dynamics)[0])[0][3:13]:
        run = drive(ContinuousShield(dynamics, "G !back"), lambda x, u: turned(x + u), [start], lambda: 1, 9)
        assert max(abs(state[0]) for state in run) <= 2


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("least_speed", [0, -0.37])
def test_a_car_that_only_wants_to_speed_up_parks_near_the_wall(stop, least_speed):
    def step(x, u):
        return [x[0] + 0.2 * x[1], STOPS[stop](x[1] + 0.2 * u[0])]

    dynamics = Dynamics(step, [0, least_speed], [10, 2], [100, 30], [-3, 0, 1], labels=WALL)
    shield = ContinuousShield(dynamics, "G !wall")
    places = [state[0] for state in drive(shield, step, [1.0, 0.0], lambda: 2, 100)]
    assert 9 < max(places) <= 9.5 and 0 in bounds_of(dynamics)[1]
    assert shield.tables.steps_to_go().shape[1:] == (100, 30)


@pytest.mark.parametrize("lead", ["brakes", "random"])
def test_a_follower_that_only_speeds_up_ends_close_behind_a_leader_that_halts(lead):
    def step(x, u):
        gap, own, leader = x
        gap = np.minimum(gap + 0.5 * (leader - own), 60)
        return [gap, np.clip(own + 0.5 * u[0], 0, 12), np.clip(leader, 1.5, 10.5)]

    labels = {"crash": lambda x: x[0] < 2}
    dynamics = Dynamics(
        step, [0, 0, 0], [60, 12, 12], [120, 24, 8], [-5, 0, 2], noise=[0, 0, 1.5], labels=labels
    )
    shield, rng, state = ContinuousShield(dynamics, "G !crash"), np.random.default_rng(0), [40.0, 8.0, 8.0]
    shield.reset(state)
    for now in range(300):
        action = shield.resolve(2)
        state = step(state, dynamics.actions[action])
        state[2] += -1.5 if lead == "brakes" or now > 200 else rng.choice([-1.5, 1.5])
        shield.step(action, state)
        assert state[0] >= 2 and not shield.violated
    assert state[0] < 2 + 8 and state[2] == 0


def test_an_env_that_rounds_its_way_out_of_a_safe_cell_is_followed_until_that_matters():
    def parked(edge):
        labels = {"pit": lambda x: x[0] < edge}
        shield = ContinuousShield(Dynamics(lambda x, u: x + u, [0], [10], 10, [0], labels=labels), "G !pit")
        shield.reset([3.0])
        return shield

    shield = parked(2.5)
    shield.step(0, [3 - 1e-15])
    assert shield.action_masks().all() and not shield.violated
    with pytest.raises(ModelMismatchError, match="more than the noise"):
        shield.step(0, [3 - 1e-6])
    with pytest.raises(ModelMismatchError, match="'pit'.*rounding"):
        parked(3).step(0, [3 - 1e-15])


def test_the_top_of_an_axis_that_wraps_is_its_bottom():
    labels = {"late": lambda x: x[0] > 20}
    clock = Dynamics(lambda x, u: x + u, [0], [24], 96, [1, 3], wraps=True, labels=labels)
    shield = ContinuousShield(clock, "GF late")
    for hour in (0, 24, -24, 48, -1e-300):
        shield.reset([hour])
        assert shield.state.tolist() == [0] and not shield.letter and not clock.holds("late", [[hour]])[0]
    shield.reset([21])
    shield.step(1, [24])
    assert not shield.letter


STEPS = [
    lambda x, u: [(x[0] + 1.3 * u[0]) % 4 - 2, np.fmod(x[1] - u[0], 1.5)],
    lambda x, u: [np.clip(x[0] + 0.3 * x[1], -1.7, 2), np.clip(x[1] + 0.5 * u[0], 0, 2)],
    lambda x, u: [x[0] + u[0] * np.cos(x[1]) / 4, x[1] + u[0] * np.sin(x[0])],
    lambda x, u: [0.5 * x[0] + 0.1 * x[1] ** 3, np.arctan2(x[0] - 1, x[1] * u[0]) / 2],
    lambda x, u: [np.floor(x[0] * u[0]) / 2, np.where(abs(x[1]) < 0.3, 0, x[1] - x[1] // 0.7 / 9)],
]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("keywords", [{}, {"wraps": [True, False]}, {"wraps": True, "noise": [0.01, 0]}])
def test_a_state_leads_only_to_cells_that_its_cell_leads_to_and_to_that_of_its_real_step(step, keywords):
    dynamics = Dynamics(step, [-2, -2], [2, 2], [8, 5], [-1, 0, 1], **keywords)
    shield = ContinuousShield(dynamics, "true", mode="safety")
    grid, rng = shield.tables.game.grid, np.random.default_rng(0)
    boxes, ends = boxes_of(dynamics, grid=grid), [np.transpose(cell_ends(axis)) for axis in grid]

    def cells(moves, place, action):
        spans = moves.spans[moves.rows[place] + action]
        return [
            {each % size for each in range(first, first + count)}
            for (first, count), size in zip(spans, moves.shape, strict=True)
        ]

    for cell, sides in enumerate(itertools.product(*ends)):
        for state in itertools.product(
            *({low, high, min(rng.uniform(low, high), high)} for low, high in sides)
        ):
            ways = (shield._run if shield.begins(state) else shield._spare).ways
            for action in range(3):
                real = np.array(step(np.array(state), dynamics.actions[action]))
                real = np.where(dynamics.wraps & (abs(real) > 1.999999), (real + 2) % 4 - 2, real)
                for axis, (own, whole) in enumerate(
                    zip(cells(ways, 0, action), cells(boxes, cell, action), strict=True)
                ):
                    assert not whole or (own and own <= whole), (state, action, axis)
                    found = np.searchsorted(ends[axis][:, 0], real[axis], "right") - 1
                    assert not own or found in own or dynamics.wraps[axis], (state, action, axis)
