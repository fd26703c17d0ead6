"""A robot on a ROS map does its rounds among people, whose places come in metres, as a tracker gives them.

`cell_at` takes any point of the map, also one that is too near a wall for the robot.
The env stands in for the ward. On a real robot, the shield and the loop would be all that is needed.
"""

from pathlib import Path

import gymnasium as gym

from rhltl_gym import Shield, Task

task = Task.from_file(Path(__file__).with_name("ward") / "ward.toml")
system, shield = task.system, Shield(task)
ward = gym.make("RHLTL-Crowd-v0", task=task, shield="off", max_episode_steps=-1)  # it only watches
trolley = [system.cell_at(x, 3.25) for x in (15.25, 15.75, 16.25)]  # across the door to the bed

_, info = ward.reset(seed=0)
began = 0
for step in range(1, 601):
    people = [system.pose(system.states[mover]) for mover in info["movers"]]
    shield.observe([system.cell_at(x, y) for x, y in people], blocked=trolley if step > 300 else [])
    _, _, has_failed, _, info = ward.step(shield.step(shield.fallback_action()))
    assert not has_failed
    if shield.accepting:
        setback = shield.info()["setback"]
        print(f"Step {step}: a round took {step - began} steps, with a setback of {setback}.")
        assert step - began <= shield.gap_bound + setback
        began = step
