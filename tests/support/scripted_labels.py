"""An env whose labels follow a script, whatever the actions."""

import gymnasium as gym


class Scripted(gym.Env):
    """Shows `prefix`, and then `loop` for ever. With no loop it terminates at the end of the prefix."""

    def __init__(self, prefix=(None,), loop=(), action_space=None):
        self.word, self.first_of_loop = [*prefix, *loop], len(prefix)
        self.action_space = action_space or gym.spaces.Discrete(1)
        self.observation_space = gym.spaces.Discrete(len(self.word))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place = self.place + 1 if self.place + 1 < len(self.word) else self.first_of_loop
        return self.place, 5.0, self.place + 1 == len(self.word) == self.first_of_loop, False, {"own": 1}


def place_of(env):
    return env.place


def scripted_labels(env):
    return env.word[env.place]
