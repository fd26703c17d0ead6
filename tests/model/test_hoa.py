import itertools
import random

import pytest
import spot

from rhltl_gym import Automaton, FormulaError, Shield, Task, TransitionSystem
from rhltl_gym.logic.translators import spot_worker

NAMES = ["a", "room 2", 'say "hi"', "back\\slash", "/* c", "--BODY--", "café"]
DECOYS = ["/* Start: 0 */", "/* /* off */ Start: 1 */", "/* --BODY-- */", '/* " */', "/* --END-- */"]
OWN_HEADERS = ["old-Start: 1", 'name: "Start: 0 --BODY-- /*"', 'tool: "x" "--ABORT--"', "note: t 3 x"]


def letters(names):
    """In the order of HOA's implicit labels, in which the first name is the lowest bit."""
    return [{name for bit, name in enumerate(names) if n >> bit & 1} for n in range(2 ** len(names))]


def random_hoa(draw):
    """A text, and the starts, accepting states, names and successors that it was written from."""
    size, names = draw.randint(1, 5), draw.sample(NAMES, draw.randint(0, 3))
    starts = draw.choices(range(size), k=draw.randint(1, 4))
    accepting = {state for state in range(size) if draw.random() < 0.5}
    alphabet, aliases, moves = letters(names), [], {}

    def guard(chosen):
        terms = [[f"{'!' * (n not in letter)}{i}" for i, n in enumerate(names)] or ["t"] for letter in chosen]
        text = draw.choice(["{}", "({})", "!(!({}))"]).format(" | ".join(map("&".join, terms)))
        if draw.random() < 0.3:
            aliases.append(f"Alias: @g{len(aliases)} {text}")
            return f"[@g{len(aliases) - 1}]"
        return f"[{text}]"

    def some_letters():
        return draw.sample(alphabet, draw.randint(1, len(alphabet)))

    body, form, marks_edges = [], draw.choice(["edges", "states", "implicit"]), draw.random() < 0.3
    for state in draw.sample(range(size), size):
        mark = "{0}" if state in accepting else draw.choice(["", "{}"])
        shared = some_letters()
        if form == "implicit":
            edges = [([letter], draw.randrange(size)) for letter in alphabet]
        else:
            targets = draw.choices(range(size), k=draw.randint(1, 3))
            edges = [(shared if form == "states" else some_letters(), target) for target in targets]
        body += ["State:", guard(shared) if form == "states" else "", str(state)]
        body += [draw.choice(["", '"Start: 0"']), "" if marks_edges else mark]
        for chosen, target in edges:
            body += [guard(chosen) if form == "edges" else "", str(target), mark if marks_edges else ""]
        for number, letter in enumerate(alphabet):
            moves[state, number] = sorted({target for chosen, target in edges if letter in chosen})

    quoted = ['"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in names]
    items = [["Start:", str(state)] for state in starts] + [[own] for own in draw.sample(OWN_HEADERS, 2)]
    items += [["AP:", str(len(names)), *quoted, *aliases], ["Acceptance:", "1", "Inf(0)"]]
    items += draw.sample([["States:", str(size)], ["acc-name: Buchi"], ["properties: no-univ-branch"]], 2)
    words = ["HOA:", "v1", *itertools.chain(*draw.sample(items, len(items))), "--BODY--", *body, "--END--"]
    gaps = [" ", "\n", "\r\n", "\t"] * 4 + [f" {decoy} " for decoy in DECOYS]
    return (
        "".join(draw.choice(gaps) + word for word in words),
        (set(starts), accepting, set(names), moves),
        names,
    )


def read_in_this_process(text):
    return Automaton.from_dict(
        spot_worker.answer({"text": text, "parity": False, "max_states": 99})["automaton"]
    )


def test_random_automata_are_read_back_from_every_form_of_hoa():
    draw = random.Random(0)
    for number in range(400):
        text, written, names = random_hoa(draw)
        read = Automaton.from_hoa(text) if number < 3 else read_in_this_process(text)
        places = itertools.product(range(read.num_states), enumerate(letters(names)))
        moves = {(state, place): read.successors(state, letter) for state, (place, letter) in places}
        assert (set(read.initial), read.accepting, set(read.propositions), moves) == written, text


def test_a_spot_with_its_own_class_of_parse_errors_gives_the_same_answers(monkeypatch):
    """The class is that of Spot 2.16, as conda-forge has it."""
    texts = [hoa("/* --BODY-- */ Start: 0 Start: 1"), "HOA: v1 nonsense"]
    requests = [{"text": text, "parity": False, "max_states": 99} for text in texts]
    parse, parse_error = spot.automaton_stream_parser.parse, type("parse_error", (Exception,), {})
    expected = list(map(spot_worker.answer, requests))

    def parse_anew(*arguments):
        try:
            return parse(*arguments)
        except SyntaxError as error:
            raise parse_error(str(error)) from None

    monkeypatch.setattr(spot.automaton_stream_parser, "parse", parse_anew)
    assert list(map(spot_worker.answer, requests)) == expected
    assert expected[0]["automaton"]["initial"] == [0, 1]
    assert "syntax error" in expected[1]["invalid"]


def hoa(header, body="State: 0 {0} [!0] 0 State: 1 {0} [0] 1", names='1 "a"', acceptance="1 Inf(0)"):
    return f"HOA: v1 {header} AP: {names} Acceptance: {acceptance} --BODY-- {body} --END--"


@pytest.mark.parametrize(
    "text",
    [
        hoa("Start: 0 Start: 1", names='1 "Start: 1"'),
        hoa("Start: 0 Start: 1", acceptance="1 Fin(0)", body="State: 0 [0] 0 {0} [!0] 0 State: 1 [0] 1"),
        hoa("States: 2"),
        hoa("Start: 0&1 Start: 1", body="State: 0 {0} [f] 0 State: 1 {0} [0] 1"),
    ],
)
def test_unusual_starts_keep_spots_language(text):
    ours, spots = (spot.automaton(given + "\n") for given in (read_in_this_process(text).to_hoa(), text))
    assert spot.are_equivalent(ours, spots)


@pytest.mark.parametrize("shape", ["{cut}", "{cut} {whole}", "{whole} {cut}", "HOA: v1 --ABORT--"])
def test_an_aborted_automaton_is_named_as_such(shape):
    whole = hoa("Start: 0")
    with pytest.raises(FormulaError, match="has --ABORT--"):
        Automaton.from_hoa(shape.format(whole=whole, cut=whole.replace("--END--", "--ABORT--")))


STORED = {
    "num_states": 1,
    "initial": [0],
    "accepting": [0],
    "propositions": ["a"],
    "edges": [[0, 0, [], ["a"]]],
}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"propositions": []}, "edges use 'a'"),
        ({"edges": [[0, 0, ["b"], []]]}, "edges use 'b'"),
        ({"propositions": "a"}, "lists of names"),
        ({"edges": [[0, 0, [], [0]]]}, "lists of names"),
    ],
)
def test_a_stored_guard_must_be_on_a_proposition(change, said):
    with pytest.raises(FormulaError, match=said):
        Automaton.from_dict(STORED | change)


def test_a_repeated_start_or_proposition_counts_once():
    automaton = Automaton.from_dict(STORED | {"initial": [0] * 200_000, "propositions": ["a", "a"]})
    assert automaton == Automaton.from_dict(STORED)
    system = TransitionSystem.from_ascii("@.A", {"A": "a"}, stay=True)
    assert Shield(Task(system, automaton), max_gap=10).gap_bound == 1
