import itertools
import re

import pytest
import spot

from rhltl_gym import Automaton, FormulaError, Task, TaskWarning, TransitionSystem
from rhltl_gym.logic.syntax.parser import parse_formula

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

LABELS = ["a", "b", "c", "joe's_shop"]


def refusal(text, labels=LABELS):
    with pytest.raises(FormulaError) as caught:
        parse_formula(text, labels)
    return str(caught.value).splitlines()[0]


# The value of each past formula now, from its value one step ago and the labels now, and its value at first.
PAST = {
    "G(a -> O b)": (lambda was, now, before: was or "b" in now, False),
    "G(a -> H b)": (lambda was, now, before: was and "b" in now, True),
    "G(a -> Y b)": (lambda was, now, before: before is not None and "b" in before, None),
    "G(a -> Z b)": (lambda was, now, before: before is None or "b" in before, None),
    "G(a -> (b S c))": (lambda was, now, before: "c" in now or (was and "b" in now), False),
    "G(a -> (b T c))": (lambda was, now, before: "c" in now and (was or "b" in now), True),
}


@pytest.mark.parametrize("text", PAST)
def test_the_formula_offered_for_a_past_operator_means_the_same(text):
    example, offered = re.search("past operator .* For (.*) write (.*)", refusal(text)).groups()
    assert example == text
    assert refusal(text, None) == refusal(text)
    automaton = Automaton.from_formula(offered, LABELS)
    letters = [set(itertools.compress("abc", bits)) for bits in itertools.product([0, 1], repeat=3)]
    for word in itertools.product(letters, repeat=4):
        (step, value), holds, states = PAST[text], True, set(automaton.initial)
        for before, now in zip([None, *word], word, strict=False):
            value = step(value, now, before)
            holds &= value or "a" not in now
            states = {after for state in states for after in automaton.successors(state, now)}
        assert bool(states) == holds, word


@pytest.mark.parametrize(
    ("text", "said", "mended"),
    [
        ("G(a -> Ob)", "past operator 'once'", "!a W b"),
        ("G(a -> once(b))", "past operator 'once'", "!a W b"),
        (r"\Box(a \to \blacklozenge b)", "past operator 'once'", "!a W b"),
        (r"\Box(b \mathcal{S} c)", "past operator 'since'", "(!a W c) & G(!b -> (!a W c))"),
        ("LTLSPEC G H a;", "past operator 'historically'", "G(F a -> b)"),
        ("('once', 'a')", "past operator 'once'", "!a W b"),
        ("G(a -> WX b)", "finite-trace.*Write X", "X"),
        ("G(a -> WX(b))", "finite-trace.*Write X", "X"),
        ("F(a & last)", "finite-trace.*max_visits=1", "F a"),
        ("AG AF a", "CTL", "G F a"),
        ("A[] !a", "CTL", "G F a"),
        ("SPEC AG a", "CTL", "LTLSPEC"),
        ("a ~> b", "leads-to", "G(a -> F b)"),
        ("GF a v GF b", "not an operator", "|"),
        ("G(x > 3)", "can't compare values", "F<=8 a"),
        ("Pmax=? [ F<=k a ]", "whole number", "F<=8 a"),
        ("const int k = 8;\nPmax=? [ F<=k a ]", "declaration", "only the property"),
        ("Pmin=? [ F a ]", "least likely", "Pmax=? [ !(...) ]"),
        ('R{"time"}min=? [ F a ]', "reward", "Pmax=? [ F a ]"),
        ("multi(Pmax=? [ F a ], P>=1 [ G !b ])", "combines results", "Pmax=? [ (F a) & (G !b) ]"),
        ("P>=1 [ F P>=1 [ G a ] ]", "must stand on its own", "separate lines"),
        ("P>=1 [ F a ] | P>=1 [ G a ]", "must stand on its own", "separate lines"),
        ("never {\nT0_init:\n do :: (a) -> goto T0_init od; }", "is an automaton", "from_hoa"),
        ('HOA: v1\nAP: 1 "a"', "is an automaton", "from_hoa"),
        (r"\Box \foo a", r"command \\foo is not known", "G"),
        ("\\Box \neg a", r"backslash of \\neg", "raw string"),
        ("G -a", "Write ! for not", "!"),
        ("('then', 'a', 'b')", "nested tuple begins with an operator", "until"),
        ("('until', 'a')", "takes 2, not 1", "until"),
    ],
)
def test_what_cannot_be_read_is_named(text, said, mended):
    message = refusal(text)
    assert re.search(said, message)
    assert mended in message
    assert "in quotes" not in message
    assert "declared" not in message
    if re.search(r"\ba\b", mended):
        assert parse_formula(mended, LABELS).names


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("G(a -> b')", "G(a -> X b)"),
        ("G(a' -> b')", "G(X a -> X b)"),
        ("G(a’ | !b′ | c⁺)", "G(X a | !X b | X c)"),
        ("GFa'' & F 'b'", "GF a & F b"),
        ("Pmax=? [ G (a' & b) ]", "G(X a & b)"),
        (r"\Box(a \to b^{\prime})", "G(a -> X b)"),
        ("G(a -> o b)", "G(a -> X b)"),
        ("G(a -> o(b | o !c))", "G(a -> X(b | X !c))"),
        ("G(a -> ob)", "G(a -> X b)"),
        ("G(a -> O b)", "G(a -> X b)"),
        ("G(a -> x b)", "G(a -> X b)"),
        ("G(a -> ° b)", "G(a -> X b)"),
        ("G(a -> N b)", "G(a -> X b)"),
        ("G(a -> X2 b) & F8 c", "G(a -> XX b) & F[0:8] c"),
        ("a w b", "a W b"),
        ("a r b", "a R b"),
        ("a leadsto b", "G(a -> F b)"),
        ("alwasy (a untill b)", "G(a U b)"),
        ("G(a = b)", "G(a <-> b)"),
        ("G(c & a != b)", "G(c & (a xor b))"),
        ("G(a <- b)", "G(b -> a)"),
        ("G(a —> b) & G(b - > c)", "G(a -> b) & G(b -> c)"),
        ("G(e.a -> F s.b)", "G(a -> F b)"),
        ("Pmax=? [ G a ? b : c ]", "G((a -> b) & (!a -> c))"),
        *((f"G({{a;b}} {arrow} c)",) * 2 for arrow in ("|->", "|=>", "<>->", "<>=>")),
    ],
)
def test_following_the_advice_gives_what_was_meant(text, meant):
    for _ in range(4):
        try:
            formula = parse_formula(text, LABELS)
            break
        except FormulaError as error:
            message, _, caret = str(error).splitlines()
        assert not re.search("declared|in quotes", message)
        before, rest = text[: len(caret) - 5], text[len(caret) - 5 :]
        if found := re.search(r"\b[Ww]rite (X|W|R|->)[ .,]|Did you mean '(\w\w+)'", message):
            text = before + re.sub(r"^(o|\w+|[^>\w]+>|\S)", f" {found[1] or found[2]} ", rest)
        else:
            text = text.replace(*re.search("For (.*) write (.*)", message).groups(), 1)
    assert spot.are_equivalent(str(formula), meant)


def test_a_prime_is_named_without_labels_and_is_no_fault_in_a_label():
    assert refusal("G(a' -> b')", None).endswith("For a' write (X a)")
    assert refusal("G(a | b)'").endswith("For (...)' write (X (...))")
    assert "'d' is not a label" in refusal("F a' & F'b' & F d  # b'", ["a", "a'", "b"])


@pytest.mark.parametrize(
    "text",
    [
        "LTLSPEC -- Assumptions\n\t([]<>(a));\n\nLTLSPEC -- Guarantees\n\t([]<>(b));",
        "-- Environment\nLTLSPEC G F a\n-- System\nLTLSPEC G F b",
        "LTLSPEC ([]<>(e.a));\nLTLSPEC ([]<>(s.b));",
        "LTLSPEC NAME env_goal := G F a; LTLSPEC NAME sys_goal := G F b;",
        "ltl assumption { []<>a }\nltl guarantee { []<>b }",
        "ENV: a;\nSYS: b;\nENVTRANS: [](a -> !a');\nENVGOAL: []<>a;\nSYSGOAL: []<>b;",
        "[INPUT]\na\n[OUTPUT]\nb\n[ENV_LIVENESS]\na\n[SYS_LIVENESS]\nb",
        "MAIN { ASSUMPTIONS { G F a; } GUARANTEES { G F b; } }",
        "assume G F a;\nG F b;",
    ],
)
@pytest.mark.parametrize("labels", [None, LABELS])
def test_assumptions_and_guarantees_are_never_one_conjunction(text, labels):
    offered = re.search("write one formula, (.*), which", refusal(text, labels))[1]
    mended = offered.replace("assumptions", "[]<>a").replace("guarantees", "[]<>b")
    assert spot.are_equivalent(str(parse_formula(mended, labels)), "GF a -> GF b")


@pytest.mark.parametrize(
    "text",
    [
        "# Assumptions\nGF a\n# Guarantees\nGF b",
        "[]<>a; # ENVGOAL\n[]<>b; # SYSGOAL",
        "GF a & // we assume this\nGF b // and guarantee this",
        "φ_e = GF a\nφ_s = GF b",
        "LTLSPEC G F a -- by the assumption that doors open\nLTLSPEC G F b",
    ],
)
def test_lines_that_are_only_called_assumptions_all_hold_with_a_warning(text):
    with pytest.warns(TaskWarning, match="^assumption-as-demand"):
        assert spot.are_equivalent(str(parse_formula(text, LABELS)), "GF a & GF b")


def test_other_talk_of_assumptions_is_quiet():
    assert parse_formula("(GF a) -> (GF b)  # assumption, guarantee").operator == "->"
    assert parse_formula("GF a  # assume that the env is small\nGF b").operator == "&"
    assert parse_formula("[ENV_A]\nF ENV_A & F assumption", ["ENV_A", "assumption"]).operator == "&"


def test_a_misspelt_label_with_a_quote_in_it_suggests_the_label():
    assert """Did you mean "joe's_shop"?""" in refusal("F joes'_shop")


def test_a_label_that_looks_like_a_past_operator_is_a_label():
    assert parse_formula("G !H & (O U S) & F last", ["H", "O", "S", "last"]).names == {"H", "O", "S", "last"}
    assert "must still be declared" in refusal("GF S & G !H")
    assert re.search("expected an operator.*As an operator, H is", refusal("G(a -> H b)", ["a", "b", "H"]))


def test_a_label_taken_for_an_operator_is_mended_by_quotes():
    assert 'write "F"' in refusal("!F U a", ["F", "U", "a"])
    assert str(parse_formula('!"F" U a', ["F", "U", "a"])) == '(!"F") U a'


@pytest.mark.parametrize(
    ("heading", "risk", "expected"),
    [
        ("P>=0.9", "0.1", "F a"),
        ("P>0.999", "0.001", "F a"),
        ("Pmax>=.95", "0.05", "F a"),
        ("P≥99%", "0.01", "F a"),
        (r"\mathbb{P}_{\geq 0.8}", "0.2", "F a"),
        ("P>=0.99999999999999999", "0.00000000000000001", "F a"),
        ("P<=1e-2", "0.01", "G !a"),
        ("P<0.25", "0.25", "G !a"),
        ("P>0", '"least"', "F a"),
        ("P>=p", '"least"', "F a"),
    ],
)
def test_a_probability_threshold_points_to_risk(heading, risk, expected):
    message = refusal(f"{heading} [ F a ]")
    assert message == refusal(f"{heading} (F a)")
    assert message.endswith(f"risk={risk}.")
    offered = re.search(r"write (Pmax=\? \[.*\])", message)[1].replace("...", "F a")
    assert spot.are_equivalent(str(parse_formula(offered, LABELS)), expected)


def hoa(body, start="0", names='1 "a"'):
    return f"HOA: v1\nStart: {start}\nAP: {names}\nAcceptance: 1 Inf(0)\n--BODY--\n{body}\n--END--\n"


def language_is(text, formula):
    return spot.are_equivalent(spot.automaton(Automaton.from_hoa(text).to_hoa()), spot.formula(formula))


@pytest.mark.parametrize("edges", ["[t] 0  1", "1  [t] 0", "[t] 0  [ε] 1", "1"])
def test_an_epsilon_edge_is_named(edges):
    with pytest.raises(FormulaError, match="ε-edge.*a copy of each edge that leaves its target"):
        Automaton.from_hoa(hoa(f"State: 0 {edges}\nState: 1 [0] 1 {{0}}"))


def test_copying_the_edges_after_an_epsilon_edge_works():
    assert language_is(hoa("State: 0 [t] 0 [0] 1 {0}\nState: 1 [0] 1 {0}"), "FG a")


def test_a_proposition_that_stands_for_epsilon_is_named():
    automaton = Automaton.from_hoa(hoa("State: 0 [!0] 0 [0] 1\nState: 1 [t] 1 {0}", names='1 "epsilon"'))
    with pytest.raises(FormulaError, match="ε-edge"):
        Task(TransitionSystem.from_ascii("@."), automaton)


def test_a_weak_alternating_automaton_works_even_with_dead_states():
    assert language_is(
        hoa("State: 0 {0} [t] 0&1 [0] 1&3\nState: 1 [!0] 1 [0] 2\nState: 2 {0} [t] 2\nState: 3"), "GF a"
    )
    assert language_is(
        hoa("State: 0 {0} [!0] 0&1\nState: 1\nState: 2 {0} [f] 2", start="0 Start: 2"), "false"
    )


def test_any_other_alternating_automaton_is_named():
    body = "State: 0 [0] 0 {0} [!0] 0\nState: 1 [!0] 1 {0} [0] 1"
    with pytest.raises(FormulaError, match="alternating.*Give the formula"):
        Automaton.from_hoa(hoa(body, start="0&1"))
