"""`veildraw.ray`, on two nodes, with the vault in S3."""

import itertools
import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import veildraw
from cluster import two_nodes
from s3_server import apart_from_names

RECORDS, SMALL = 12_000, {"memory": "2MiB"}
MARK, SEED = "patient-Qx7", 0x1122334455667788


@pytest.fixture(scope="module")
def cluster(s3_server, tmp_path_factory):
    """Every argument and result, however small, goes through the object store."""
    key = tmp_path_factory.mktemp("cluster") / "key"
    with two_nodes(key, max_direct_call_object_size=0) as cluster:
        # Ray reads its settings when it is imported.
        global ray
        import ray.train.torch

        import veildraw.ray  # noqa: F401

        ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
        cluster.key = key
        yield cluster


@pytest.fixture(autouse=True)
def shared_key(home, cluster, monkeypatch):
    monkeypatch.setenv("VEILDRAW_KEY", str(cluster.key))


@pytest.fixture
def files():
    """Of unequal sizes. Only the last has a fraction, and a long note. The second has no `x`."""
    ends, paths = [1, 5000, 5001, RECORDS + 1], ["a.csv", "b.csv", "c.csv"]
    for path, (first, end) in zip(paths, itertools.pairwise(ends), strict=True):
        x, note = (".5", MARK * 40) if path == "c.csv" else ("", MARK)
        rows = "".join(
            f"{at},{'' if at == 5000 else at % 10}{x},{note}\n" for at in range(first, end)
        )
        Path(path).write_text(f"id,x,note\n{rows}")
    return paths


@pytest.fixture
def vault(s3, files):
    return veildraw.ray.seal(files, f"{s3.url}/vault", epsilon=50, delta=1e-5)


def test_workers_guess_only_without_a_schema(s3):
    Path("a.csv").write_text("seen\n01/02/2024\n13/02/2024\n")
    column = {"name": "seen", "type": "date"}
    with pytest.raises(veildraw.InputError, match="`dates=`"):
        veildraw.ray.seal("a.csv", f"{s3.url}/silent", schema=[column])
    for name, schema in [("inferred", None), ("told", [column | {"dates": "dmy"}])]:
        vault = veildraw.ray.seal("a.csv", f"{s3.url}/{name}", schema=schema)
        assert str(next(vault.unseal())["seen"][0]) == "2024-02-01"


def ids(batches):
    return [batch["id"][batch.mask].tolist() for batch in batches]


def test_many_files_give_the_vault_of_one_process(s3, files, vault):
    local = veildraw.seal(files, "local")
    assert vault.columns == local.columns and vault.budget()["budget"]["epsilon"] == 50
    ours, theirs = (next(one.unseal(RECORDS)).to_pandas() for one in (vault, local))
    assert ours.equals(theirs) and len(ours) == RECORDS

    before = s3.names()
    Path("b.csv").write_text("id,x,note\nfive,0,a\n")
    with pytest.raises(veildraw.InputError, match='b.csv, line 2, column "id"'):
        veildraw.ray.seal(files, f"{s3.url}/other", schema=vault.columns)
    veildraw.seal({"a": [1]}, "else", key="other.key")
    with pytest.raises(veildraw.IntegrityError, match="another key than the driver"):
        veildraw.ray.seal(files, f"{s3.url}/other", worker_key=Path("other.key").absolute())
    with pytest.raises(veildraw.Error, match="put a copy of the key on every node"):
        veildraw.ray.draw(vault, 500, f"{s3.url}/other", worker_key="/absent")
    assert s3.names() == before


@pytest.mark.parametrize("method", ["poisson", "swo", "shuffle"])
def test_a_fixed_seed_gives_the_samples_of_one_process(s3, files, method):
    vault = veildraw.seal(files, f"{s3.url}/vault")
    with s3.watching() as log:
        epoch = veildraw.ray.draw(vault, 500, f"{s3.url}/epoch", method=method, seed=1, **SMALL)
    drawn = ids(epoch.batches())
    if method == "shuffle":
        # A shuffle's order follows from the layout as well as the seed.
        again = veildraw.ray.draw(vault, 500, f"{s3.url}/again", method=method, seed=1, **SMALL)
        assert sorted(itertools.chain(*drawn)) == list(range(1, RECORDS + 1))
        assert ids(again.batches()) == drawn
    else:
        assert drawn == ids(vault.batches(500, method=method, seed=1))
    assert not [name for name in s3.names() if "scratch" in name]

    shape = {"records": RECORDS, "width": veildraw.command("info", vault)["width"], "size": 500}
    plan = veildraw.command("plan", **shape, method=method, store="s3", workers=2, **SMALL)
    assert min(plan["tasks"][-2:]) > 2
    assert len(log) == pytest.approx(plan["requests"], 0.02)
    assert sum(one.sent for one in log) == pytest.approx(plan["bytes_read"], 0.02)
    assert sum(one.received for one in log) == pytest.approx(plan["bytes_written"], 0.02)


def test_the_servers_log_is_the_same_for_other_data_and_seeds(s3):
    def requests(seed):
        x = np.random.default_rng(seed).random((RECORDS, 60))
        vault = veildraw.seal(x, f"{s3.url}/{seed:016x}/vault")
        with s3.watching() as log:
            veildraw.ray.draw(vault, 500, f"{s3.url}/{seed:016x}/epoch", **SMALL)
        return apart_from_names(log)

    assert requests(1) == requests(2)


def test_killed_workers_and_faults_lose_nothing_and_repeat_nothing(s3, vault):
    import psutil

    marks, killed, turns = ["/records-0-000002", "/epoch/samples"], [], itertools.count()

    def fault(method, path):
        # The write still lands, so the task's second run replaces it.
        if method == "PUT" and marks and marks[0] in path:
            marks.pop(0)
            for process in psutil.Process().children(recursive=True):
                if "ray::draw_task" in " ".join(process.cmdline()):
                    killed.append(process.send_signal(signal.SIGKILL))
        return {3: 500, 9: 503, 14: "cut"}.get(next(turns) % 16)

    with s3.watching(fault):
        epoch = veildraw.ray.draw(vault, 500, f"{s3.url}/epoch", seed=1, **SMALL)
    assert not marks and len(killed) >= 2
    assert ids(epoch.batches()) == ids(vault.batches(500, seed=1))


def test_a_task_that_runs_twice_gives_the_same_samples_under_new_keys(s3, vault, monkeypatch):
    def stored():
        names = [name for name in s3.names() if "scratch" in name or "epoch/" in name]
        return {
            name: s3.client.get_object(Bucket=s3.bucket, Key=name)["Body"].read() for name in names
        }

    def twice(name, calls, *how):
        calls, before = list(calls), stored()
        run(name, calls, *how)
        first = stored()
        run(name, calls, *how)
        second, new = stored(), first.keys() - before.keys()
        assert new and all(len(first[name]) == len(second[name]) for name in new)
        # With one key and nonce, the same plaintext would give the same bytes.
        assert all(first[name][-40:-20] != second[name][-40:-20] for name in new)

    run = veildraw.ray._tasks.run
    monkeypatch.setattr(veildraw.ray._tasks, "run", twice)
    epoch = veildraw.ray.draw(vault, 500, f"{s3.url}/epoch", seed=1, **SMALL)
    assert ids(epoch.batches()) == ids(vault.batches(500, seed=1))


def test_a_dealer_gives_each_sample_once_and_a_failed_consumer_spends_one(s3, vault):
    @ray.remote(max_retries=0)
    def consume(dealer, die=False):
        return [os._exit(1) if die else batch.number for batch in dealer]

    dealer = veildraw.ray.Dealer(veildraw.ray.draw(vault, 500, f"{s3.url}/epoch"))
    with pytest.raises(ray.exceptions.WorkerCrashedError):
        ray.get(consume.remote(dealer, die=True))
    first, second = ray.get([consume.remote(dealer) for _ in range(2)])
    assert sorted(first + second) == list(range(1, 24))


def test_the_host_cannot_serve_one_epoch_as_another(s3, vault, monkeypatch):
    first, second = (veildraw.ray.draw(vault, 500, f"{s3.url}/{name}") for name in "ab")
    dealer = veildraw.ray.Dealer(second)
    for name in [name for name in s3.names() if name.startswith("a/")]:
        s3.client.copy_object(
            Bucket=s3.bucket, Key=f"b{name[1:]}", CopySource=f"{s3.bucket}/{name}"
        )
    with pytest.raises(veildraw.IntegrityError, match="another epoch"):
        next(iter(dealer))
    # The control: whoever has only the path takes it.
    assert veildraw.Epoch(second.path).id == first.id

    def swapped(reference):
        reply = get(reference)
        return (first.path, *reply[1:]) if isinstance(reply, tuple) else reply

    get = veildraw.ray._tasks.get
    monkeypatch.setattr(veildraw.ray._tasks, "get", swapped)
    with pytest.raises(veildraw.IntegrityError, match="another epoch"):
        next(iter(veildraw.ray.Loader(vault, 500, columns=["id"])))


def training_loop(config):
    import torch

    import veildraw.torch

    seen = Path(config["out"], f"rank-{ray.train.get_context().get_world_rank()}")
    is_first_attempt = not seen.exists()
    model = ray.train.torch.prepare_model(torch.nn.Linear(1, 1))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    options = {"noise_multiplier": 2, "target_delta": 1e-6, "max_grad_norm": 1, "run": "a"}
    model, optimizer, loader = veildraw.torch.make_private(
        model, optimizer, config["loader"], epochs=2, **options
    )
    while loader.steps_left:
        for numbers, x in loader:
            with seen.open("a") as file:
                print(*numbers[numbers > 0].tolist(), file=file)
            optimizer.zero_grad()
            model(x[:, None]).square().mean().backward()
            optimizer.step()
            if is_first_attempt and loader.steps_left == 9:
                raise RuntimeError("a worker fails")


def test_ray_train_takes_each_paid_sample_once_across_a_failure(s3, vault, tmp_path):
    loader = veildraw.ray.Loader(vault, 2000, columns=["id", "x"], **SMALL)
    ray.train.torch.TorchTrainer(
        training_loop,
        train_loop_config={"loader": loader, "out": str(tmp_path)},
        scaling_config=ray.train.ScalingConfig(num_workers=2),
        run_config=ray.train.RunConfig(
            storage_path=str(tmp_path), failure_config=ray.train.FailureConfig(max_failures=1)
        ),
    ).fit()
    ranks = [Path(f"rank-{rank}").read_text().splitlines() for rank in range(2)]
    samples = [f"{first} {second}".split() for first, second in zip(*ranks, strict=True)]
    assert len(samples) == len({frozenset(one) for one in samples}) == 12
    assert all(len(set(one)) == len(one) == pytest.approx(2000, abs=250) for one in samples)
    assert len(vault.budget()["jobs"]) == 1

    plain = [[numbers.tolist() for numbers, _ in loader] for _ in range(2)]
    assert len(plain[0]) == len(plain[1]) == 6 and plain[0] != plain[1]
    assert not [name for name in s3.names() if "scratch" in name]


def test_a_run_that_fails_before_its_first_step_is_refunded_by_the_keeper(s3):
    import test_guarantees as run

    vault = run.seal(np.zeros(run.RECORDS), f"{s3.url}/vault")
    loader = veildraw.ray.Loader(vault, run.SIZE, method="swo", **SMALL)
    # A consumer that was dealt no sample is refunded when the next one takes its place.
    *_, displaced = run.private(loader)
    model, _, batches = run.private(loader)
    displaced.close()
    assert vault.budget()["spent"]["epsilon"] == batches.epsilon
    with pytest.raises(RuntimeError, match="its charge was refunded"):
        for (x,) in batches:
            model(x[:, :1])
    assert vault.budget()["spent"]["epsilon"] == 0
    assert not [name for name in s3.names() if "scratch" in name]


def test_ray_sees_no_key_seed_or_plaintext(s3, files, cluster, monkeypatch):
    def exposed():
        """The secrets in the tasks' arguments, the nodes' object stores, and Ray's files."""
        places = [path for path in Path(os.environ["RAY_TMPDIR"]).rglob("*") if path.is_file()]
        for node in cluster.list_all_nodes():
            handles = Path(f"/proc/{node.all_processes['raylet'][0].process.pid}/fd").iterdir()
            stores = [one for one in handles if one.is_file() and "plasma" in os.readlink(one)]
            assert stores
            places += stores
        contents = itertools.chain(arguments, (path.read_bytes() for path in places))
        return {name for content in contents for name, one in secrets if one in content}

    def recording(name, calls, *how):
        calls = list(calls)
        arguments.append(pickle.dumps(calls))
        return run(name, calls, *how)

    arguments, run = [], veildraw.ray._tasks.run
    monkeypatch.setattr(veildraw.ray._tasks, "run", recording)
    vault = veildraw.ray.seal(files, f"{s3.url}/vault")
    epoch = veildraw.ray.draw(vault, 500, f"{s3.url}/epoch", seed=SEED, **SMALL)
    count = ray.remote(lambda dealer: sum(1 for _ in dealer))
    assert ray.get(count.remote(veildraw.ray.Dealer(epoch))) == 24
    # An error that quotes the data reaches the driver, and it alone.
    with pytest.raises(veildraw.InputError, match=MARK):
        veildraw.ray.seal(files, f"{s3.url}/other", schema={"note": {"type": "integer"}})

    key = bytes.fromhex(cluster.key.read_text().split()[-1][-64:])
    raw = {"key": key, "seed": SEED.to_bytes(8, "little"), "plaintext": MARK.encode()}
    secrets = [(name, form) for name, one in raw.items() for form in (one, one.hex().encode())]
    secrets.append(("seed", str(SEED).encode()))
    assert exposed() == set()
    # The controls: one secret goes by each way.
    ray.get(ray.remote(lambda: print(MARK[:4] + MARK[4:], flush=True)).remote())
    kept = ray.put(key)
    arguments.append(pickle.dumps(SEED))
    assert exposed() == set(raw) and ray.get(kept) == key


def test_the_loader_is_clipped_and_has_the_noise_that_its_charge_needs(s3):
    import test_guarantees as run

    vault = run.seal(np.full(run.RECORDS, run.EXTREME), f"{s3.url}/vault")
    loader = veildraw.ray.Loader(vault, run.SIZE, method="swo", **SMALL)
    sums = run.noisy_sums(loader)
    run.assert_noise(vault, sums, "swo")
    run.assert_each_record_adds_the_clip(sums)
    run.assert_charged_once(vault, loader)


def test_a_cluster_draws_the_persons_that_one_process_does(s3):
    rows = {"id": np.arange(3 * RECORDS) % RECORDS + 1, "x": np.ones((3 * RECORDS, 20))}
    vault = veildraw.seal(rows, f"{s3.url}/vault", person="id", max_rows=4)
    epoch = veildraw.ray.draw(vault, 500, f"{s3.url}/epoch", method="swo", seed=1, memory="4MiB")
    drawn = ids(epoch.batches())
    assert drawn == ids(vault.batches(500, method="swo", seed=1))
    assert all(slots == [slots[0]] * 3 + [0] for sample in drawn for slots in sample)
