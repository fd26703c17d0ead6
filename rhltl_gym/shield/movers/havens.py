"""Finds the havens, where the agent can wait, and ranks that keep the agent within reach of a haven."""

from collections.abc import Iterator

import numpy as np

from rhltl_gym.jit.compiling import hot
from rhltl_gym.shield.movers.records import FAR, Floor, Graph
from rhltl_gym.solvers.games.game import Game, choices, grouped
from rhltl_gym.solvers.games.moves import LOST, worst
from rhltl_gym.solvers.games.solver import Solution, Solver
from rhltl_gym.worlds.finite.transition_system import TransitionSystem


def _graph(sources: np.ndarray, ends: np.ndarray, size: int) -> Graph:
    return Graph(*grouped(sources, ends, size))


def _distinct(sources: np.ndarray, ends: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.sort(sources.astype(np.int64) * size + ends)
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], size)


def floor_of(system: TransitionSystem) -> Floor:
    """The spots of `system`, and the steps that a mover can make between them."""
    outcomes, spots, everywhere = system.outcomes, system.spots, np.arange(system.num_states, dtype=np.int32)
    spot_of, size = (everywhere, len(everywhere)) if spots is None else (spots.of_state, len(spots.names))
    moves = np.repeat(np.arange(system.successors.size), np.diff(outcomes.offsets))
    places, targets = moves // system.num_actions, outcomes.targets
    stays = system.successors.ravel() >= 0
    stays[moves[spot_of[places] != spot_of[targets]]] = False
    arcs = [(spot_of[places], spot_of[targets]), (np.arange(size), np.arange(size))]
    if spots is not None:
        arcs.append((np.nonzero(spots.steps >= 0)[0], spots.steps[spots.steps >= 0]))
    sources, ends = _distinct(
        np.concatenate([a for a, _ in arcs]), np.concatenate([b for _, b in arcs]), size
    )
    behind = _graph(ends, sources, size)
    before = (
        behind if spots is None else _graph(*_distinct(targets, places, len(everywhere)), len(everywhere))
    )
    graphs = _graph(spot_of, everywhere, size), _graph(sources, ends, size), behind, before
    return Floor(spot_of.astype(np.int32), *graphs, stays.reshape(system.successors.shape))


@hot
def _can_lead_within(
    game: Game, usable: np.ndarray, to_haven: np.ndarray, state: int, place: int, steps: int
) -> bool:
    """Whether some `usable` move from the node has all its outcomes within `steps` of a haven."""
    for choice in choices(game.script, game.kind_of[place], state):
        for action in range(game.num_actions - 1, -1, -1):  # On a map, the last action is to stay.
            following = to_haven[game.script.targets[choice]]
            if usable[place, action] and worst(game.moves, place, action, following, steps + 1)[0] <= steps:
                return True
    return False


@hot
def _measure(game: Game, usable: np.ndarray, is_ranked: np.ndarray, to_haven: np.ndarray, steps: int) -> int:
    """Make one pass over `to_haven`, and return the number of nodes that changed.

    If `steps` is 0, the pass strikes out each supposed haven that has no usable move to other havens.
    Otherwise it marks the nodes that are `steps` away from a haven.
    """
    changes = 0
    for state in range(len(to_haven)):
        for place in range(to_haven.shape[1]):
            if not (is_ranked[state, place] and to_haven[state, place] == (FAR if steps else 0)):
                continue
            if _can_lead_within(game, usable, to_haven, state, place, max(steps - 1, 0)) == (steps > 0):
                to_haven[state, place], changes = steps if steps else FAR, changes + 1
    return changes


class HavenSolver(Solver):
    """A solver that counts a node as lost if no haven is in reach from it, even with nobody about."""

    def __init__(self, game: Game, floor: Floor, horizon: int) -> None:
        super().__init__(game)
        self.floor, self._horizon = floor, horizon

    def to_haven(self, solution: Solution) -> np.ndarray:
        """The steps from each node to a haven, or `FAR` where they are not fewer than the horizon."""
        is_ranked, stays = solution.ranks < LOST, self.floor.stays
        to_haven = np.where(is_ranked, np.int32(0), np.int32(FAR))
        while _measure(self.game, stays, is_ranked, to_haven, 0):
            pass
        for steps in range(1, self._horizon):
            if not _measure(self.game, np.ones_like(stays), is_ranked, to_haven, steps):
                break
        return to_haven

    def shrinking(self, max_gap: int, looser: Solution | None = None) -> Iterator[Solution]:
        while True:
            for solution in super().shrinking(max_gap, looser):
                yield solution
            ranks = np.where(self.to_haven(solution) < FAR, solution.ranks, np.int32(LOST))
            if np.array_equal(ranks, solution.ranks):
                return
            looser = solution._replace(ranks=ranks)
