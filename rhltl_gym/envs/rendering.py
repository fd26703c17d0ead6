"""Pictures and text of an env's state. They show only the rewards and the movers that the agent can see."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rhltl_gym.base.figures import import_matplotlib
from rhltl_gym.drawing.backdrops import MapBackdrop
from rhltl_gym.drawing.systems import WALL_COLOUR, SystemPicture
from rhltl_gym.envs.crowd.sight import in_sight
from rhltl_gym.envs.simulator import Simulator
from rhltl_gym.worlds.finite.transition_system import TransitionSystem
from rhltl_gym.worlds.maps.grid import Grid

RENDER_MODES = ("human", "rgb_array", "ansi")

_MOVER_COLOUR = "darkviolet"
_TEXT_REACH = 12  # cells shown on each side of the agent
_FINEST_SPACING = 4.0  # With fewer points per cell, a close-up shows the agent's surroundings.
_CLOSE_UP_REACH = 8
_CLOSE_UP_SHARE = 0.32  # of the picture's width


class Scene(NamedTuple):
    """Everything that one frame shows. States are given as indices."""

    state: int
    rewards: dict[int, float]  # of the visible states
    moves: dict[int, int]  # the successor of each allowed action
    trail: list[int]
    plan: list[int]
    caption: str
    movers: Sequence[int] = ()


class Renderer:
    def __init__(self, simulator: Simulator, frames_per_second: int) -> None:
        self._simulator, self._frames_per_second = simulator, frames_per_second
        self._canvas: _Canvas | None = None
        self._window: Any = None

    def render(self, mode: str, env: int, trail: Sequence[int] = (), plan: Sequence[int] = ()) -> Any:
        scene = self._scene(env, trail, plan)
        if mode == "rgb_array":
            return self._frame(scene)
        if mode == "ansi":
            return _as_text(self._simulator.task.system, scene)
        self._show(scene)
        return None

    def _scene(self, env: int, trail: Sequence[int], plan: Sequence[int]) -> Scene:
        simulator = self._simulator
        outcome = simulator.outcomes[env]
        state = int(outcome["state"])
        visible, rewards = simulator.layout.visible_rewards(simulator.observations[env], state)
        successors = simulator.task.system.successors[state].tolist()
        flags, notes, movers = ["accepting", "intervened", "violated"], "", []
        if crowd := simulator.crowd:
            flags, notes = [*flags, "waiting", "collision"], f"   setback {outcome['setback']}"
            movers = in_sight(simulator.tables, state, crowd.runs.movers[env])
        notes += "".join(f"   {key}" for key in flags if outcome[key])
        return Scene(
            state,
            dict(zip(visible.tolist(), rewards.tolist(), strict=True)),
            {action: successors[action] for action in np.flatnonzero(simulator.masks[env]).tolist()},
            list(trail),
            list(plan),
            f"step {simulator.episodes['time'][env]}   energy {outcome['energy']:.1f}{notes}",
            movers,
        )

    def _frame(self, scene: Scene) -> np.ndarray:
        if self._canvas is None:
            system, settings = self._simulator.task.system, self._simulator.settings
            self._canvas = _Canvas(system, settings.reward_range[1], bool(settings.movers))
        return self._canvas.draw(scene)

    def _show(self, scene: Scene) -> None:
        """Show the scene in a window, or print it as text if matplotlib can't open a window."""
        pyplot = import_matplotlib("pyplot")
        if self._window is None:
            self._window = pyplot.figure("rhltl-gym", figsize=(5.6, 6.4))
        if self._window.canvas.required_interactive_framework is None:
            text = _as_text(self._simulator.task.system, scene)
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding))
            return
        self._window.clear()
        axes = self._window.add_axes((0, 0, 1, 1))
        axes.imshow(self._frame(scene))
        axes.axis("off")
        pyplot.pause(1 / self._frames_per_second)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
        self._window = self._canvas = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self._simulator, self._frames_per_second)


class _Canvas:
    """Draws the transition system once as a background, and each scene over a copy of that background."""

    def __init__(self, system: TransitionSystem, largest_reward: float, has_movers: bool) -> None:
        self._picture = picture = SystemPicture(system)
        self._largest_reward, self._on_grid = largest_reward, system.grid is not None
        legend = [
            ("agent", "o", "crimson"),
            ("allowed move", "-", "crimson"),
            ("reward", "o", "seagreen"),
            ("visible", "s", "#f3edb0"),
            ("trail", "-", "0.45"),
            ("plan", "--", "navy"),
        ]
        if has_movers:
            legend.append(("mover", "D", _MOVER_COLOUR))
        for label, style, colour in legend:
            picture.handles.append(picture.axes.plot([], [], style, color=colour, label=label)[0])
        picture.show_legend()
        picture.figure.canvas.draw()
        self._background = picture.figure.canvas.copy_from_bbox(picture.figure.bbox)
        self._close_up = None
        if isinstance(picture.backdrop, MapBackdrop) and picture.spacing < _FINEST_SPACING:
            self._close_up = _CloseUp(picture, picture.backdrop.image(picture.colours))

    def draw(self, scene: Scene) -> np.ndarray:
        figure = self._picture.figure
        artists = self._artists(self._picture.axes, self._picture.spacing, scene)
        artists.append(figure.text(0.5, 0.955, scene.caption, ha="center", size=11))
        figure.canvas.restore_region(self._background)
        for artist in artists:
            figure.draw_artist(artist)
        if self._close_up:
            self._close_up.centre_on(self._picture.points[scene.state])
            artists += self._artists(self._close_up.axes, self._close_up.spacing, scene)
            figure.draw_artist(self._close_up.axes)
        for artist in artists:
            artist.remove()
        return np.array(figure.canvas.buffer_rgba())[:, :, :3].copy()

    def _artists(self, axes: Any, spacing: float, scene: Scene) -> list[Any]:
        points = self._picture.points
        here = points[scene.state]
        seen, rewards = points[list(scene.rewards)], np.array(list(scene.rewards.values()))
        sizes = (0.6 * spacing) ** 2 * np.minimum(np.abs(rewards) / self._largest_reward, 1.5)
        shape = "s" if self._on_grid else "o"
        artists = [
            axes.scatter(*seen.T, s=spacing**2, marker=shape, color="#e6d94c", alpha=0.22, linewidths=0),
            axes.scatter(*seen.T, s=sizes, c=np.where(rewards < 0, "darkorange", "seagreen"), linewidths=0),
            *axes.plot(*points[scene.trail].T, color="0.45", linewidth=2, alpha=0.6),
            *axes.plot(*points[[scene.state, *scene.plan]].T, "--", color="navy", linewidth=2),
        ]
        for successor in scene.moves.values():
            artists += axes.plot(*np.transpose([here, (here + points[successor]) / 2]), color="crimson")
        if scene.movers:
            size = max(0.42 * spacing, 6) ** 2
            artists.append(
                axes.scatter(
                    *points[list(scene.movers)].T, size, _MOVER_COLOUR, marker="D", edgecolors="white"
                )
            )
        artists.append(
            axes.scatter(*here, s=max(0.42 * spacing, 7) ** 2, color="crimson", edgecolors="white")
        )
        return artists


class _CloseUp:
    """An inset with the cells around the agent, for a map that is too large to show them clearly."""

    def __init__(self, picture: SystemPicture, image: np.ndarray) -> None:
        self._map = picture.axes
        self._image = np.pad(image, [(_CLOSE_UP_REACH, _CLOSE_UP_REACH)] * 2 + [(0, 0)])
        width, height = picture.figure.get_size_inches()
        self._size = np.array([1, width / height]) * _CLOSE_UP_SHARE
        self.axes = picture.figure.add_axes((0, 0, *self._size), facecolor=WALL_COLOUR, xticks=[], yticks=[])
        self.axes.spines[:].set(color="crimson", linewidth=1.5)
        self._shown = self.axes.imshow(image[:1, :1], interpolation="nearest")
        self.spacing = 72 * width * _CLOSE_UP_SHARE / (2 * _CLOSE_UP_REACH + 1)

    def centre_on(self, point: np.ndarray) -> None:
        (column, row), side = point.astype(int), 2 * _CLOSE_UP_REACH + 1
        (left, top), (right, bottom) = point - side / 2, point + side / 2
        self._shown.set(data=self._image[row : row + side, column : column + side])
        self._shown.set_extent((left, right, bottom, top))
        self.axes.set(xlim=(left, right), ylim=(bottom, top))
        # The inset goes in the corner that is farthest from the agent.
        room = self._map.get_position(original=True)
        is_high = self._map.transLimits.transform(point) > 0.5
        self.axes.set_position((*np.where(is_high, room.min, room.max - self._size), *self._size))


def _symbol(system: TransitionSystem, grid: Grid, row: int, column: int) -> str:
    """Return a cell's own character, or the initial of its region. "@" is reserved for the agent."""
    state, symbol = grid.state_at[row, column], grid.rows[row][column]
    if state < 0:
        return symbol.replace("@", "#")
    labels = system.labelling.letters[system.labelling.letter_of[state]]
    regions = labels.intersection(grid.regions or ())
    return min(regions)[0] if regions else symbol.replace("@", ".")


def _as_text(system: TransitionSystem, scene: Scene) -> str:
    """Return the scene as text.

    On a map, each cell shows a mark (@ agent, & mover, * plan, + allowed, ~ trail), a symbol and a reward.
    """
    names = list(system.grid.moves) if system.grid else range(system.num_actions)
    lines = [scene.caption, "allowed: " + " ".join(str(names[action]) for action in scene.moves)]
    if system.grid is None:
        listed = {"at": [scene.state], "trail": scene.trail, "plan": scene.plan}
        listed |= {"movers": list(scene.movers)} if scene.movers else {}
        lines += [f"{key}: {[system.states[state] for state in states]}" for key, states in listed.items()]
        for state, reward in scene.rewards.items():
            lines.append(
                f"{reward:8.1f}  {system.states[state]!r} {sorted(system.labels_of(system.states[state]))}"
            )
        return "\n".join(lines) + "\n"

    marked = (
        ("~", scene.trail),
        ("+", scene.moves.values()),
        ("*", scene.plan),
        ("&", scene.movers),
        ("@", [scene.state]),
    )
    marks = {state: mark for mark, states in marked for state in states}
    rows, columns = (
        range(max(centre - _TEXT_REACH, 0), min(centre + _TEXT_REACH + 1, side))
        for centre, side in zip(system.grid.cells[scene.state], system.grid.state_at.shape, strict=True)
    )
    for row in rows:
        cells = []
        for column in columns:
            state, symbol = system.grid.state_at[row, column], _symbol(system, system.grid, row, column)
            amount = f"{scene.rewards[state]:.0f}" if state in scene.rewards else ""
            cells.append(f"{marks.get(state, ' ')}{symbol}{amount:<3}")
        lines.append("".join(cells).rstrip())
    return "\n".join(lines) + "\n"
