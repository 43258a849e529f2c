"""Every op, and both kinds of sparse matrix, under DDP and FSDP on two ranks, against one process."""

import copy
import itertools

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import mmvram_torch as mm
import mmvram_torch.distributed as md
from calls import CALLS
from ranks import Pool

F64, RANKS, STEPS = torch.float64, 2, 3
WRAPPERS = ["DDP", "FSDP2", "FSDP1"]
DENSE = torch.tensor([[1.0, 2, 0, 4], [0, 6, 7, 0], [9, 0, 11, 0], [0, 14, 0, 16]], dtype=F64) / 16


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    """Processes of their own, so that each op's first call there is made under a wrapper."""
    pool = Pool(tmp_path_factory.mktemp("data-parallel"), RANKS)
    yield lambda function, **arguments: pool.run(function, RANKS, **arguments)
    pool.close()


def wrapped(model, wrapper, **options):
    if wrapper == "DDP":
        return DistributedDataParallel(model)
    if wrapper == "FSDP1":
        return FullyShardedDataParallel(model, device_id=torch.device("cpu"), **options)
    return fully_shard(model, mesh=DeviceMesh.from_group(dist.group.WORLD, "cpu"), **options)


def train(model, losses):
    """Each step's results, which after the first depend on the gradients. `losses` gives both."""
    optimiser, seen = torch.optim.SGD(model.parameters(), 0.05, foreach=False), []
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss, result = losses(model)
        loss.backward()
        optimiser.step()
        seen.append(result.detach())
    return seen


def assert_trains_alike(world, model, wrapper, inputs, **options):
    """Each rank has one of the inputs, and one process has them all. Returns both models."""

    def own(model):
        return (y := model(inputs[world.rank])).sin().sum(), y

    def all_of_them(model):
        results = [model(x) for x in inputs]
        return sum(y.sin().sum() for y in results) / RANKS, results[world.rank]

    alone = copy.deepcopy(model)
    assert_close(train(model := wrapped(model, wrapper, **options), own), train(alone, all_of_them))
    return model, alone


class OneCall(nn.Module):
    """The op takes the parameters themselves, whose memory FSDP frees and finds again."""

    def __init__(self, name):
        super().__init__()
        self.name, inputs = name, CALLS[name].inputs()
        self.shapes = [x.shape for x in inputs]
        self.inputs = nn.ParameterList(torch.atleast_1d(x) for x in inputs)  # FSDP takes no 0-d ones

    def forward(self, scale):
        inputs = (x if shape else x[0] for x, shape in zip(self.inputs, self.shapes, strict=True))
        return CALLS[self.name](*inputs) * scale


def every_op(world, wrappers):
    options = {"FSDP2": {"reshard_after_forward": True}}
    for (turn, name), offset in itertools.product(enumerate(CALLS), range(len(wrappers))):
        wrapper = wrappers[(turn + offset) % len(wrappers)]
        try:
            assert_trains_alike(world, OneCall(name), wrapper, [0.5, -0.25], **options.get(wrapper, {}))
        except Exception as error:
            raise AssertionError(f"{name}, under {wrapper}") from error


def test_every_op(two_ranks):
    two_ranks(every_op, wrappers=WRAPPERS[:2])


@pytest.mark.exhaustive
def test_every_op_under_the_first_fsdp(two_ranks):
    two_ranks(every_op, wrappers=WRAPPERS[2:])


class Network(nn.Module):
    def __init__(self, matrix, learns):
        super().__init__()
        self.linear, self.deep = nn.Linear(2, 2, dtype=F64), nn.Sequential(nn.ModuleDict())
        self.deep[0]["M"] = matrix.with_values(nn.Parameter(matrix.values.clone())) if learns else matrix
        self.transpose = self.deep[0]["M"].T

    def forward(self, X):
        return self.transpose @ (self.deep[0]["M"] @ self.linear(X)).tanh()


def plain_matrix(world, wrapper):
    inputs = torch.randn(RANKS, 4, 2, dtype=F64)
    for learns, is_transpose_first in ((False, False), (True, False), (True, True)):
        model = Network(mm.SparseMatrix(DENSE.to_sparse()), learns)
        if is_transpose_first:
            model._modules["deep"] = model._modules.pop("deep")
        first = copy.deepcopy(model)
        model, alone = assert_trains_alike(world, model, wrapper, inputs)
        model = model.module if wrapper == "DDP" else model
        state = copy.deepcopy(model.state_dict())
        whole = {name: t.full_tensor() if isinstance(t, DTensor) else t for name, t in state.items()}
        first.load_state_dict(whole)
        for parameter in model.parameters():
            parameter.detach().zero_()
        model.load_state_dict(state)
        with torch.no_grad():
            assert_close([model(inputs[0]), first(inputs[0])], [alone(inputs[0])] * 2)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_plain_matrix_trains_as_on_one_process(two_ranks, wrapper):
    two_ranks(plain_matrix, wrapper=wrapper)


def unlike_matrices(world):
    dense, X = (DENSE, DENSE.flip(1))[world.rank], torch.ones(4, 2, dtype=F64)
    model = Network(mm.SparseMatrix(dense.to_sparse()), learns=False)
    wrapped(model, "DDP")(X)
    assert torch.equal(model.deep[0]["M"].to_dense(), dense)
    with pytest.raises(ValueError, match="must lie in the same places on every rank"):
        wrapped(Network(mm.SparseMatrix(dense.to_sparse()), learns=True), "DDP")


def test_no_rank_gets_the_values_of_another_structure(two_ranks):
    two_ranks(unlike_matrices)


def sharded_matrix(world, wrapper):
    X = torch.randn(4, 2, dtype=F64)
    # With the second, the ranks' shards have one shape, so nothing would stop one replacing the other.
    for dense, learns in itertools.product((DENSE, DENSE + 1), (False, True)):
        alone, M = Network(mm.SparseMatrix(dense.to_sparse()), learns), md.SparseMatrix(dense.to_sparse())
        model = Network(M, learns)
        model.linear.load_state_dict(alone.linear.state_dict())
        options = {"ignored_states": [model.deep[0]["M"].values]} if wrapper == "FSDP1" and learns else {}
        found = train(
            wrapped(model, wrapper, **options), lambda model, M=M: ((y := model(X[M.columns])).sin().sum(), y)
        )
        assert_close(
            found, train(alone, lambda model, M=M: ((y := model(X)).sin().sum() / RANKS, y[M.columns]))
        )
        assert_close(model.deep[0]["M"].values, alone.deep[0]["M"].values[M.entries])


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_each_rank_keeps_its_shard(two_ranks, wrapper):
    two_ranks(sharded_matrix, wrapper=wrapper)


def copies_of_a_trained_shard(world):
    own = [dist.new_group([rank]) for rank in range(RANKS)][world.rank]
    for wrapper in WRAPPERS:
        with pytest.raises(ValueError, match=r"must be sharded over the ranks \[0, 1\]"):
            wrapped(Network(md.SparseMatrix(DENSE.to_sparse(), group=own), learns=True), wrapper)


def test_copies_of_a_trained_shard_are_refused(two_ranks):
    two_ranks(copies_of_a_trained_shard)
