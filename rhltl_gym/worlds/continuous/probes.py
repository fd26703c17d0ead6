"""Chooses the states at which a label's function is compared with its trace.

Random states would miss a small region. So most lie near the edge of the label, or of one of its comparisons,
and those edges are found by splitting the boxes on which intervals leave the truth undecided.
"""

import numpy as np

from rhltl_gym.tracing.intervals import over_boxes
from rhltl_gym.tracing.values import Op
from rhltl_gym.worlds.continuous.traced_world import TracedWorld

_MOST_STATES, _FEWEST_STATES = 2000, 300
_MOST_OPERATIONS = 50_000  # A budget for all states together, so a costly label gets fewer states.
_MOST_COMPARISONS = 32
_PARTS, _SPLITS = 16, 4  # An edge is found to within 16 to the power -4 of each axis.
_KEPT_BOXES = 12
_NEAREST, _FARTHEST = -5, -1.5  # The distance from an edge, as a power of 10 times the axis's length.


def probes_for(dynamics: TracedWorld, output: int) -> np.ndarray:
    """Return states at which to test the label `output`. States near the label's own edge come first."""
    operations, rng = dynamics.operations, np.random.default_rng(0)
    nodes = operations.needed([output])
    comparisons = [n for n in nodes[:-1] if operations.nodes[n][0] in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL)]
    share = int(np.clip(_MOST_OPERATIONS / len(nodes), _FEWEST_STATES, _MOST_STATES)) // 4
    own = _edge(dynamics, output, rng)
    others = [_edge(dynamics, node, rng) for node in rng.permutation(comparisons)[:_MOST_COMPARISONS]]
    edges = np.concatenate([own, *others])
    # Where the edges of several comparisons meet, a region may be small along each of their axes.
    columns = (column[~np.isnan(column)] for column in edges.T)
    corners = np.transpose([_some(column, share, rng) for column in columns])
    anywhere = np.full(corners.shape, np.nan)
    centres = np.concatenate([_some(own, share, rng), _some(edges, share, rng), corners, anywhere])
    distances = 10 ** rng.uniform(_NEAREST, _FARTHEST, (len(centres), 1)) * (dynamics.high - dynamics.low)
    states = centres + distances * rng.uniform(-1, 1, centres.shape)
    is_inside = (dynamics.low <= states) & (states < dynamics.high)
    return np.where(is_inside, states, rng.uniform(dynamics.low, dynamics.high, states.shape))


def _some(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` of the rows with replacement, or return rows of NaN if there are none."""
    return rng.choice(rows, count) if len(rows) else np.full((count, *rows.shape[1:]), np.nan)


def _edge(dynamics: TracedWorld, node: int, rng: np.random.Generator) -> np.ndarray:
    """Return states near the edge of the region where the boolean `node` holds.

    They are as near as interval evaluation can tell. An axis on which `node` does not depend is NaN.
    """
    program, axes = dynamics.operations.program([node]), dynamics.operations.axes_of(node)
    corners, sides = dynamics.low[None], dynamics.high - dynamics.low
    for axis in axes * _SPLITS:
        step = np.zeros(len(sides))
        step[axis] = sides[axis] / _PARTS
        parts = (corners[:, None] + np.arange(_PARTS)[:, None] * step).reshape(-1, len(sides))
        smaller = sides - (_PARTS - 1) * step
        low, high = over_boxes(program, parts, parts + smaller, dynamics.actions[:1])[0, :, 0].T
        if not (low < high).any():
            break
        corners, sides = parts[rng.permutation(np.flatnonzero(low < high))[:_KEPT_BOXES]], smaller
    return np.where(sides < dynamics.high - dynamics.low, corners + sides / 2, np.nan)
