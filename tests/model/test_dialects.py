import itertools
import json
import random
import warnings
from pathlib import Path

import pytest
import spot

from rhltl_gym import Automaton, FormulaError, LimitError, Task, TaskWarning, TransitionSystem
from rhltl_gym.logic.syntax.parser import parse_formula

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

LABELS = ["a", "b", "c", "Goal", "pick_up", "r_1", "r2", "π_1", "room 1"]

PRISM = {
    'Pmax=? [ G !"a" ]': "G !a",
    'P>=1 [ G !"a" & !"b" ]': "G(!a & !b)",
    'P >= 1.0 [F "a" | "b"];': "F(a | b)",
    'P=? [ "a" & "b" U "c" | "a" ]': "(a & b) U (c | a)",
    'P=1 [ F "a" U "b" ]': "(F a) U b",
    'Pmax=?[X "a" => "b"]': "X(a -> b)",
    'Pmax=? [ G "a" => "b" <=> "c" ]': "G(a -> (b <-> c))",
    'Pmax=? [ G "a" <=> "b" => "c" ]': "G((a <-> b) -> c)",
    'Pmax=? [ G "a" => "b" => "c" ]': "G(a -> (b -> c))",
    'Pmax=? [ G "a" => "b" <=> "c" => "a" | "b" ]': "G(a -> ((b <-> c) -> (a | b)))",
    'Pmax=? [ F "a" & (X "b") ]': "F(a & X b)",
    'Pmax=? [ (G F "a") & (G ("b" => F "c")) ]': "GF a & G(b -> F c)",
    '"safe": Pmin>=1 [ !"a" W "b" ] // stay out': "!a W b",
    'P<=0 [ F "a" ]': "G !a",
    'P>=1 [ G "a" ] & P>=1 [ F "b" ]\nA [ F "c" ]': "G a & F b & F c",
    'Pmax=? [ F<=8 "a" & "b" ]': "F[0:8](a & b)",
    'F<=8 "a"': "F[0:8] a",
    "F<3 a & G>=2 b & F>1 c & F=3 b": "F[0:2] a & XXG b & XXF c & XXX b",
    'E [ "a" U<=2 "b" ]': "b | (a & X(b | (a & X b)))",
    "Pmax=? [ G a=true ]": "G a",
    "Pmax=? [ G a!=true | b != 0 ]": "G(!a | b)",
}
NUSMV = {
    "LTLSPEC G !a;": "G !a",
    "LTLSPEC NAME safe := G !a -- stay out\nLTLSPEC\n  F b;": "G !a & F b",
    "LTLSPEC G a LTLSPEC F b": "G a & F b",
    "LTLSPEC a U b U c": "(a U b) U c",
    "LTLSPEC a V b & G c": "(a R b) & G c",
    "LTLSPEC G(a <-> b -> c)": "G((a <-> b) -> c)",
    "LTLSPEC G(a -> b -> c)": "G(a -> (b -> c))",
    "LTLSPEC G(a | b xor c)": "G((a | b) xor c)",
    "LTLSPEC G(a xnor b & c)": "G(a <-> (b & c))",
    "LTLSPEC F [1,2] (a = TRUE & b = FALSE)": "F[1:2](a & !b)",
    "INVARSPEC !a & !b;": "G(!a & !b)",
}
SPIN = {
    "ltl safe { []!a }": "G !a",
    "ltl { []<>a && []!b }": "GF a & G !b",
    "ltl p1 {\n  [] (a -> <> b) /* answer */\n}\nltl p2 { always eventually c };": "G(a -> F b) & GF c",
    "ltl p { <>a || <>b && <>c }": "F a | (F b & F c)",
    "ltl p { a U b V c }": "(a U b) R c",
    "ltl p { [] a U b }": "(G a) U b",
    "ltl p { <> a V [] b W c }": "((F a) R (G b)) W c",
    "ltl p { [](a | b & c) }": "G(a | (b & c))",
    "ltl p { X a U !b }": "(X a) U !b",
    "G !a // stay out": "G !a",
    "[ ] < > a": "GF a",
}
LATEX = {
    r"\Box \neg a \wedge \Diamond b": "G !a & F b",
    r"$\square\lozenge a \land \square\lnot b$": "GF a & G !b",
    r"\[ \neg a \,\mathcal{U}\, b. \]": "!a U b",
    r"\neg a\mathbin{\mathcal{U}}b \lor \bigcirc c": "(!a U b) | X c",
    r"a~\mathcal U~b \land (a\ {\cal R}\ c)": "(a U b) & (a R c)",
    r"\mathbf{G}\mathbf{F}\,\text{Goal} \land \mathsf{FG}\mathit{pick\_up}": 'GF "Goal" & FG pick_up',
    r"\varphi = \G\left(a \Rightarrow \F \big(b \vee c\big)\right)": "G(a -> F(b | c))",
    r"\always (a \implies \eventually b) % answer": "G(a -> F b)",
    r"\Diamond r_{1} \land \Diamond \mathit{r}_2 \land \Box\neg\pi_1": 'F r_1 & F r2 & G !"π_1"',
    r"\Box[a \to \Diamond\{b \iff \text{room 1}\}]": 'G(a -> F(b <-> "room 1"))',
    r"\Diamond_{\leq 3} a \land \mathbf{G}_{[1,2]} b \land \lozenge^{\le 2} c": "F[0:3]a & G[1:2]b & F[0:2]c",
    r"\top \mathcal{U}_{[1,\infty)} a \land \Box_{[0,3)} b": "XF a & G[0:2] b",
    "\\begin{align}\n& \\Box a \\\\\n& \\land \\Diamond b\n\\end{align}": "G a & F b",
    r"\Box~\neg a": "G !a",
    r"P_{\geq 1} [ \Diamond a ]": "F a",
    r"P_{\max}=? [ \Diamond a ]": "F a",
}
LETTERS = {
    "¬a 𝒰 b": "!a U b",
    "¬a𝒰b": "!a U b",
    "𝐆𝐅a ∧ 𝖦¬𝑏": "GF a & G !b",
    "𝐆𝐅𝐺𝑜𝑎𝑙": 'GF "Goal"',
    "(a ℛ b) ∧ ℱ c ∧ (a 𝒲 c)": "(a R b) & F c & (a W c)",
    "φ := ◇≤2 a": "F[0:2] a",
}
TUPLES = {
    "('until', ('not', 'a'), 'b')": "!a U b",
    "('and', ('eventually', 'a'),\n ('always', ('or', 'b', 'c', 'False')), 'True',)": "F a & G(b | c)",
    '["G", ["->", "a", ["F", "b"]]]': "G(a -> F b)",
}
DIALECTS = PRISM | NUSMV | SPIN | LATEX | LETTERS | TUPLES


def means(text, expected, labels=LABELS):
    return spot.are_equivalent(str(parse_formula(text, labels)), expected)


@pytest.mark.parametrize(("text", "expected"), DIALECTS.items())
def test_a_dialect_means_what_its_tool_means(text, expected):
    assert means(text, expected)
    assert means(text.replace("\n", "\r\n") + "\n", expected)


@pytest.mark.parametrize("dialect", [PRISM, NUSMV, SPIN, TUPLES])
def test_a_dialect_needs_no_list_of_labels(dialect):
    assert [text for text, expected in dialect.items() if not means(text, expected, None)] == []


def test_a_nested_tuple_may_be_given_as_it_is():
    system = TransitionSystem.from_ascii("P@K", {"P": "joe's pit", "K": "key"})
    assert Task(system, ("until", ("not", "joe's pit"), "key")).formula == '(!"joe\'s pit") U key'
    for other in (3, ("not", object()), ()):
        with pytest.raises(FormulaError, match="Expected a formula"):
            Automaton.from_formula(other)


@pytest.mark.parametrize(
    ("text", "read", "other"),
    [
        ('Pmax=? [ F "a" & G !"b" ]', "F(a & G !b)", "F a & G !b"),
        ('Pmax=? [ !"a" U "b" & G !"c" ]', "!a U (b & G !c)", "(!a U b) & G !c"),
        ("ltl p { a | b U c }", "(a | b) U c", "a | (b U c)"),
        ("ltl p { [](a && b | c) }", "G(a & (b | c))", "G((a & b) | c)"),
        ("ltl p { [](a -> b -> c) }", "G((a -> b) -> c)", "G(a -> (b -> c))"),
    ],
)
def test_a_tools_surprising_precedence_is_followed_with_a_warning(text, read, other):
    with pytest.warns(TaskWarning, match="ambiguous-grouping: By .*'s precedence") as caught:
        assert means(text, read)
    assert spot.are_equivalent(str(caught[0].message).rpartition(", or as ")[2], other)


def test_a_tilde_in_latex_that_may_be_a_negation_gets_a_warning():
    with pytest.warns(TaskWarning, match=r"~ is a space.*\\neg"):
        assert means(r"\Box ~a", "G a")


@pytest.mark.parametrize(("first", "last"), list(itertools.combinations_with_replacement(range(4), 2)))
def test_a_bounded_until_is_its_definition(first, last):
    def until(left, right):
        def ending_at(step):
            return " & ".join([*(f"X[{before}]({left})" for before in range(step)), f"X[{step}]({right})"])

        return " | ".join(f"({ending_at(step)})" for step in range(first, last + 1))

    assert means(f"a U[{first},{last}] b", until("a", "b"))
    assert means(f"a R[{first},{last}] b", f"!({until('!a', '!b')})")
    assert means(f"a W<={last} b", f"(a U b & F[0:{last}] b) | G[0:{last}] a")


def test_a_nest_of_bounded_untils_is_refused():
    with pytest.raises(LimitError, match="bounded untils"):
        parse_formula("a U<=1 (" * 30 + "b" + ")" * 30)


@pytest.mark.parametrize(
    "label",
    ["joe's_shop", "bed_&_bath", "R&D", "bed & bath", "a'", "x=3", "dock/2", "c++", "bay[1]", "#1", "50%"],
)
def test_a_label_with_symbols_needs_no_quotes(label):
    labels = [label, "b", "kim's"]
    expected = f'GF "{label}" & G !"kim\'s" & G("{label}" -> F b)'
    assert means(f"GF{label} & G !kim’s & G({label}->F b)", expected, labels)
    assert means(rf"\Box\Diamond \text{{{label}}}", f'GF "{label}"', labels)


def test_symbols_between_labels_stay_operators_with_a_warning():
    with pytest.warns(TaskWarning, match="though 'a&b' is a label") as caught:
        assert means("F b & F a&b", "F a & b", ["a", "b", "a&b"])
    assert 'write "a&b"' in str(caught[0].message)
    assert means('F "a&b" & F(a & b)', 'F "a&b" & F(a & b)', ["a", "b", "a&b"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("GF A & GF B", 'GF "A" & GF "B"'),
        ("FG A", 'FG "A"'),
        ("GF(A | B)\nXG !B", 'GF("A" | "B") & XG !"B"'),
        ("GF F & GF G & G !X", 'GF "F" & GF "G" & G !"X"'),
        ("GF[0:2] A & F<=1 F", 'GF[0:2] "A" & F[0:1] "F"'),
        ("GF & F A", 'G "F" & F "A"'),
        ("Pmax=? [ GF A ]", 'GF "A"'),
        ("G(F=0)", 'G !"F"'),
    ],
)
def test_labels_named_like_operators_leave_the_operators_working(text, expected):
    assert means(text, expected, ["A", "B", "F", "G", "X", "FG"])


def test_no_text_gives_anything_but_a_formula_or_a_clear_error():
    draw = random.Random(0)
    texts = [*DIALECTS, "G(a -> O b)", "F joe's & last", "& G F a U b c", "P>=0.9 [ F a ]", "never a until b"]
    pieces = [
        *"()[]{}\"'\\$~&|!<>=,;:._^%#\n\0\t 019",
        *"GFXUWPSV",
        "\\text{",
        "->",
        "[0:",
        "²",
        "٣",
        "\ud800",
        "𝒰",
    ]
    read = 0
    for _ in range(3000):
        text = draw.choice(texts)
        for _ in range(draw.randint(1, 3)):
            at, other = draw.randint(0, len(text)), draw.choice(texts)
            piece = draw.choice(["", draw.choice(pieces), other[draw.randrange(len(other)) :][:12]])
            text = text[:at] + piece + text[at + draw.choice([0, 0, 1, 4]) :]
        labels = draw.choice([None, LABELS, [*LABELS, "F", "G", "U", "joe's", "a&b", "a'", "\\"]])
        with warnings.catch_warnings(action="ignore", category=TaskWarning):
            try:
                tree = parse_formula(text, labels)
            except (FormulaError, LimitError):
                continue
            assert str(parse_formula(str(tree), labels)) == str(tree), text
            read += 1
    assert 300 < read < 2700


def test_blocks_are_grouped_as_spin_printed_them():
    """scripts/check_spin.py saved these from Spin 6.5.2."""
    readings = json.loads(Path(__file__).with_name("spin_readings.json").read_text())
    assert len(readings) == 150
    with warnings.catch_warnings(action="ignore", category=TaskWarning):
        wrong = [text for text, read in readings.items() if not means(f"ltl p {{ {text} }}", read, None)]
    assert wrong == []
