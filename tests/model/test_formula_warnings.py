import re
import warnings

import pytest
import spot

from rhltl_gym import Automaton, Task, TaskWarning, TransitionSystem, explain_infeasible
from rhltl_gym.logic.syntax.parser import parse_formula
from rhltl_gym.task.sources.catalogue import ENV_IDS, FOLDER

LABELS = ["a", "b", "c", "key", "pit", "door"]


def warned(action, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action(*arguments)
    return [str(warning.message) for warning in caught if warning.category is TaskWarning]


def warnings_of(text):
    return warned(parse_formula, text, LABELS)


@pytest.mark.parametrize(
    ("text", "label", "meant"),
    [
        ("G !key & !pit", "pit", "G !key & G !pit"),
        ("GF key\n!pit", "pit", "GF key & G !pit"),
        ("never key and not pit", "pit", "G !key & G !pit"),
        ("& G ! key ! pit", "pit", "G !key & G !pit"),
        ("key -> F door", "key", "G(key -> F door)"),
        ("!pit & !door U key", "pit", "G !pit & (!door U key)"),
        ("!pit", "pit", "G !pit"),
    ],
)
def test_a_label_of_the_first_step_only_gets_a_formula_that_mends_it(text, label, meant):
    (message,) = warnings_of(text)
    assert message.startswith("first-step-only: ")
    assert f"constrains {label!r} at the first step only" in message
    mended = re.search("For every step write (.*), and for", message)[1]
    assert spot.are_equivalent(mended, meant)
    assert warnings_of(mended) == warnings_of(text.replace(label, f"X[0] {label}")) == []


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("(¬pit ∪ key) & G(a ∪ b)", "∪ was read as or.*U for until"),
        ("F key ^ G !pit", r"\^ was read as exclusive or.*& for and"),
        ("GF(a V b)", r"V was read as release.*\| for or"),
        ("G(a --> b)", "--> was read as implication.*leads-to"),
        ("G(door -> ♦ key)", "♦ was read as eventually.*once"),
        ("F[5] key", r"step 5 alone. Write F\[0:5\]"),
    ],
)
def test_a_symbol_with_two_meanings_is_named_once(text, said):
    (message,) = warnings_of(text)
    assert re.match(f"ambiguous-symbol: .*{said}", message)


@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("[]<>a || []<>b && []!pit", "(GF a | GF b) & G !pit"),
        ("[]!pit && []<>a || []<>b", "G !pit & (GF a | GF b)"),
        (r"<>a \/ <>b /\ <>c /\ <>key", "(F a | F b) & F c & F key"),
        ("<>a -> <>b && []!pit", "(F a -> F b) & G !pit"),
        ("a U b U c", "(a U b) U c"),
        ("[] a U b", "G(a U b)"),
        ("G key -> F door", "G(key -> F door)"),
        ("F a <-> F b -> F c", "(F a <-> F b) -> F c"),
    ],
)
def test_a_grouping_on_which_tools_differ_gets_both_readings(text, other):
    (message,) = warnings_of(text)
    read, offered = re.match("ambiguous-grouping: .*? read as (.*), but .*, or as (.*)", message).groups()
    assert spot.are_equivalent(read, text)
    assert spot.are_equivalent(offered, other)
    assert warnings_of(read) == warnings_of(offered) == []


@pytest.mark.parametrize(
    "text",
    [
        "!door U key",
        "!door U key & G !pit",
        "G(a -> X !a U b)",
        "GF a | GF b & G !pit",
        "([]<>a || []<>b) && []!pit",
        "[](a -> <>b && <>c)",
        "GF a -> GF b",
        "!pit & F pit",
        "F[0:200] key & X[3] a",
        "F a xor F b",
        "true",
        'F "∪" # ^',
    ],
)
def test_ordinary_formulas_are_quiet(text):
    assert warned(parse_formula, text, [*LABELS, "∪"]) == []


@pytest.mark.parametrize("name", ENV_IDS)
def test_the_built_in_task_files_are_quiet(name):
    assert warned(Task.from_file, FOLDER / f"{name}.toml") == []


def test_a_warning_comes_each_time_that_text_becomes_a_task_and_at_no_other(tmp_path):
    system, text = TransitionSystem.from_ascii("P@K", {"P": "pit", "K": "key"}), "GF key & !pit"
    file = tmp_path / "task.toml"
    file.write_text(f'formula = "{text}"\nmap = "P@K"\n[legend]\nP = "pit"\nK = "key"\n')
    made = [warned(Task, system, text), warned(Task, system, text), warned(Task.from_file, file)]
    assert list(map(len, made)) == [1, 1, 1]
    with pytest.warns(TaskWarning) as caught:
        stored = Task(system, text).to_dict()
        hopeless = Automaton.from_formula("pit & G !pit & key & F key")
    assert [warning.filename for warning in caught] == [__file__]
    assert warned(Task.from_dict, stored) == warned(explain_infeasible, system, hopeless) == []
