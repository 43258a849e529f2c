"""Each example runs, and agrees with a plain-torch version in values and gradients."""

import copy
import itertools
import runpy
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import tensor
from torch.testing import assert_close

from support import ROOT

PRINTS = {
    "gae": "0.8845, 0.9405, 1.0000, 0.8845",
    "gnn": "'convs.2': 'fused'",
    "moe_routing": "the whole layer: ",
    "packed_mamba": "one document at a time: True",
    "packed_sequences": "[0, 1, 2, 3, 0, 1, 0, 1, 2, 3, 4, 5]",
    "ray_transmittance": "opacity: tensor([0.9502,",
}


def example(name):
    return SimpleNamespace(**runpy.run_path(ROOT / "examples" / f"{name}.py"))


def variable(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def spans(offsets):
    return list(itertools.starmap(slice, itertools.pairwise(offsets.tolist())))


def assert_agree(actual, expected, inputs):
    assert_close(actual, expected)
    grad = torch.randn_like(actual)
    assert_close(*(torch.autograd.grad(result, inputs, grad) for result in (actual, expected)))


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_runs_as_a_script(path, capsys):
    if path.stem == "gnn":
        pytest.importorskip("torch_geometric")
    runpy.run_path(path, run_name="__main__")
    assert PRINTS[path.stem] in capsys.readouterr().out


def test_packed_sequences():
    packed, offsets = example("packed_sequences"), tensor([0, 5, 6, 6, 13], dtype=torch.int32)
    tokens, logits = torch.randint(7, (13,)), variable(13, 7)
    assert packed.position_ids(offsets, 13).tolist() == [*range(5), 0, *range(7)]
    expected = [
        F.cross_entropy(logits[span][:-1], tokens[span][1:])
        if len(tokens[span]) > 1
        else logits.new_zeros(())
        for span in spans(offsets)
    ]
    assert_agree(packed.document_losses(logits, tokens, offsets), torch.stack(expected), [logits])


def mamba_token_by_token(layer, x):
    """One document, in plain torch."""
    mixed, gate, step = layer.project_in(x).split([layer.conv.in_channels, x.shape[1], layer.heads], 1)
    mixed = layer.conv(F.pad(mixed.T, (layer.conv.kernel_size[0] - 1, 0))).T
    state, outputs = 0, []
    for q, k, v, size in zip(
        *F.silu(mixed).split(layer.parts, 1), F.softplus(step)[..., None, None], strict=True
    ):
        decay = (-size * layer.log_rate.exp()[:, None, None]).exp()
        state = decay * state + size * k[:, None] * v.view(layer.heads, 1, -1)
        outputs.append((q @ state).flatten())
    return layer.project_out(torch.stack(outputs) * F.silu(gate))


@pytest.mark.parametrize("chunk", [1, 4, 64])
def test_a_packed_mamba_layer_equals_one_document_at_a_time(chunk):
    """In chunks of 4, documents start at either end of a chunk, lie within one, and span several."""
    layer = example("packed_mamba").PackedMamba(6, heads=2, state=5, chunk=chunk).double()
    x, offsets = variable(37, 6), tensor([0, 8, 9, 9, 11, 26, 37], dtype=torch.int32)
    documents = [x[span] for span in spans(offsets) if len(x[span])]
    inputs = [x, *layer.parameters()]
    assert_agree(
        layer(x, offsets), torch.cat([mamba_token_by_token(layer, each) for each in documents]), inputs
    )
    assert_close(layer(x, offsets), torch.cat([layer(each, tensor([0, len(each)])) for each in documents]))


def test_gae():
    rewards, values, dones = variable(30, 4), variable(31, 4), torch.rand(30, 4) < 0.2
    advantage, expected = 0, []
    for t in reversed(range(30)):
        advantage = rewards[t] - values[t] + 0.9 * (values[t + 1] + 0.8 * advantage) * ~dones[t]
        expected.insert(0, advantage)
    actual = example("gae").advantages(rewards, values, dones, gamma=0.9, lam=0.8)
    assert_agree(actual, torch.stack(expected), [rewards, values])


def test_a_nan_stays_in_its_episode():
    rewards, dones = torch.tensor([[1.0, 1, 1, torch.nan]]).T, torch.tensor([[False, True, False, False]]).T
    advantages = example("gae").advantages(rewards, torch.zeros(5, 1), dones)
    assert advantages.isnan().flatten().tolist() == [False, False, True, True]


def test_moe_routing():
    moe, x, logits, weights = example("moe_routing"), variable(20, 3), variable(20, 5), variable(5, 3, 4)
    logits.data[:, 4] = -99  # an expert that gets nothing
    loads, expected = [0] * 5, x.new_zeros(20, 4)
    for token, (scores, experts) in enumerate(zip(*logits.topk(2), strict=True)):
        for gate, expert in zip(scores.softmax(0), experts, strict=True):
            loads[expert] += 1
            if loads[expert] <= 9:
                expected[token] += gate * x[token] @ weights[expert]
    assert max(loads) > 9
    assert moe.route(logits.topk(2).indices.flatten(), 5)[1].tolist() == [0, *itertools.accumulate(loads)]
    assert_close(moe.mixture(x, logits, weights, 2, 9, ours=False), expected)
    assert_agree(moe.mixture(x, logits, weights, 2, 9), expected, [x, logits, weights])


def test_the_gnn_learns_as_the_stock_model_does():
    pytest.importorskip("torch_geometric")
    gnn = example("gnn")
    stock = gnn.GraphSAGE(gnn.COLOURS, 32, num_layers=2, out_channels=gnn.COLOURS)
    ours, graphs = gnn.accelerate(copy.deepcopy(stock)), [gnn.random_graph(300) for _ in range(40)]
    losses = gnn.train(ours, graphs)[0]
    assert losses[-1] < losses[0] / 2
    assert_close(losses, gnn.train(stock, graphs)[0], atol=1e-2, rtol=0)


@pytest.mark.exhaustive
def test_sampling_gives_the_text_that_transformers_does(capsys):
    example("transformers/sampling").main()
    theirs, ours = (line.partition(": ")[2] for line in capsys.readouterr().out.splitlines())
    assert len(ours) > 100
    assert ours == theirs


def test_ray_transmittance():
    offsets, colours, alphas = tensor([0, 4, 4, 5, 12]), variable(12, 3), torch.rand(12, dtype=torch.float64)
    alphas[[1, 8]], alphas[6] = 1, 0
    alphas.requires_grad_()
    expected = []
    for span in spans(offsets):
        light, pixel = 1, colours.new_zeros(4)
        for alpha, colour in zip(alphas[span], colours[span], strict=True):
            light, pixel = light * (1 - alpha), pixel + light * alpha * F.pad(colour, (0, 1), value=1)
        expected.append(pixel)
    actual = torch.column_stack(example("ray_transmittance").render(alphas, colours, offsets))
    assert_agree(actual, torch.stack(expected), [alphas, colours])
