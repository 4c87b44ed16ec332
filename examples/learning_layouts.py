"""Train a network that places the antennas, through the gradient of the MSE. It needs PyTorch.

python examples/learning_layouts.py [STEPS]
"""

import sys

import numpy as np
import torch

from ofdmfas import Numerology, Problem, Region, random_paths
from ofdmfas.optimize import batch_mse, fixed_layout

USERS, ANTENNAS, BATCH = 2, 2, 64
rng = np.random.default_rng(0)
torch.manual_seed(0)


def draw(count):
    return [random_paths(rng, users=USERS, paths=2, max_delay=0) for _ in range(count)]


problem = Problem(
    *draw(1), antennas=ANTENNAS, region=Region(1.5), numerology=Numerology(subcarriers=1)
)
fixed = fixed_layout(problem.region, ANTENNAS)


class MSE(torch.autograd.Function):
    """From layouts (B, M, 2) to the MSE (B,) that the best b and w reach on each channel."""

    @staticmethod
    def forward(context, positions, channels):
        batch = batch_mse(problem, positions.detach().numpy(), channels=channels)
        context.slope = torch.from_numpy(batch.gradient.positions)
        return torch.from_numpy(batch.mse)

    @staticmethod
    def backward(context, upstream):
        return upstream[:, None, None] * context.slope, None


def features(channels):
    """Each user's power on a coarse grid over the region, as a sounding would measure it."""
    grid = np.mgrid[-0.75:0.75:5j, -0.75:0.75:5j].reshape(2, -1).T
    h = np.array([one.response(grid, problem.numerology)[0] for one in channels])
    return torch.from_numpy(np.log(abs(h) ** 2 + 0.05).reshape(len(h), -1))


network = torch.nn.Sequential(
    torch.nn.Linear(25 * USERS, 128), torch.nn.ReLU(), torch.nn.Linear(128, 2 * ANTENNAS)
).double()


def place(channels):
    return 0.75 * torch.tanh(
        network(features(channels)).view(-1, ANTENNAS, 2) + torch.tensor(fixed)
    )


optimizer = torch.optim.Adam(network.parameters(), lr=2e-3)
for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 600):
    positions = place(channels := draw(BATCH))
    crowding = torch.relu(0.5 - (positions[:, 0] - positions[:, 1]).norm(dim=1))
    optimizer.zero_grad()
    (MSE.apply(positions, channels).log() + 5 * crowding).mean().backward()
    optimizer.step()

unseen = draw(500)
learned = [problem.region.project(layout) for layout in place(unseen).detach().numpy()]
means = {
    name: batch_mse(problem, r, channels=unseen).mse.mean()
    for name, r in (("fixed", fixed), ("learned", learned))
}
print(*(f"{name} antennas: mean MSE {mean:.3f}" for name, mean in means.items()), sep="\n")
