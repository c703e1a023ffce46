"""`veildraw.torch`, and the known ways in which DP-SGD goes wrong around a loader."""

import copy
import gc
import itertools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from opacus import GradSampleModule
from opacus.data_loader import DPDataLoader
from opacus.optimizers import DPOptimizer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import veildraw
from veildraw.torch import Loader, make_private

pytestmark = pytest.mark.filterwarnings("ignore:column .x. has NaN", "ignore:Full backward hook")
torch.set_num_threads(1)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 50), nn.Tanh(), nn.Linear(50, 2))


def private(vault, size=100, *, model=None, seed=None, **changes):
    model = model or network()
    options = {"epochs": 2, "noise_multiplier": 2.0, "max_grad_norm": 0.5, "target_delta": 1e-6}
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    return make_private(model, optimizer, Loader(vault, size, seed=seed), **options | changes)


def step(model, optimizer, x, y, reduction="mean"):
    """Gives the gradient that the step used."""
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(x), y, reduction=reduction).backward()
    optimizer.step()
    gradients = [one.grad.flatten() for one in model.parameters() if one.grad is not None]
    return torch.cat(gradients) if gradients else None


def train(model, optimizer, loader, steps=None):
    """Gives the ids in each batch of one pass."""
    seen = []
    for ids, x, y in itertools.islice(loader, steps):
        step(model, optimizer, x, y)
        seen.append(tuple(ids[ids > 0].tolist()))
    return seen


def stock_step(model, x, y, size, reduction="mean"):
    model = GradSampleModule(model, loss_reduction=reduction)
    options = {"max_grad_norm": 0.5, "expected_batch_size": size, "loss_reduction": reduction}
    optimizer = DPOptimizer(
        torch.optim.SGD(model.parameters(), lr=1), noise_multiplier=0, **options
    )
    return step(model, optimizer, x, y, reduction)


def spent(vault):
    return vault.budget()["spent"]["epsilon"]


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_padded_batch_gives_the_update_of_the_unpadded_one(points, reduction):
    model, optimizer, loader = private(points, noise_multiplier=0, loss_reduction=reduction, seed=1)
    ids, x, y = next(iter(loader))
    real = ids > 0
    assert real.sum() != 100 and not real.all()
    expected = stock_step(network(), x[real], y[real], 100, reduction)
    # The loop never sees the mask, and what it puts in the padding makes no difference.
    x[~real] = torch.nan
    torch.testing.assert_close(step(model, optimizer, x, y, reduction), expected)
    # The controls: leaving the padding in, and dividing by the mask's sum.
    assert not torch.allclose(
        stock_step(network(), x.nan_to_num(), y, 100, reduction), expected, 1e-3
    )
    assert not torch.allclose(expected * 100 / real.sum(), expected, 1e-3)
    assert spent(points) == 0


def test_pieces_of_a_sample_give_the_update_of_the_whole(points):
    def weights(**changes):
        model, optimizer, loader = private(points, seed=1, **changes)
        assert len(train(model, optimizer, loader)) == len(loader) and loader.steps_left == 10
        return nn.utils.parameters_to_vector(model.parameters())

    torch.testing.assert_close(weights(max_physical_batch_size=32), weights())


def test_a_rate_that_is_not_the_inverse_of_a_whole_number(points):
    *_, loader = private(points, 300, epochs=100, noise_multiplier=8)
    run = {"records": 1000, "noise": 8, "steps": 300, "delta": 1e-6}
    assert len(loader) == 3 and loader.epsilon == spent(points)
    assert loader.epsilon == pytest.approx(veildraw.account(size=300, **run).epsilon, 0.007)
    plain = Loader(points, 300, seed=1)
    assert np.mean([len(ids) for _ in range(100) for ids, *_ in plain]) == pytest.approx(300, abs=3)
    # The control: Opacus takes its rate from the loader's length.
    stock = DPDataLoader.from_data_loader(DataLoader(TensorDataset(torch.zeros(1000)), 300))
    assert stock.sample_rate == 0.25


def test_an_empty_batch_is_a_step_with_all_of_the_noise(points):
    model, optimizer, loader = private(points, 1, seed=1)
    noise = []
    for ids, x, y in itertools.islice(loader, 60):
        gradient = step(model, optimizer, x, y)
        noise += [] if ids.any() else [gradient]
    assert len(noise) > 10 and loader.steps_left == 2000 - 60
    assert torch.cat(noise).std() == pytest.approx(2.0 * 0.5, 0.03)
    assert len({tuple(one.tolist()) for one in noise}) == len(noise)


def test_a_record_that_is_not_finite_or_lacks_a_value_adds_nothing():
    x = np.array([[np.nan] * 4, [np.inf] * 4, [1] * 4, [2] * 4], np.float32)
    vault = veildraw.seal({"x": x, "y": [0, 0, None, 1]}, "v")
    model, optimizer, loader = private(vault, 4, model=nn.Linear(4, 2), noise_multiplier=0)
    before, (x, y) = copy.deepcopy(model._module.state_dict()), next(iter(loader))
    alone = nn.Linear(4, 2)
    alone.load_state_dict(before)
    torch.testing.assert_close(
        step(model, optimizer, x, y), stock_step(alone, x[y == 1], y[y == 1], 4)
    )


@pytest.mark.parametrize("seed", [None, 1])
def test_loader_workers_repeat_no_batch(points, seed):
    workers = DataLoader(Loader(points, 90, seed=seed), batch_size=None, num_workers=2)
    seen = [tuple(ids.tolist()) for _ in range(2) for ids, *_ in workers]
    assert len(seen) == len(set(seen)) == 22

    *_, loader = private(points)
    with pytest.raises(veildraw.InputError, match="without DataLoader workers"):
        next(iter(DataLoader(loader, batch_size=None, num_workers=2)))
    with pytest.raises(veildraw.InputError):
        pickle.dumps(loader)


def test_a_forked_process_repeats_neither_samples_nor_noise(points):
    def noise_and_sample():
        model, optimizer, loader = private(points)
        ids, x, y = next(iter(loader))
        # With these inputs, the first layer's gradient is only noise.
        return (
            step(model, optimizer, 0 * x, y)[:200].tolist(),
            ids.tolist(),
            torch.randn(3).tolist(),
        )

    model, optimizer, loader = private(points, run="shared")
    _, x, y = next(iter(loader))
    reading, writing = os.pipe()
    if os.fork() == 0:
        try:
            with torch.autograd.set_multithreading_enabled(False):
                with pytest.raises(veildraw.InputError, match="would repeat"):
                    step(model, optimizer, x, y)
                loader.close()
                os.write(writing, pickle.dumps(noise_and_sample()))
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        theirs = pickle.load(pipe)
    os.wait()
    ours = noise_and_sample()
    # The last is the control: PyTorch's generator, which Opacus draws its noise from, does repeat.
    assert ours[0] != theirs[0] and ours[1] != theirs[1] and ours[2] == theirs[2]


def test_each_batch_takes_exactly_one_step(points):
    model, optimizer, loader = private(points)
    batches = iter(loader)
    _, x, y = next(batches)
    step(model, optimizer, x, y)
    weights = nn.utils.parameters_to_vector(model.parameters())
    with pytest.raises(veildraw.InputError, match="no per-example gradients"):
        optimizer.step()
    with pytest.raises(veildraw.InputError, match="a second step on one batch"):
        step(model, optimizer, x, y)
    _, x, y = next(batches)
    with pytest.raises(veildraw.InputError, match="pass the whole batch"):
        step(model, optimizer, torch.cat([x, x]), torch.cat([y, y]))
    assert torch.equal(nn.utils.parameters_to_vector(model.parameters()), weights)
    _, x, y = next(batches)
    model(x).sum().backward()
    assert all(parameter.grad is None for parameter in model.parameters())
    with pytest.raises(veildraw.InputError, match="the plain optimizer"):
        optimizer.original_optimizer.step()
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(1))
    with pytest.raises(veildraw.InputError, match="GradScaler"):
        scaler.step(optimizer)
    with pytest.raises(veildraw.InputError, match="has had no optimizer.step"):
        next(batches)


def test_no_batch_is_skipped_or_given_to_an_older_loop(points):
    model, optimizer, loader = private(points, 1000)
    with pytest.raises(veildraw.InputError, match="has had no optimizer.step"):
        list(loader)
    model, optimizer, loader = private(points)
    older = iter(loader)
    model(next(older)[1]).sum().backward()
    next(iter(loader))
    with pytest.raises(veildraw.InputError, match="no per-example gradients"):
        optimizer.step()
    with pytest.raises(veildraw.InputError, match="another loop"):
        next(older)
    loader.close()
    with pytest.raises(veildraw.InputError, match="closed"):
        next(iter(loader))


class Centre(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(4))

    def forward(self, x):
        self.mean += x.mean(0)
        return x


def test_a_batch_reaches_the_model_only_through_the_step(points):
    frozen = nn.Sequential(nn.BatchNorm1d(4).requires_grad_(False), nn.Linear(4, 2))
    for model, problem in [(frozen, "mixes rows"), (nn.Embedding(3, 2, max_norm=1), "max_norm")]:
        with pytest.raises(veildraw.InputError, match=problem):
            private(points, model=model)
    model = network()
    options = {"epochs": 1, "target_epsilon": 1, "max_grad_norm": 1, "target_delta": 1e-6}
    with pytest.raises(veildraw.InputError, match="lacks 2.weight"):
        make_private(model, torch.optim.SGD(model[0].parameters()), Loader(points, 9), **options)
    assert spent(points) == 0

    centre = Centre()
    with pytest.raises(veildraw.InputError, match="mean changed"):
        train(*private(points, model=nn.Sequential(centre, nn.Linear(4, 2))))
    assert not centre.mean.any()

    # A pass without a step leaves no row in what is saved. In stock Opacus it does.
    x = torch.full((3, 4), 1234.5)
    for wrapped, leaks in [(private(points)[0], False), (GradSampleModule(network()), True)]:
        wrapped(x)
        assert (x.numpy().tobytes() in pickle.dumps(wrapped.to_standard_module())) == leaks


def test_rows_come_in_a_secret_order_and_in_place_layers_work(points):
    model = nn.Sequential(nn.Linear(4, 9), nn.ReLU(inplace=True), nn.Linear(9, 2))
    model, optimizer, loader = private(points, model=model)
    assert all(list(one) != sorted(one) for one in train(model, optimizer, loader))
    assert (len(loader.dataset), loader.batch_size, optimizer.noise_multiplier) == (1000, 100, 2)


def test_stopping_early_repeats_nothing_and_adds_no_steps(points):
    model, optimizer, loader = private(points)
    charged, seen = spent(points), train(model, optimizer, loader, 3)
    assert 0 < loader.epsilon_so_far() < loader.epsilon == charged
    for _ in range(6):
        seen += train(model, optimizer, loader, 3)
    assert len(seen) == len(set(seen)) == 20 and loader.epsilon_so_far() == charged
    with pytest.raises(veildraw.BudgetError, match="all 20 steps"):
        iter(loader)

    train(*private(points), 1)
    gc.collect()
    assert spent(points) == pytest.approx(2 * charged)


def test_resuming_keeps_what_was_spent(points):
    options = {"run": "a", "epochs": 100, "noise_multiplier": 4}
    model, optimizer, loader = private(points, **options)
    seen, charged = train(model, optimizer, loader, 7), spent(points)
    loader.close()
    model, optimizer, loader = private(points, **options)
    assert loader.steps_left == 993 and loader.epsilon == charged
    assert not set(seen) & set(train(model, optimizer, loader, 3))
    loader.close()

    # A process that is killed loses the rest of the five steps that it last recorded.
    if os.fork() == 0:
        try:
            loader = private(points, **options)[2]
            next(iter(loader))
        finally:
            os._exit(0)
    os.wait()
    assert private(points, **options)[2].steps_left == 985 and spent(points) == charged
    with pytest.raises(veildraw.InputError, match="was paid for with other"):
        private(points, **options | {"noise_multiplier": 3})
    train(*private(points, **options | {"run": "b"}), 1)
    assert spent(points) == pytest.approx(2 * charged)


def test_a_refusal_costs_nothing_and_leaves_the_model_as_it_was(points):
    model = network()
    with pytest.raises(veildraw.BudgetError):
        private(points, model=model, target_delta=0.01)
    with pytest.raises(veildraw.InputError, match="BatchNorm"):
        private(points, model=nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2)))
    options = {"epochs": 1, "target_epsilon": 1, "max_grad_norm": 1, "target_delta": 1e-6}
    for loader in (DataLoader([1]), Loader(points, 10, method="shuffle")):
        with pytest.raises(veildraw.InputError):
            make_private(model, torch.optim.SGD(model.parameters()), loader, **options)
    assert spent(points) == 0
    assert private(points, model=model, noise_multiplier=None, target_epsilon=1)[2].epsilon <= 1


def test_two_ranks_together_see_each_sample_exactly_once(points):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [subprocess.Popen([sys.executable, __file__, rank], env=environment) for rank in "01"]
    assert [rank.wait(timeout=200) for rank in ranks] == [0, 0]
    (first, weights, plain), (second, same, other) = (
        pickle.loads(Path(rank).read_bytes()) for rank in "01"
    )
    assert len(points.budget()["jobs"]) == 1 and torch.equal(weights, same)

    model, optimizer, loader = private(points, 99, seed=1)
    whole = train(model, optimizer, loader)
    assert [sorted(a + b) for a, b in zip(first, second, strict=True)] == list(map(sorted, whole))
    # So the noise was added once, and the sum was divided by the whole expected size.
    torch.testing.assert_close(weights, nn.utils.parameters_to_vector(model.parameters()))
    alone = [sorted(ids.tolist()) for ids, *_ in Loader(points, 99, seed=2)]
    assert [sorted(a + b) for a, b in zip(plain, other, strict=True)] == alone


def fail_on_one_rank(vault, rank):
    model, _, loader = private(vault, model=nn.parallel.DistributedDataParallel(network()))
    _, x, _ = next(iter(loader))
    if rank == 1:
        with pytest.raises(RuntimeError, match="refunded when rank 0 ends it"):
            model(x[:, :3])
    else:
        model(x).mean().backward()
        assert spent(vault) == loader.epsilon
        loader.close()
        assert spent(vault) == 0


def run_rank(rank):
    store = f"file://{os.getcwd()}/store"
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    vault = veildraw.Vault("points")
    with pytest.raises(veildraw.BudgetError):
        private(vault, model=nn.parallel.DistributedDataParallel(network()), target_delta=0.01)
    with pytest.raises(veildraw.InputError, match="different arguments"):
        private(vault, model=nn.parallel.DistributedDataParallel(network()), max_grad_norm=1 + rank)
    fail_on_one_rank(vault, rank)
    model, *rest = private(vault, 99, model=nn.parallel.DistributedDataParallel(network()), seed=1)
    seen, weights = train(model, *rest), nn.utils.parameters_to_vector(model.parameters()).detach()
    plain = [ids.tolist() for ids, *_ in Loader(vault, 99, seed=2, shard=True)]
    Path(str(rank)).write_bytes(pickle.dumps((seen, weights, plain)))
    torch.distributed.destroy_process_group()


def test_the_example_learns():
    example = Path(__file__).parents[2] / "examples/fashion_mnist.py"
    data = Path(os.environ["VEILDRAW_FETCHED"]) / "fashion-mnist"
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(
        [sys.executable, example, data, "1"], env=environment, text=True
    )
    assert float(output.split()[1]) > 0.55 and "neighbours: replace" in output


if __name__ == "__main__":
    run_rank(int(sys.argv[1]))
