"""Random nonlinear systems, their checked tubes, and an adversary that tries to leave a tube.

The adversary calls the user's own numpy functions on many runs at once. It shares no code with the checker.
"""

import collections
import itertools

import gymnasium as gym
import numpy as np

from rhltl_gym import Automaton, Dynamics
from rhltl_gym.shield.label_game import LabelGame
from rhltl_gym.shield.tubes.checker.checker import Checker, Loop, Ring
from rhltl_gym.shield.tubes.checker.tubes import IN_GATE, NO_GATE, Course, Gates
from rhltl_gym.shield.tubes.checker.world import World

SCRIPT = LabelGame(Automaton.from_formula("GF a | GF b"), frozenset(), None, False).script
NAMES = ("a", "b")
LONG_ENOUGH = 6  # A tube with fewer sound rows counts as trivial.


def _uncertain(a):
    """A constant that the trace knows only roughly. On numbers, it is at one end of its range."""
    return a.between(0.9, 1.1) if hasattr(a, "between") else 1.1


# Together these use every operation. Their operands are near 0, where most of the kinks and jumps are.
TERMS = [
    lambda a, b: a * b,
    lambda a, b: -(a**2),
    lambda a, b: a**3,
    lambda a, b: (1 + a * a) ** -1.5,
    lambda a, b: (1.5 + np.sin(a)) ** np.cos(b),
    lambda a, b: a / (1.2 + np.sin(b)),
    lambda a, b: np.sin(3 * a + 1),
    lambda a, b: np.cos(3 * a),
    lambda a, b: np.tan(np.sin(a + 0.5)),
    lambda a, b: np.arcsin(0.9 * np.sin(2 * a)),
    lambda a, b: np.arccos(0.9 * np.tanh(2 * a + 0.3)),
    lambda a, b: np.arctan(5 * a),
    lambda a, b: np.arctan2(a, b + 0.5),
    lambda a, b: 0.02 * np.arctan2(a, b - 0.5),
    lambda a, b: np.hypot(a + 0.2, b),
    lambda a, b: np.sqrt(a * a + b * b),
    lambda a, b: np.exp(-4 * a * a),
    lambda a, b: np.expm1(np.sin(a)),
    lambda a, b: np.log(1.2 + np.sin(a)),
    lambda a, b: np.log2(0.5 + a * a) + np.log10(0.5 + abs(b)),
    lambda a, b: np.log1p(abs(a)),
    lambda a, b: np.sinh(np.clip(2 * a, -2, 2)),
    lambda a, b: np.cosh(2 * np.tanh(a)),
    lambda a, b: a * abs(a),
    lambda a, b: np.maximum(a, b),
    lambda a, b: np.minimum(a, 0.02),
    lambda a, b: np.clip(a, -0.05, 0.05),
    lambda a, b: 0.02 * np.sign(a),
    lambda a, b: 0.02 * np.floor(8 * a),
    lambda a, b: 0.02 * np.rint(8 * a),
    lambda a, b: 0.02 * (a // 0.2),
    lambda a, b: 0.2 * ((a + 0.1) % 0.3),
    lambda a, b: 0.2 * np.fmod(a + 0.4, 0.3),
    lambda a, b: np.where(a < 0.01, a, 0.02 - b),
    lambda a, b: np.where((a <= 0) & (b > 0), 0.02, 0.0),
    lambda a, b: np.where(~(a > 0.05) | (b == 0), b, 0.5 * b),
    lambda a, b: np.where(a > 0, np.sqrt(np.maximum(a, 0) + 0.1), 0.3),
    lambda a, b: _uncertain(a) * a,
]


def checker_of(dynamics, state=None, max_gap=1000):
    """Return a checker with no loop. `state` has the values of the parameters."""
    world = World.of(dynamics, NAMES, dynamics.action_box)
    return Checker(world if state is None else world.with_parameters(np.array(state, float)), SCRIPT, max_gap)


class System:
    """A system that rests at `rest` under the action 0. Its last axis is a parameter."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.axes, self.inputs = axes, inputs = int(rng.integers(1, 7)), int(rng.integers(1, 4))
        self.wraps = rng.random(axes) < 0.25
        self.low = rng.choice([-np.pi, -2.0, 0.0, 5.0], axes)
        self.span = rng.choice([2 * np.pi, 4.0], axes)
        near_seam = self.wraps & (rng.random(axes) < 0.7)
        inside = np.where(near_seam, rng.normal(0, 0.003, axes) % 1, rng.uniform(0.3, 0.7, axes))
        self.rest = self.low + self.span * inside
        self.parameter = rng.uniform(0.5, 1.5)
        self.noise = 10 ** rng.uniform(-4, -1.7) * rng.random(axes) * (rng.random(axes) < 0.8)
        self.drift = rng.normal(0, 0.12 / axes**0.5, (axes, axes)) - rng.uniform(0, 0.3) * np.eye(axes)
        self.push = rng.normal(0, 0.15, (axes, inputs))
        self.seam_jump = rng.choice([0, 0.002], axes) * self.wraps  # With one, `step` is not periodic.
        strength = 10 ** rng.uniform(-1.7, -0.3)
        self.terms = [
            (
                rng.integers(axes),
                rng.normal(0, strength),
                TERMS[rng.integers(len(TERMS))],
                *rng.integers(axes + inputs, size=2),
            )
            for _ in range(rng.integers(1, axes + 3))
        ]
        self.labels = {name: self._random_label() for name in NAMES}
        self.levels, kind = (
            None,
            rng.choice(["float32", "float64", "grid", "scattered"], p=[0.3, 0.3, 0.3, 0.1]),
        )
        if kind == "grid":
            self.levels = np.linspace(-1, 1, {1: 41, 2: 11, 3: 5}[inputs])
            self.levels[1] += 0.3 * (self.levels[2] - self.levels[1])
            self.actions = np.array(list(itertools.product(self.levels, repeat=inputs)))
        elif kind == "scattered":
            self.actions = rng.uniform(-0.3, 0.3, (4, inputs))
        else:
            self.actions = gym.spaces.Box(-1, 1, (inputs,), np.dtype(kind).type)
        self.kind = kind

    def _random_label(self):
        one, other = self.rng.integers(self.axes, size=2)
        weight, bound = self.rng.choice([0, 0.5]), self.rng.normal(0, 0.05)
        return lambda x: (
            x[one] - self.rest[one] + weight * np.sin(x[other] - self.rest[other]) < bound * x[-1]
        )

    def step(self, x, u):
        turns = 2 * np.pi / self.span
        away = [x[axis] - self.rest[axis] for axis in range(self.axes)]
        away = [
            np.sin(k * a) / k if wraps else a for a, k, wraps in zip(away, turns, self.wraps, strict=True)
        ]
        operands, zero = [*away, *u], np.float64(0)
        rates = [
            sum(weight * operand for weight, operand in zip(weights, operands, strict=True))
            for weights in np.hstack([self.drift, self.push])
        ]
        for axis, weight, term, first, second in self.terms:
            change = term(operands[first], operands[second]) - term(zero, zero)
            rates[axis] = rates[axis] + weight * x[-1] * change
        for axis in np.flatnonzero(self.seam_jump):
            rates[axis - 1] = rates[axis - 1] + self.seam_jump[axis] * (x[axis] - self.rest[axis])
        return [*(x[axis] + rate for axis, rate in enumerate(rates)), x[-1]]

    def checker(self, noise_share=1.0):
        dynamics = Dynamics(
            self.step,
            [*self.low, 0],
            [*self.low + self.span, 2],
            actions=self.actions,
            wraps=[*map(bool, self.wraps), False],
            noise=[*noise_share * self.noise, 0],
            labels=self.labels,
        )
        return checker_of(dynamics, [*self.rest, self.parameter])

    # From here on, the last dimension of an array of states has the moving axes.

    def whole(self, states):
        return [*np.moveaxis(states, -1, 0), np.full(states.shape[:-1], self.parameter)]

    def moved(self, states, actions):
        return np.stack(self.step(self.whole(states), np.moveaxis(actions, -1, 0))[:-1], -1)

    def wrapped(self, states):
        is_outside = self.wraps & ((states < self.low) | (states >= self.low + self.span))
        return np.where(is_outside, self.low + (states - self.low) % self.span, states)

    def minus(self, states, origins):
        away = states - origins
        return away - self.wraps * self.span * np.rint(away / self.span)

    def rounded(self, actions):
        if self.kind == "grid":
            return self.levels[abs(actions[..., None] - self.levels).argmin(-1)]
        if self.kind == "scattered":
            return self.actions[((actions[..., None, :] - self.actions) ** 2).sum(-1).argmin(-1)]
        return np.clip(actions, -1, 1).astype(self.kind).astype(float)

    def _gains(self, steps):
        """Return LQR's gains for the linear part, random gains, or none."""
        kind = self.rng.choice(["lqr", "random", "none"], p=[0.6, 0.2, 0.2])
        if kind == "none" or (self.kind == "scattered" and self.rng.random() < 0.9):
            return np.zeros((steps, self.inputs, self.axes))
        if kind == "random":
            shape = steps, self.inputs, self.axes
            return self.rng.normal(0, 0.4, shape) * (self.rng.random(shape) < 0.6)
        a, b, cost = np.eye(self.axes) + self.drift, self.push, np.eye(self.axes)
        for _ in range(30):
            gain = -np.linalg.solve(np.eye(self.inputs) + b.T @ cost @ b, b.T @ cost @ a)
            cost = np.eye(self.axes) + a.T @ cost @ (a + b @ gain)
        return np.tile(gain, (steps, 1, 1))

    def _periods(self, count):
        return self.wraps * self.span * self.rng.integers(-3, 4, (count, self.axes))

    def course(self, start, steps, gate=NO_GATE):
        """Return a course that steers from `start` towards `rest`, with some random pushes."""
        gains, states, actions = self._gains(steps), [start], []
        for gain in gains:
            action = gain @ self.minus(states[-1], self.rest) + self.rng.normal(0, 0.05, self.inputs)
            actions.append(np.clip(action, -0.7, 0.7))
            states.append(self.wrapped(self.moved(states[-1], actions[-1])))
        memory = self.rng.choice([0, 1, 2, 3, 7, 50])
        return Course(
            states[:-1] + self._periods(steps), np.array(actions), gains, np.full(steps, gate), memory
        )

    def ring(self):
        """Return a ring of skewed gates around `rest`. Their edges may not quite invert their faces."""
        count, rng = self.rng.integers(1, 4), self.rng
        size = max(self.noise.max(), 1e-3) * 10 ** rng.uniform(0.8, 1.6) + 0.05 * (self.kind == "grid")
        edges = min(size, 0.25) * (np.eye(self.axes) + rng.normal(0, 0.15, (count, self.axes, self.axes)))
        widths = abs(edges).sum(-1) * rng.uniform(0.8, 1.1, (count, self.axes))
        centres = self.rest + 0.1 * widths * rng.normal(size=widths.shape) + self._periods(count)
        gates = Gates(centres, np.linalg.inv(edges), edges * rng.choice([1, 0.95]), widths)
        states, actions = np.tile(self.rest, (count, 1)), np.zeros((count, self.inputs))
        return Ring(
            Course(states, actions, self._gains(count), np.zeros(count), rng.choice([2, 5, 50])), gates, 40
        )


class Adversary:
    """Runs that follow a checked course. Each pushes one axis at one step, or one face of the last gate."""

    def __init__(self, system, checked, start, gates, runs):
        self.system, self.checked, self.start, self.gates = system, checked, start, gates
        rng, self.steps = system.rng, checked.sound - 1
        self.aims = np.zeros((self.steps + 1, runs, system.axes))
        self.aims[
            rng.integers(self.steps + 1, size=runs), range(runs), rng.integers(system.axes, size=runs)
        ] = 1
        if checked.stop == IN_GATE:
            self.aims[:, ::3] = 0
            self.aims[-1, ::3] = rng.choice(gates.faces[checked.gate], len(range(0, runs, 3)))
        self.aims *= rng.choice([-1, 1], (runs, 1))
        self.faults, self.reach = set(), 0.0

    def _feedback(self, step, states):
        course = self.checked.course
        away = self.system.minus(states, course.states[step])
        return course.actions[step] + (course.gains[step] @ away[..., None])[..., 0]

    def _starts(self, shares):
        if not isinstance(self.start, int):
            return np.tile(self.start, (len(shares), 1))
        centre, faces, _, widths = (part[self.start] for part in self.gates)
        away = shares @ np.linalg.inv(faces).T
        return centre + away / np.maximum(abs(away) / widths, 1).max(-1, keepdims=True) * (1 - 1e-9)

    def run(self, shares):
        """Judge the runs whose start and noise are `shares`. Return their states and their scores."""
        system, states = self.system, [self.system.wrapped(self._starts(shares[0]))]
        for step in range(self.steps):
            action = system.rounded(self._feedback(step, states[-1]))
            states.append(system.wrapped(system.moved(states[-1], action) + system.noise * shares[step + 1]))
        states = np.array(states)
        away = system.minus(states, self.checked.tube.centres[: len(states), None, : system.axes])
        self._judge(states, away)
        return states, (away * self.aims).sum((0, 2))

    def _judge(self, states, away):
        system, tube, rows = self.system, self.checked.tube, len(states)
        radii, action_radii = np.split(tube.radii[:rows, None], [system.axes], -1)
        letters = sum(system.labels[name](system.whole(states)) << bit for bit, name in enumerate(NAMES))
        sure, possible = tube.labels[:rows].T[..., None]
        actions = self._feedback(np.arange(rows - 1)[:, None], states[:-1])
        actions = np.where(action_radii[:-1] == 0, system.rounded(actions), actions)
        holds = {
            "box": abs(away) <= radii,
            "world": abs(states - system.low - system.span / 2) <= system.span / 2 + 1e-7,
            "label": (letters & sure == sure) & (letters | possible == possible),
            "action": abs(actions - tube.centres[: rows - 1, None, system.axes :]) <= action_radii[:-1],
            "limit": (abs(actions) <= 1) | system.kind.startswith(("grid", "scattered")),
        }
        if self.checked.stop == IN_GATE:
            centre, faces, _, widths = (part[self.checked.gate] for part in self.gates)
            last = system.minus(states[-1], centre)
            holds["gate"] = (abs(last @ faces.T) <= 1) & (abs(last) <= widths)
        self.faults |= {name for name, is_kept in holds.items() if not is_kept.all()}
        if rows > 1:
            self.reach = max(self.reach, (abs(away[-1]) / radii[-1]).max())

    def _adjoint_signs(self, states):
        """Return the corner of the start and the noise that is worst to first order, along each run."""
        system, steps = self.system, np.arange(self.steps)[:, None]
        nudged = states[:-1] + 1e-6 * np.eye(system.axes + 1, system.axes)[:, None, None]
        following = system.moved(nudged, self._feedback(steps, nudged))
        slopes, pulls = (following[:-1] - following[-1]) / 1e-6, self.aims.copy()
        for step in reversed(range(self.steps)):
            pulls[step] += np.einsum("irj,rj->ri", slopes[:, step], pulls[step + 1])
        if isinstance(self.start, int):
            pulls[0] = pulls[0] @ np.linalg.inv(self.gates.faces[self.start])
        return np.where(pulls < 0, -1.0, 1.0)

    def attack(self, rounds):
        """Begin with sampled runs, and improve each by adjoint signs and by local search in turn."""
        rng, shape = self.system.rng, self.aims.shape
        shares = rng.choice([-1.0, 1.0], shape)
        shares[:, ::4], shares[:, 1::4] = shares[0, ::4], shares[:, 1::4] * rng.random(shape)[:, 1::4]
        states, scores = self.run(shares)
        for turn in range(rounds):
            if turn % 3 == 0:
                tried = self._adjoint_signs(states)
            else:
                tried = np.where(rng.random(shape) < 0.1, np.clip(rng.normal(0, 2, shape), -1, 1), shares)
            found, new_scores = self.run(tried)
            is_better = new_scores > scores
            shares[:, is_better], states[:, is_better] = tried[:, is_better], found[:, is_better]
            scores = np.maximum(scores, new_scores)


def checked_tubes(system, checker, steps, has_loop):
    """Yield tubes with their starts and gates. If a ring closes, some start or end in its gates."""
    rng = system.rng
    start = system.wrapped(system.rest + rng.normal(0, rng.choice([0.02, 0.3]), system.axes))
    course = system.course(start, steps)
    yield checker.check(course, start), start, None
    action = system.rounded(course.actions[0] + 0.1)
    yield checker.check(system.course(start, steps), start, action, goes_on=True), start, None
    loop = checker.close(system.ring()) if has_loop else None
    if isinstance(loop, Loop):
        checker, gates = Checker(checker.world, checker.script, checker.max_gap, loop), loop.ring.gates
        gate = int(rng.integers(len(loop.lengths)))
        yield checker.from_gate(gate), gate, gates
        yield checker.check(system.course(system.wrapped(gates.centres[gate]), steps), gate), gate, gates
        yield checker.check(system.course(start, steps, gate), start), start, gates


@np.errstate(all="ignore")  # A course may diverge.
def attack_system(seed, noise_share=1.0, steps=30, runs=48, rounds=7, checker=None):
    """Attack the tubes of one system. Return a tally of them, and a line for each one that a run has left.

    A `checker` that is given may be slow, and so is not asked to close a ring.
    """
    system, tally, faults = System(seed), collections.Counter(), []
    tubes = checked_tubes(system, checker or system.checker(noise_share), steps, has_loop=checker is None)
    for checked, start, gates in tubes:
        tally["tubes"] += 1
        if not checked.sound:
            continue
        adversary = Adversary(system, checked, start, gates, runs)
        adversary.attack(rounds)
        if adversary.faults:
            faults.append(f"seed {seed}, tube {tally['tubes']}: {', '.join(sorted(adversary.faults))}")
        if checked.sound >= LONG_ENOUGH or checked.stop == IN_GATE:
            centres, radii = (part[: checked.sound, : system.axes] for part in checked.tube[:2])
            sure, possible = checked.tube.labels[: checked.sound].T
            is_on_seam = system.wraps & (abs(system.minus(centres, system.low)) < radii)
            features = {
                "non-trivial": True,
                "from a gate": isinstance(start, int),
                "into a gate": checked.stop == IN_GATE,
                "across a seam": is_on_seam.any(),
                "merged": checked.sound > 2 * checked.course.memory > 0,
                "with rounded feedback": system.kind == "grid" and checked.course.gains.any(),
                "with an undecided label": (sure != possible).any(),
                "filled to 90% at the end": adversary.reach > 0.9,
            }
            tally.update(name for name, is_so in features.items() if is_so)
    return tally, faults
