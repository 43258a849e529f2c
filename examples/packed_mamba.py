"""A layer like Mamba-2's, on documents that are packed end to end. Nothing passes from one to the next."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import mmvram_torch as mm


def chunked_state(
    q: Tensor, k: Tensor, v: Tensor, log_decay: Tensor, positions: Tensor, chunk: int
) -> Tensor:
    """y[t] = q[t] @ S[t], where S[t] = decay[t] * S[t - 1] + outer(k[t], v[t]), from 0 in each document.

    q and k are [n, state], v is [n, heads, features], and `log_decay` is [n, heads]. `positions` has each
    token's position in its document. Only one S is stored for each chunk of tokens.
    """
    n = len(v)

    def in_chunks(x: Tensor) -> Tensor:
        """The padding has position 0, so it joins no document."""
        return F.pad(x, (0, 0) * (x.dim() - 1) + (0, -n % chunk)).unflatten(0, (-1, chunk))

    # In the products, c is a chunk, t and s are places in it, h is a head, and S is [d, f].
    q, k, v, log_decay, positions = map(in_chunks, (q, k, v, log_decay, positions))
    places = torch.arange(chunk, device=v.device)
    distances = places[:, None] - places
    sees = (distances >= 0) & (distances <= positions[:, :, None])  # s is in t's document, and not after t
    began_earlier = positions > places

    # 1. Within a chunk, it is attention with a decaying mask.
    decayed = mm.segmented_scan(log_decay, flags=positions == 0, dim=1)
    decays = (decayed[:, :, None] - decayed[:, None]).masked_fill(~sees[..., None], -torch.inf).exp()
    within = torch.einsum("ctsh,cshf->cthf", (q @ k.mT)[..., None] * decays, v)

    # 2. Each chunk adds to the state of the document that it leaves open, and those states are carried on.
    added = torch.einsum("csd,cshf->chdf", k, decays[:, -1, :, :, None] * v)
    states = mm.linear_recurrence(decayed[:, -1, :, None, None].exp(), added, flags=~began_earlier[:, -1])

    # 3. A token whose document began before its chunk also reads the state that entered.
    carried = torch.einsum("ctd,chdf->cthf", q, states.roll(1, 0)) * decayed.exp()[..., None]
    return (within + carried.where(began_earlier[..., None, None], 0)).flatten(0, 1)[:n]


class PackedMamba(nn.Module):
    def __init__(
        self, features: int, heads: int = 4, state: int = 16, taps: int = 4, chunk: int = 64
    ) -> None:
        super().__init__()
        self.heads, self.chunk, self.parts = heads, chunk, (state, state, features)
        channels = sum(self.parts)
        self.project_in = nn.Linear(features, channels + features + heads)
        self.conv = nn.Conv1d(channels, channels, taps, groups=channels)
        self.log_rate = nn.Parameter(torch.linspace(-4, 0, heads))
        self.project_out = nn.Sequential(nn.RMSNorm(features), nn.Linear(features, features))

    def forward(self, x: Tensor, cu_seqlens: Tensor) -> Tensor:
        """x is [tokens, features]."""
        mixed, gate, step = self.project_in(x).split([self.conv.in_channels, x.shape[1], self.heads], 1)
        mixed = mm.segmented_conv(mixed, self.conv.weight.squeeze(1), bias=self.conv.bias, offsets=cu_seqlens)
        q, k, v = F.silu(mixed).split(self.parts, 1)
        step, positions = F.softplus(step), mm.segment_positions(offsets=cu_seqlens, size=len(x))
        v = v.unflatten(1, (self.heads, -1)) * step[..., None]
        y = chunked_state(q, k, v, -step * self.log_rate.exp(), positions, self.chunk)
        return self.project_out(y.flatten(1) * F.silu(gate))


def main() -> None:
    torch.manual_seed(0)
    layer, documents = PackedMamba(32), [torch.randn(length, 32) for length in (150, 3, 70)]
    cu_seqlens = mm.to_offsets(lengths=torch.tensor([len(document) for document in documents]))
    packed = layer(torch.cat(documents), cu_seqlens)
    apart = torch.cat([layer(document, torch.tensor([0, len(document)])) for document in documents])
    print("packed equals one document at a time:", torch.allclose(packed, apart, atol=1e-4))


if __name__ == "__main__":
    main()
