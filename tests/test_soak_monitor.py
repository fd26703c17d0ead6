import pytest

import soak_pushes
import soak_random_moves
from soak import soak


def test_the_monitor_passes_the_energy_shield_and_catches_the_weaker_ones():
    monitor, bound, _ = soak("RHLTL-Grid-v0", "random", 200_000)
    assert not monitor.faults
    assert 40 < monitor.longest_gap <= bound
    assert soak("RHLTL-Grid-v0", "random", 200_000, shield="safety")[0].longest_gap > bound
    assert soak("RHLTL-Grid-v0", "random", 5000, shield="off")[0].faults["violations"] > 0


@pytest.mark.parametrize(
    ("policy", "keywords", "faults"),
    [
        *((policy, {}, set()) for policy in soak_random_moves.POLICIES),
        ("hazard-seeking", {"round_risk": 0.15}, {"too many violations"}),
        ("stalling", {"mean_gap": 60}, {"too many steps"}),
    ],
)
def test_the_monitor_of_random_moves_finds_a_limit_exceeded_only_when_it_is(policy, keywords, faults):
    monitor, _ = soak_random_moves.soak(policy, 200_000, task="slippery", **keywords)
    assert set(monitor.verdict(0.1, 50)) == faults
    assert monitor.rounds > 3000


@pytest.mark.parametrize("case", soak_pushes.CASES)
def test_a_patrol_goes_on_through_pushes(case):
    counts, faults = soak_pushes.soak("patrol", 1500, **soak_pushes.CASES[case])
    assert not faults and counts["mismatches"] > 15 and counts["visits"] > 1
