"""`rhltl play` runs in a pseudo-terminal, and pyte, a terminal emulator, says what a person would see."""

import fcntl
import os
import random
import select
import signal
import struct
import subprocess
import sys
import termios
import time

import pyte
import pytest

from rhltl_agents.play import view
from rhltl_agents.play.controls import Controls
from rhltl_agents.play.game import Game
from rhltl_gym import Shield, Task, TransitionSystem, load_task

UP, RIGHT = "\x1b[A", "\x1b[C"
RHLTL = "from rhltl_agents.cli import main; main()"
# As a login shell would: then Ctrl-C, a resize and a hang-up reach the program as signals.
# Tests that run as a background job would otherwise pass on that Ctrl-C is ignored.
OWNING_THE_TERMINAL = """
import fcntl, signal, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


class Terminal:
    def __init__(self, arguments, program):
        self.master, self.slave = os.openpty()
        self.screen = pyte.Screen(80, 24)
        self.stream = pyte.ByteStream(self.screen)
        self.resize(80, 24)
        self.modes = termios.tcgetattr(self.slave)
        variables = {name: value for name, value in os.environ.items() if name not in ("LINES", "COLUMNS")}
        self.process = subprocess.Popen(
            [sys.executable, "-c", OWNING_THE_TERMINAL + program, "play", *arguments],
            **dict.fromkeys(("stdin", "stdout", "stderr"), self.slave),
            env=variables | {"TERM": "linux"},
            start_new_session=True,
        )

    def resize(self, columns, rows):
        self.screen.resize(rows, columns)
        fcntl.ioctl(self.master, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def type(self, keys):
        os.write(self.master, keys.encode())

    def read(self, seconds):
        while select.select([self.master], [], [], seconds)[0]:
            self.stream.feed(os.read(self.master, 65536))
        return " ".join(" ".join(self.screen.display).split())

    def shows(self, *texts):
        deadline = time.monotonic() + 240  # the kernels may have to be compiled
        while True:
            has_ended, seen = self.process.poll() is not None, self.read(0.02)
            if all(text in seen for text in texts):
                return
            assert not has_ended and time.monotonic() < deadline, "\n".join(self.screen.display)

    def is_taken(self):
        return not termios.tcgetattr(self.slave)[3] & termios.ECHO and self.screen.cursor.hidden

    def ends_restored(self):
        code = self.process.wait(60)
        self.read(0)
        assert termios.tcgetattr(self.slave) == self.modes and not self.screen.cursor.hidden
        return code


@pytest.fixture
def play():
    opened = []

    def start(*arguments, program=RHLTL):
        opened.append(terminal := Terminal(arguments, program))
        terminal.shows("q: quit")
        assert terminal.is_taken()
        return terminal

    yield start
    for terminal in opened:
        terminal.process.kill()
        terminal.process.wait()
        os.close(terminal.master)
        os.close(terminal.slave)


def test_a_player_meets_the_energy_shield_on_the_map_of_the_manual(play, tmp_path):
    task = tmp_path / "key.toml"
    task.write_text(
        'version = 1\nformula = "F(key & F door) & G !pit"\nmap = ["K.P.D", ".@...", "....."]\n'
        'neighbours = 4\ncell_size = 1\nlegend = { K = "key", D = "door", P = "pit" }\n'
    )
    terminal = play(str(task), "--horizon", "3")
    terminal.shows("K [.] P . D", "[.] @ [.] . .", "energy 9.0", "steps left, at most 15", "P=pit")
    terminal.type(RIGHT + UP)
    terminal.shows("K . xP . D", "x i N", "[ l E ]", "it would break G(!pit)", "end below 12.0")
    terminal.type("l" + "\x1b[2;5~" + "\x1bOA")  # an unknown key, and another terminal's code for up
    terminal.shows("step 3 ")
    terminal.type("6")
    terminal.shows("Masked: its best plan would end at an energy", "steps left, at most 12")
    terminal.type("f" * 12)
    terminal.shows("An accepting visit, after a gap of 15.")
    terminal.type("q")
    assert terminal.ends_restored() == 0
    terminal.shows("steps 15, accepting visits 1, longest gap 15, violations 0, moves refused 2")


def test_a_player_spends_both_allowances_and_leaves_with_ctrl_c(play):
    terminal = play("slippery", "--seed", "1", "--round-risk", "0.09")
    terminal.shows("shield=budget", "mean steps left 50.0", "risk left this round 9%")
    game = Game(Shield(load_task("slippery"), round_risk=0.09), seed=1)
    while (left := game.shield.info())["risk_left"] > 0.085:
        game.fall_back()
        terminal.type("f")
        assert game.steps < 50
    terminal.shows(f"mean steps left {left['steps_left']:.1f}", f"round {100 * left['risk_left']:.3g}%")
    terminal.type("\x03")
    assert terminal.ends_restored() == 0


def test_it_follows_the_windows_size_and_restores_the_terminal_when_killed(play):
    terminal = play()
    terminal.resize(30, 5)
    terminal.shows("Make this window at least")
    terminal.resize(100, 30)
    terminal.shows("steps left, at most 87")
    terminal.process.terminate()
    assert terminal.ends_restored() == 128 + signal.SIGTERM


def test_a_crash_restores_the_terminal(play):
    crash = "from rhltl_agents.play.controls import Controls; Controls.press = lambda *_: 1 / 0\n"
    terminal = play(program=crash + RHLTL)
    terminal.type("i")
    assert terminal.ends_restored() == 1
    terminal.shows("ZeroDivisionError")


def test_with_no_terminal_it_says_what_to_do(rhltl):
    printed = rhltl("play")
    assert printed.code == 1 and "needs a terminal" in printed.err and "rhltl run --show text" in printed.err


def text_of(controls, columns=80, rows=24):
    cells = {}
    for piece in view.pieces(controls, "task", columns, rows):
        for offset, character in enumerate(piece.text):
            place = (piece.row, piece.column + offset)
            assert place not in cells and place[0] < rows and place[1] < columns, piece
            cells[place] = character
    return "\n".join("".join(cells.get((r, c), " ") for c in range(columns)).rstrip() for r in range(rows))


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        ("case-study", {"max_gap": 20}),
        ("delivery", {"mean_gap": 30}),
        ("patrol", {"mode": "safety"}),
        ("slippery", {}),
    ],
)
def test_random_keys_keep_to_the_shield_and_everything_fits_the_least_window(task, keywords):
    game = Game(Shield(load_task(task), **keywords), seed=0)
    controls, keys, news, gaps = Controls(game), random.Random(0), set(), [0]
    shield, system = game.shield, game.system
    for press in range(600):
        before, here = game.steps, system.states[shield.state]
        allowed = [system.chances(here, action) for action in shield.action_masks().nonzero()[0]]
        controls.press(keys.choice("uiojklm,.z"))
        news.add(game.news.partition(":")[0])
        if game.steps == before:
            assert system.states[shield.state] == here
        else:
            assert any(system.states[shield.state] in places for places in allowed)
            assert not game.news.startswith(("Masked", "There is no"))
            gaps[-1:] = [gaps[-1] + 1, 0] if shield.accepting else [gaps[-1] + 1]
        assert (game.visits, game.longest_gap) == (len(gaps) - 1, max(gaps))
        if press % 4 == 0:
            assert "@" in text_of(controls, view.LEAST_COLUMNS, view.LEAST_ROWS).split()
        if game.shield.violated:
            assert task == "slippery"
            controls.press("r")
            gaps = [0]
    assert "Masked" in news
    for limit in keywords.keys() & {"max_gap", "mean_gap"}:  # with sure moves, both are deadlines
        assert max(gaps) <= keywords[limit] < game.steps / 2


def test_with_the_shield_off_the_task_can_be_broken_and_begun_again():
    system = TransitionSystem.from_ascii("A@X", {"A": "a", "X": "pit"}, neighbours=4)
    controls = Controls(Game(Shield(Task(system, "GF a & G !pit"), mode="off")))
    for key in ("right", "left", "f"):
        controls.press(key)
        assert "Violation" in text_of(controls) and "you, on pit" in text_of(controls)
    controls.press("r")
    assert "[A] @ [X]" in text_of(controls)


def test_on_a_graph_every_successor_can_be_chosen():
    moves = {"hub": [(f"n{i}", 1.0) for i in range(30)]} | {f"n{i}": [("hub", 1.0)] for i in range(30)}
    system = TransitionSystem.from_moves(moves, "hub", {"n29": ["a"], "n1": ["pit"]})
    controls = Controls(Game(Shield(Task(system, "GF a & G !pit"))))
    controls.press("2")
    assert "x2    n1 (pit)" in text_of(controls) and "Masked" in text_of(controls)
    controls.press("up")
    assert "> [30]  n29 (a)" in text_of(controls)
    controls.press("enter")
    assert "You are at n29 (a)" in text_of(controls)
