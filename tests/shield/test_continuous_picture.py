"""The figure of the steps to go."""

import numpy as np
import pytest

from rhltl_gym import ContinuousShield, Dynamics, InputError


def belt():
    """Each step goes 2.5 cells along x, at worst 2. The dock is the last two cells, if the gate is high."""
    return Dynamics(
        lambda x, u: [
            np.clip(x[0] + 2.5 * u[0], 0, 10),
            np.clip(x[1], 0.5, 0.5),
            np.clip(4 * x[2] - 3, 0.5, 3.5),
        ],
        low=[0, 0, 0],
        high=[10, 1, 4],
        cells=[10, 1, 4],
        actions=[-1, 1],
        labels={"dock": lambda x: (x[0] >= 8) & (x[2] >= 2)},
        axes=["x", "y", "gate"],
    )


def painted(figure):
    return figure.axes[0].images[0].get_array().filled(np.inf)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("formula", ["F dock", "GF dock"])
def test_each_cell_shows_the_steps_from_a_start_there(formula):
    shield = ContinuousShield(belt(), formula, max_gap=9)
    figure = shield.draw(axes=["x", "gate"])
    steps = [5, 5, 4, 4, 3, 3, 2, 2, 1, 1]  # the visit is the step after the dock
    assert painted(figure).tolist() == [[np.inf] * 10] * 2 + [steps] * 2
    assert (painted(figure) == painted(shield.draw(axes=[2, 0])).T).all()
    assert legend(figure) == ["dock", "lost: no visit is sure within 9 steps"]
    figure.canvas.draw()


def test_other_axes_are_held_at_the_start_or_where_asked():
    shield = ContinuousShield(belt(), "F dock", max_gap=9)
    shield.reset([1, 0.5, 3.5])
    assert "gate = 3.5" in shield.draw().axes[0].get_title()
    assert np.isfinite(painted(shield.draw(at={"gate": 4}))).all()
    assert np.isinf(painted(shield.draw(at={"gate": 0.5}))).all()
    assert np.isinf(painted(shield.draw([[1, 0.5, 0.5]]))).all()


def test_the_steps_may_be_from_another_state_of_the_automaton():
    shield = ContinuousShield(belt(), "F dock", max_gap=9)
    (done,) = shield.tables.automaton.accepting
    assert (painted(shield.draw(axes=["x", "gate"], automaton_state=done)) == 1).all()


def test_a_run_is_not_drawn_across_a_seam():
    labels = {"top": lambda x: x[1] > 0.5}
    ring = Dynamics(lambda x, u: [x[0] + 1, 0.75], [0, 0], [8, 1], 8, [0], wraps=[True, False], labels=labels)
    figure = ContinuousShield(ring, "GF top").draw([[6.5, 0.1], [7.5, 0.75], [8.5, 0.75]])
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), [6.5, 7.5, np.nan, 0.5])


def test_a_world_with_one_axis_gets_a_curve():
    labels = {"dock": lambda x: x[0] >= 4}
    line = Dynamics(lambda x, u: np.clip(x + 1.5, 0, 5), [0], [5], 5, [0], labels=labels)
    figure = ContinuousShield(line, "F dock", max_gap=4).draw([[2.0], [3.5]])
    np.testing.assert_array_equal(figure.axes[0].patches[1].get_data().values, [np.nan, 4, 3, 2, 1])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"axes": ["x", "z"]}, "'x', 'y', 'gate', not 'z'"),
        ({"axes": ["x", 0]}, "2 different ones"),
        ({"axes": "xy"}, "2 different ones"),
        ({"at": {"x": 1}}, "x is drawn"),
        ({"at": {"gate": 5}}, "gate must be a finite number from 0.0 to 4.0"),
        ({"at": [1]}, "axes with their values"),
        ({"run": [[1, 2]]}, "each of 3 finite numbers"),
        ({"automaton_state": 2}, "from 0 to 1"),
    ],
)
def test_what_cannot_be_drawn_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        ContinuousShield(belt(), "F dock", max_gap=9).draw(**keywords)
