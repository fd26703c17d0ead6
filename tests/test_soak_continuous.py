import math

import pytest

from soak_continuous import CAR, CASES, POLICIES, judge_flag, judge_patrol, judge_upright, soak

DEPOT, GATE, CORNER = (1.8, 1.8, 0), (8.2, 8.2, 0), (9.5, 0.5, 0)
ROUND = [DEPOT, CORNER, GATE, GATE]
UP, DOWN = (math.tau + 0.19, 0), (0.21, 0)


@pytest.mark.parametrize(
    ("judge", "states", "visits", "wait", "faults"),
    [
        (judge_flag, [(0, 0), (0.5, 0)], [1], 1, []),
        (judge_flag, [(0, 0), (0.5, 0)], [], 1, ["unreported visits"]),
        (judge_flag, [(0, 0), (0.499, 0)], [1], 1, ["flag missed", "false visits"]),
        (judge_upright, [DOWN] * 50 + [UP] * 151, [51], 50, []),
        (judge_upright, [DOWN] * 50 + [UP] * 151, [50], 50, ["false visits"]),
        (judge_upright, [UP] * 200 + [DOWN], [], 201, []),
        (judge_upright, [UP] * 200, [], 0, ["ended early"]),
        (judge_patrol, ROUND, [3], 3, []),
        (judge_patrol, ROUND + [GATE] * 5, [3], 6, []),
        (judge_patrol, ROUND, [2], 2, ["false visits"]),
        (judge_patrol, [(4, 5.9, 0), (6, 5.9, 0)], [], 2, ["pillars touched"]),
        (judge_patrol, [(9.9, 5, 0)], [], 1, ["fences touched"]),
    ],
)
def test_the_monitor_measures_the_wait_and_names_each_fault(judge, states, visits, wait, faults):
    found_wait, found = judge(states, visits)
    assert (found_wait, [name for name in found if found[name]]) == (wait, faults)


def test_the_monitor_passes_the_shielded_car_and_catches_weaker_shields(tmp_path, capsys):
    case = CASES["the patrolling car"]
    env = case.make(steps=200)
    for policy in POLICIES:
        longest, faults = soak(case, env, policy, 1)
        assert not faults and 100 < longest <= CAR.MAX_GAP
    assert set(soak(case, case.make(steps=200, shield="safety", max_gap=None), "stalling", 1)[1]) == {"late"}
    assert soak(case, case.make(shield="off", max_gap=None), "hazard-seeking", 1)[1]["violations"]
    env.action_masks = lambda: env.shield.action_masks() & False
    assert set(soak(case, env, "random", 1)[1]) == {"empty masks"}

    CAR.main(tmp_path / "car.png", steps=150)
    assert "rounds at steps [1" in capsys.readouterr().out and (tmp_path / "car.png").stat().st_size
