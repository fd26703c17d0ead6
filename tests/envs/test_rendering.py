import gymnasium as gym
import networkx as nx
import numpy as np
import pytest

import rhltl_agents
from rhltl_gym import Task, TransitionSystem
from rollouts import ENV_IDS, make, rollout


@pytest.mark.parametrize(
    ("env_id", "kind"),
    [
        *(pytest.param(ENV_IDS[0], kind, marks=pytest.mark.gymnasium) for kind in ("single", "vector")),
        *((env_id, "single") for env_id in ENV_IDS[1:-1]),
        (ENV_IDS[-1], "vector"),
    ],
)
def test_record_video_writes_three_episodes_of_changing_frames(env_id, kind, tmp_path, monkeypatch):
    moviepy = pytest.importorskip("moviepy")
    monkeypatch.delenv("DISPLAY", raising=False)
    wrappers = gym.wrappers if kind == "single" else gym.wrappers.vector
    if not hasattr(wrappers, "RecordVideo"):
        pytest.skip("this Gymnasium has no RecordVideo for vector envs")
    inner = make(env_id, kind, render_mode="rgb_array", max_episode_steps=4)
    env = wrappers.RecordVideo(inner, str(tmp_path / "videos"), episode_trigger=lambda episode: episode < 3)
    for seed in range(3):
        env.reset(seed=seed)
        for _ in range(4):
            env.step(0 if kind == "single" else np.zeros(3, int))
    env.close()
    videos = list((tmp_path / "videos").glob("*.mp4"))
    assert len(videos) == 3
    for video in videos:
        with moviepy.VideoFileClip(video) as clip:
            frames = np.array(list(clip.iter_frames())[:4], np.int16)
        assert frames.std(axis=(1, 2, 3)).min() > 10
        assert np.abs(np.diff(frames, axis=0)).max(axis=(1, 2, 3)).min() > 100


def test_text_shows_the_agent_the_trail_the_plan_and_only_visible_rewards():
    env = gym.make("RHLTL-Grid-v0", render_mode="ansi")
    env.reset(seed=0)
    observation, _, _, _, info, _ = rollout(env, 6)[-1]
    before = env.render()
    rhltl_agents.make("receding-horizon", env).act(observation, info)
    drawn = "".join(env.render().splitlines()[2:])
    assert "*" not in before
    assert all(mark in drawn for mark in "@*~+BSRX")
    visible, _ = env.unwrapped.layout.visible_rewards(observation, info["state"])
    assert len("".join(c if c.isdigit() else " " for c in drawn).split()) == len(visible)


def test_a_controllers_plan_appears_in_the_picture():
    env = gym.make("RHLTL-Grid-v0", render_mode="rgb_array")
    observation, info = env.reset(seed=0)
    before = env.render()
    rhltl_agents.make("receding-horizon", env).act(observation, info)
    assert (env.render() != before).any(axis=2).sum() > 50


@pytest.mark.gymnasium
def test_human_mode_prints_where_there_is_no_display(capsys):
    with gym.make("RHLTL-Grid-v0", render_mode="human") as env:
        env.reset(seed=0)
        env.step(0)
    assert "step 1" in capsys.readouterr().out


def test_a_large_map_is_cropped_to_its_floor_and_has_a_close_up():
    rows = ["#" * 400] * 50 + ["#" * 100 + "." * 200 + "#" * 100] * 200
    system = TransitionSystem.from_ascii(rows, start=(60, 110), regions={"dock": [(240, 290)]})
    task = Task(system, "GF dock")
    axes = task.draw().axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((98.5, 300.5), (249.5, 48.5))
    assert [text.get_text() for text in axes.texts] == ["dock"]
    env = gym.make("RHLTL-Grid-v0", task=task, render_mode="rgb_array")
    env.reset(seed=0)
    is_red = (env.render()[:560] == (220, 20, 60)).all(axis=2)
    assert is_red[:150, :150].any()  # the agent
    assert is_red[380:, 360:].sum() > 300  # the close-up, in the farthest corner


def test_a_street_network_names_only_its_labels_and_keeps_its_shape():
    graph = nx.grid_2d_graph(7, 7)
    for east, north in graph:
        graph.add_node((east, north), lon=10 + east / 1e3, lat=60 + north / 1e3)
    task = Task(
        TransitionSystem.from_networkx(graph, (0, 0), weight=None, regions={"depot": (3, 3)}), "GF depot"
    )
    for axes in (task.draw().axes[0], task.draw_energy().axes[0]):
        assert [text.get_text() for text in axes.texts] == ["depot"]
        assert axes.get_aspect() == pytest.approx(2, rel=1e-3)


def test_text_shows_regions_and_keeps_its_mark_for_the_agent():
    system = TransitionSystem.from_ascii("..@.", walls="@", start=(0, 0), regions={"dock": [(0, 1)]})
    env = gym.make("RHLTL-Grid-v0", task=Task(system, "GF dock"), render_mode="ansi")
    env.reset(seed=0)
    assert [c for c in env.render().splitlines()[-1] if c in "@.d#"] == list("@.d#.")
