"""The figure of a plan's tube and a loop's gates."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from rhltl_gym import ContinuousShield, Dynamics, InputError, ResetNeededError
from rhltl_gym.drawing.slices import Slice
from rhltl_gym.drawing.tubes import Boxes, draw_tubes


def room(count, **keywords):
    labels = {"dock": lambda x: x[0] > 8}
    pushes = gym.spaces.Box(-1, 1, (count,))
    return Dynamics(
        lambda x, u: x + u, [0] * count, [12] * count, actions=pushes, noise=0.05, labels=labels, **keywords
    )


def extents(collection):
    """Return the lowest and the highest corner of each box."""
    return np.array([path.get_extents().get_points() for path in collection.get_paths()])


def legend(figure):
    return [text.get_text().partition(",")[0] for text in figure.legends[0].get_texts()]


def test_the_picture_has_the_plan_the_loop_the_labels_and_a_run_that_stays_in_the_tube():
    shield = ContinuousShield(room(3, axes=["x", "y", "z"]), "GF dock", max_gap=40)
    shield.reset([2, 5, 7])
    first, loop, run = copy.deepcopy(shield), shield.loop, [shield.state]
    for _ in range(3):
        action = shield.fallback_action()
        shield.step(action, shield.state + action + 0.049)
        run.append(shield.state)

    figure = first.draw(run, axes=["z", "x"])
    figure.canvas.draw()
    (panel,) = figure.axes
    gates, tube = map(extents, panel.collections[:2])
    places = np.array(run)[:, [2, 0]]
    assert len(tube) == len(first.plan.states) and (tube[1:4, 1] - tube[1:4, 0] < 1).all()
    assert ((tube[:4, 0] <= places) & (places <= tube[:4, 1])).all()
    np.testing.assert_allclose(gates[:, 1], (loop.states + loop.radii)[:, [2, 0]])
    assert legend(figure) == ["loop", "plan", "run", "start", "dock"]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("z", "x") and "labels at y = 5" in panel.get_title()
    assert "labels at y = 1" in first.draw(axes=[0, 2], at={"y": 1}).axes[0].get_title()


def test_with_one_axis_the_steps_go_up_and_a_task_that_ends_has_no_loop():
    shield = ContinuousShield(room(1, ends="dock"), "F dock", max_gap=40)
    shield.reset([2])
    figure = shield.draw()
    tube = extents(figure.axes[0].collections[0])
    np.testing.assert_allclose(tube[:, :, 1].mean(axis=1), range(len(shield.plan.states)))
    assert tube[-1, 0, 0] > 8 and figure.axes[0].get_ylim()[1] >= tube[-1, 1, 1]
    assert legend(figure) == ["plan", "dock"]


def test_a_box_over_a_seam_shows_at_both_ends():
    view = Slice.of(room(2, wraps=[True, False]), None, None, None, None)
    tube = Boxes(np.array([[11.0, 3], [12.25, 3]]), np.full((2, 2), 0.5))
    (panel,) = draw_tubes(view, "", [], tube, None).axes
    spans = extents(panel.collections[0])[:, :, 0].tolist()
    assert [-0.25, 0.75] in spans and [11.75, 12.75] in spans and panel.get_xlim() == (0, 12)
    np.testing.assert_array_equal(panel.lines[0].get_xdata(), [11, np.nan, 0.25])


def test_there_is_no_picture_with_no_plan():
    shield = ContinuousShield(room(1), "GF dock", mode="off")
    with pytest.raises(ResetNeededError):
        shield.draw()
    shield.reset([2])
    with pytest.raises(InputError, match='Use shield="deadline"'):
        shield.draw()
