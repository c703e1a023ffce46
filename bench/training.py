"""Checks `veildraw train` against PyTorch, and then times a step beside Opacus's ghost clipping.

The argument is the directory of the release binaries. With a second, `check`, nothing is timed.
"""

import json
import struct
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from opacus import PrivacyEngine
from safetensors.torch import load_file, save_file
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

BINARY = Path(sys.argv[1]).resolve() / "veildraw"
EVERY_LAYER = """
target = "label"
layer = [
    { type = "conv", channels = 6, kernel = 3, padding = 1 },
    { type = "group-norm", groups = 2 },
    { type = "max-pool", kernel = 3, stride = 2, padding = 1 },
    { type = "tanh" },
    { type = "conv", channels = 4, kernel = 2, stride = 2, bias = false },
    { type = "avg-pool", kernel = 2, stride = 1 },
    { type = "flatten" },
    { type = "dense", units = 8 },
    { type = "relu" },
    { type = "dense", units = 3 },
]
sampling = { method = "shuffle", size = 8000, epochs = 1 }
privacy = { clip = 1, noise = 0.5, delta = 1e-5 }
optimizer = { rate = 1 }
"""
RECORDS, SIZE = 60_000, 600


def every_layer() -> Any:
    return nn.Sequential(
        nn.Conv2d(3, 6, 3, padding=1),
        nn.GroupNorm(2, 6),
        nn.MaxPool2d(3, 2, 1),
        nn.Tanh(),
        nn.Conv2d(6, 4, 2, stride=2, bias=False),
        nn.AvgPool2d(2, 1),
        nn.Flatten(),
        nn.Linear(24, 8),
        nn.ReLU(),
        nn.Linear(8, 3),
    )


def veildraw(directory: Path, line: str) -> Any:
    command = [str(BINARY), *line.split(), "--json", "--key", "key"]
    return json.loads(
        subprocess.run(command, cwd=directory, capture_output=True, check=True).stdout
    )


def seal(directory: Path, name: str, images: Any, labels: Any) -> None:
    for part, values in [("images", images), ("labels", labels)]:
        header = struct.pack(f">4B{values.dim()}I", 0, 0, 8, values.dim(), *values.shape)
        (directory / f"{name}-{part}").write_bytes(header + values.byte().numpy().tobytes())
    budget = "--epsilon 1e4 --delta 0.1 --neighbours zero-out"
    veildraw(directory, f"seal {name}-images --labels {name}-labels --to {name} {budget}")


def check(directory: Path) -> None:
    torch.manual_seed(0)
    images, labels = torch.randint(0, 256, (8000, 12, 16, 3)), torch.randint(0, 10, (8000,)) // 4
    inputs, start = images.permute(0, 3, 1, 2) / 255, every_layer()
    seal(directory, "real", images, labels)
    seal(directory, "unlabelled", images, labels + 100)
    (directory / "layers.toml").write_text(EVERY_LAYER)
    save_file(start.state_dict(), directory / "start")

    def ours(out: str, options: str, vault: str = "real") -> Any:
        veildraw(
            directory, f"train {vault} --recipe layers.toml --weights start --out {out} {options}"
        )
        model = every_layer()
        model.load_state_dict(load_file(directory / out / "model.safetensors"))
        return model

    def moved(model: Any, since: Any = start) -> list[Any]:
        return [a - b for a, b in zip(since.parameters(), model.parameters(), strict=True)]

    def compare(name: str, found: list[Any], due: list[Any], allowed: float) -> None:
        errors = [((a - b).norm() / b.norm()).item() for a, b in zip(found, due, strict=True)]
        print(f"| {name} | {max(errors):.0e} |")
        if not max(errors) < allowed:
            sys.exit(f"{name} differs from PyTorch: {errors}")

    def loss(parameters: Any, image: Any, label: Any) -> Any:
        outputs = torch.func.functional_call(start, parameters, image[None])
        return nn.functional.cross_entropy(outputs, label[None])

    print("| Beside PyTorch | Largest relative error of a tensor |\n|---|---|")
    parameters = {name: value.detach() for name, value in start.named_parameters()}
    each = list(
        torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, inputs, labels).values()
    )
    compare("gradients", moved(ours("plain", "--no-privacy")), [g.mean(0) for g in each], 1e-3)

    # One seed gives one noise, so a run in which no record counts takes it away again.
    norms = torch.cat([gradients.flatten(1) for gradients in each], 1).norm(dim=1)
    clip = norms.median().item()
    options = f"--seed 1 --set privacy.clip={clip}"
    found = moved(ours("clipped", options), ours("noise", options, "unlabelled"))
    # Veildraw clips 1.5% short, to allow for the rounding of a sum of this many rows.
    factors = (clip / 1.0152 / norms).clamp(max=1) / len(norms)
    compare("clipped sums", found, [torch.einsum("i,i...->...", factors, g) for g in each], 1e-2)

    for kind, rate in [("sgd", 0.1), ("adam", 0.003)]:
        model = every_layer()
        model.load_state_dict(start.state_dict())
        optimizer = (
            torch.optim.Adam(model.parameters(), rate, weight_decay=0.01)
            if kind == "adam"
            else torch.optim.SGD(model.parameters(), rate, momentum=0.9, weight_decay=0.01)
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 5)
        for _ in range(5):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            schedule.step()
        keys = f"type={kind} rate={rate} momentum=0.9 weight_decay=0.01 schedule=cosine".split()
        options = " ".join(f"--set optimizer.{key}" for key in keys)
        trained = ours(kind, f"--no-privacy --set sampling.epochs=5 {options}")
        compare(f"five steps of {kind}", moved(trained), moved(model), 1e-2)

    predictions = veildraw(directory, "predict adam real")["predictions"]
    probabilities = torch.tensor([prediction["probabilities"] for prediction in predictions])
    compare("predictions of exported weights", [probabilities], [trained(inputs).softmax(1)], 1e-5)


def opacus_epoch(images: Any, labels: Any, sampling: bool) -> Callable[[], None]:
    model = nn.Sequential(nn.Linear(784, 1000), nn.ReLU(), nn.Linear(1000, 10))
    model, optimizer, criterion, loader = PrivacyEngine().make_private(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), 0.1),
        data_loader=DataLoader(TensorDataset(images.flatten(1) / 255, labels), SIZE),
        criterion=nn.CrossEntropyLoss(),
        noise_multiplier=6,
        max_grad_norm=4,
        grad_sample_mode="ghost",
    )
    batches = loader if sampling else list(loader)

    def epoch() -> None:
        for inputs, targets in batches:
            optimizer.zero_grad()
            criterion(model(inputs), targets).backward()
            optimizer.step()

    return epoch


def race(directory: Path) -> None:
    torch.set_num_threads(2)
    images, labels = torch.randint(0, 256, (RECORDS, 28, 28)), torch.randint(0, 10, (RECORDS,))
    seal(directory, "digits", images, labels)
    recipe = Path(__file__).resolve().parent.parent / "recipes/mnist-pixels.toml"

    def ours(memory: str) -> Callable[[], None]:
        line = (
            f"train digits --recipe {recipe} --set sampling.epochs=8 --threads 2 --memory {memory}"
        )
        return lambda: veildraw(directory, f"{line} --out {time.time_ns()}")

    contenders = {
        "Opacus, ghost clipping, with its Poisson loader": (opacus_epoch(images, labels, True), 1),
        "Opacus, on batches drawn beforehand": (opacus_epoch(images, labels, False), 1),
        "Veildraw, the vault decrypted once": (ours("256MiB"), 8),
        "Veildraw, each epoch through sealed scratch space": (ours("64MiB"), 8),
    }
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(4):
        for name, (run, epochs) in contenders.items():
            started = time.perf_counter()
            run()
            best[name] = min(
                best[name], (time.perf_counter() - started) / (epochs * RECORDS / SIZE)
            )
    print("\n| A step on two threads | Milliseconds | Times faster |\n|---|---|---|")
    for name, seconds in best.items():
        print(f"| {name} | {1000 * seconds:.1f} | {next(iter(best.values())) / seconds:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        check(Path(temporary))
        if sys.argv[2:] != ["check"]:
            race(Path(temporary))
