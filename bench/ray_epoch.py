"""An epoch of 4 GB on two Ray workers, beside two threads of one process, on the same directory."""

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import veildraw
from cluster import two_nodes

RECORDS, WIDTH, SIZE = 4_000_000, 1000, 1000


def main(work: Path) -> None:
    import veildraw.ray as on_ray

    data = np.broadcast_to(np.ones(WIDTH, np.uint8), (RECORDS, WIDTH))
    vault, to = veildraw.seal(data, work / "vault"), work / "epoch"
    # The first tasks start the workers.
    on_ray.draw(veildraw.seal(data[:100_000], work / "small"), SIZE, work / "first", memory="16MiB")
    local = {"method": "poisson", "size": SIZE, "to": to, "threads": 2, "memory": "512MiB"}
    draws: dict[str, Callable[[], object]] = {
        "Two threads": lambda: veildraw.command("sample", vault, **local),
        "Two Ray workers": lambda: on_ray.draw(vault, SIZE, to, memory="256MiB"),
    }
    times: dict[str, list[float]] = {name: [] for name in draws}
    for name, draw in 3 * list(draws.items()):
        start = time.perf_counter()
        draw()
        times[name].append(time.perf_counter() - start)
        assert len(veildraw.Epoch(to)) == RECORDS // SIZE
        shutil.rmtree(to)
    for name, seconds in times.items():
        ratio, each = min(seconds) / min(times["Two threads"]), [round(one, 1) for one in seconds]
        print(f"{name}: {each} s; the best is {ratio:.2f} times that of two threads")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, two_nodes(Path(directory, "key")):
        main(Path(directory))
