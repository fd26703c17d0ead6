import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecCheckNan, VecFrameStack, VecNormalize

from rhltl_agents.teaching import InterventionCost, TaughtPPO
from rhltl_gym import InputError, shield_env


class Dial(gym.Env):
    """Its mask, which is random, is its observation."""

    def __init__(self, sizes):
        self.sizes = sizes
        self.action_space = gym.spaces.MultiDiscrete(sizes) if sizes[1:] else gym.spaces.Discrete(sizes[0])
        self.observation_space = gym.spaces.Box(0, 1, (sum(sizes),))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(None)[0], {}

    def step(self, action):
        parts = [self.np_random.permutation(size) < self.np_random.integers(1, size) for size in self.sizes]
        self.mask = np.concatenate(parts)
        return self.mask.astype(np.float32), self.np_random.random(), False, False, {}

    def action_masks(self):
        return self.mask


def learner(kind, sizes, **keywords):
    """It makes one step of plain gradient descent, so its weights show the gradient."""
    network = {"net_arch": [8], "optimizer_class": torch.optim.SGD}
    update = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "learning_rate": 1, "max_grad_norm": 1e9}
    return kind("MlpPolicy", Dial(sizes), policy_kwargs=network, seed=3, **update, **keywords)


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()


@pytest.mark.parametrize("sizes", [[4], [3, 4]])
def test_the_gradient_gains_that_of_the_term_and_the_share_is_logged(sizes):
    plain = learner(MaskablePPO, sizes).learn(32)
    taught = learner(TaughtPPO, sizes, teach=0.7).learn(32)
    policy = learner(MaskablePPO, sizes).policy
    masks = torch.tensor(taught.rollout_buffer.observations).reshape(32, -1)
    parts = policy.action_net(policy.mlp_extractor.forward_actor(masks)).split(sizes, 1)
    shares = [
        (part.softmax(1) * mask).sum(1) for part, mask in zip(parts, masks.split(sizes, 1), strict=True)
    ]
    allowed = torch.stack(shares).prod(0)
    slopes = torch.autograd.grad(-allowed.log().mean(), list(policy.parameters()), materialize_grads=True)
    expected = 0.7 * torch.cat([slope.ravel() for slope in slopes])
    assert expected.abs().max() > 0.01
    assert torch.allclose(weights(plain) - weights(taught), expected, atol=1e-5)
    logged = taught.logger.name_to_value["train/masked_probability"]
    assert logged == pytest.approx(1 - allowed.mean().item(), abs=1e-5)


def test_with_no_weight_it_is_maskable_ppo_bit_for_bit():
    plain = learner(MaskablePPO, [4]).learn(96)
    assert torch.equal(weights(plain), weights(learner(TaughtPPO, [4], teach=0).learn(96)))


def test_a_saved_model_keeps_its_weight_and_also_loads_as_maskable_ppo(tmp_path):
    taught = learner(TaughtPPO, [4], teach=0.7).learn(32)
    taught.save(tmp_path / "model")
    assert TaughtPPO.load(tmp_path / "model", Dial([4])).learn(32).teach == 0.7
    assert torch.equal(weights(MaskablePPO.load(tmp_path / "model")), weights(taught))


def test_an_intervention_costs_the_learner_and_not_the_report():
    def cliff():
        return shield_env(gym.make("CliffWalking-v1"), "F goal & G !cliff")

    envs = InterventionCost(make_vec_env(cliff), teach=2)
    envs.reset()
    steps = [envs.step(np.array([1]))]  # always right, which at first is over the cliff
    while not steps[-1][2][0]:
        steps.append(envs.step(np.array([1])))
    replaced = [infos[0]["intervened"] for *_, infos in steps]
    assert set(replaced) == {True, False}
    assert [step[1][0] for step in steps] == pytest.approx([-1.4 if one else -1 for one in replaced])
    assert steps[-1][3][0]["episode"]["r"] == -len(steps)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda envs: VecNormalize(InterventionCost(envs)),
        lambda envs: InterventionCost(VecNormalize(envs)),
        lambda envs: InterventionCost(VecFrameStack(VecCheckNan(VecNormalize(envs, norm_reward=False)), 1)),
        lambda envs: VecNormalize(InterventionCost(VecNormalize(envs, norm_reward=False))),
    ],
)
def test_the_cost_reaches_the_replay_buffer_once_wherever_rewards_are_normalised(wrap):
    def cliff():
        env = shield_env(gym.make("CliffWalking-v1"), "F goal & G !cliff")
        return gym.wrappers.TransformObservation(env, lambda s: np.float32([s]), gym.spaces.Box(0, 47, (1,)))

    expected = []

    def note(variables, _):
        expected.append(-1.2 if variables["infos"][0]["intervened"] else -1.0)
        return True

    model = DQN("MlpPolicy", wrap(make_vec_env(cliff)), buffer_size=60, learning_starts=99, seed=0)
    model.learn(60, callback=note)
    assert set(expected) == {-1.2, -1.0}
    assert model.replay_buffer.rewards[:, 0] == pytest.approx(expected)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="teach"):
        learner(TaughtPPO, [4], teach=-1)
    with pytest.raises(InputError, match="VecEnv"):
        InterventionCost(gym.make("CliffWalking-v1"))
    envs = InterventionCost(make_vec_env("CliffWalking-v1"))
    envs.reset()
    with pytest.raises(InputError, match="under a shield"):
        envs.step(np.array([0]))
