"""Generalised advantage estimation over a rollout in which episodes end and restart."""

import torch
from torch import Tensor

import mmvram_torch as mm


def advantages(
    rewards: Tensor, values: Tensor, dones: Tensor, gamma: float = 0.99, lam: float = 0.95
) -> Tensor:
    """A[t] = δ[t] + γλ·A[t+1] within an episode.

    `rewards` and `dones` are [steps, environments], and `dones` marks an episode's last step. `values` has
    one more step, from which the unfinished episodes bootstrap.
    """
    deltas = rewards + gamma * values[1:].masked_fill(dones, 0) - values[:-1]
    # Each episode is a segment. A factor of zero at its end would let a NaN through to the earlier ones.
    return mm.linear_recurrence(gamma * lam, deltas, flags=dones.roll(1, 0), reverse=True)


def main() -> None:
    dones = torch.tensor([[0, 0, 1, 0, 0, 1], [0, 0, 0, 0, 1, 0]], dtype=torch.bool).T
    rewards, values = dones.float(), torch.zeros(7, 2)
    print("a reward of 1 at each episode's end is credited to that episode's steps alone:")
    print(advantages(rewards, values, dones).T)


if __name__ == "__main__":
    main()
