import pickle

import pytest

from rhltl_gym import Automaton, InputError, Task, TransitionSystem
from rhltl_gym.base.errors import UnknownLabelError


@pytest.mark.parametrize(
    ("formula", "name"), [("F dokc", "dokc"), ("F a.dock", "a.dock"), ("F doc$k", "doc$k"), (None, "pier")]
)
def test_an_unknown_label_carries_its_name_and_its_parts_through_a_pickle(formula, name):
    system = TransitionSystem.from_ascii("@D", {"D": "dock"})
    with pytest.raises(UnknownLabelError) as raised:
        Task(system, formula or Automaton.from_formula("F pier"))
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.name, str(error), str(error.reworded())) == (name, str(raised.value), str(raised.value))
    bare = error.reworded(place="", known="", declare="", excerpt="")
    assert str(bare).startswith(f"{name!r} is not a label.") and "The labels are" not in str(bare)


@pytest.mark.parametrize(
    ("keywords", "subject"),
    [
        ({"start": (5, 5)}, ("start", None)),
        ({"neighbours": 5}, ("neighbours", None)),
        ({"regions": {"dock": [(0, 1)], "pit": [(7, 7)]}}, ("regions", "pit")),
        ({"regions": {"pit": "there"}}, ("regions", "pit")),
    ],
)
def test_a_refusal_says_which_argument_is_at_fault(keywords, subject):
    with pytest.raises(InputError) as raised:
        TransitionSystem.from_ascii("..", **{"start": (0, 0)} | keywords)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.keyword, error.entry) == subject
