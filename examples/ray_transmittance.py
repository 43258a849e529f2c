"""Volume rendering of rays that each have their own number of samples."""

import torch
from torch import Tensor

import mmvram_torch as mm


def render(alphas: Tensor, colours: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Each ray's colour and opacity, from its samples' opacities [n] and colours [n, 3], nearest first.

    A product needs no logarithm, so a fully opaque sample is safe, in the gradient too.
    """
    transmittance = mm.segmented_scan(1 - alphas, offsets=offsets, op="prod", exclusive=True)
    weights = transmittance * alphas
    return mm.segmented_sum(weights[:, None] * colours, offsets=offsets), mm.segmented_sum(
        weights, offsets=offsets
    )


def main() -> None:
    # Parallel rays through a ball of fog, red in front and blue behind, sampled only inside it.
    step, density, heights = 0.01, 1.5, torch.tensor([0.0, 0.6, 0.95, 1.2])
    chords = 2 * (1 - heights**2).clamp(min=0).sqrt()
    lengths = (chords / step).round().long()
    in_front = mm.segment_positions(lengths=lengths) < mm.segmented_expand(lengths // 2, lengths=lengths)
    colours = torch.where(in_front[:, None], torch.tensor([1.0, 0, 0]), torch.tensor([0.0, 0, 1]))
    alphas = 1 - torch.full(in_front.shape, -density * step).exp()

    pixels, opacities = render(alphas, colours, mm.to_offsets(lengths=lengths))
    print("samples:", lengths.tolist())
    print("opacity:", opacities)
    print("by Beer and Lambert's law:", 1 - (-density * chords).exp())
    print("colours:", pixels, sep="\n")


if __name__ == "__main__":
    main()
