"""Vaults, epochs and scratch space in S3."""

import itertools
import os
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from moto.core.authorization import enable_iam_authentication

import veildraw
from s3_server import apart_from_names

pytestmark = pytest.mark.filterwarnings("ignore:with `older_than")
RECORDS, SMALL = 20_000, {"memory": "8MiB", "threads": 2}


def data(seed=0):
    """20 MB, so that its upload has several parts."""
    x = np.random.default_rng(seed).integers(0, 256, (RECORDS, 1000), np.uint8)
    return {"id": np.arange(1, RECORDS + 1), "x": x}


def sample(vault, to, method="poisson", **options):
    veildraw.command("sample", vault, to=to, method=method, size=500, **SMALL | options)
    return veildraw.Epoch(to)


def ids(epoch):
    return [batch["id"][batch.mask].tolist() for batch in epoch.batches(columns=["id"])]


def test_sealing_sampling_queries_and_training_work(s3):
    Path("t.csv").write_text("x,y\n" + "".join(f"{at % 10},{at % 10 > 4}\n" for at in range(5000)))
    options = {"epsilon": 9, "delta": 1e-5, "schema": {"x": {"bounds": (0, 9)}}}
    vault = veildraw.seal("t.csv", f"{s3.url}/a b/vault", **options)
    assert len(sample(vault, f"{s3.url}/epoch")) == 10
    for _ in range(2):
        sql = "SELECT AVG(x) AS x FROM t TABLESAMPLE BERNOULLI (10)"
        assert vault.query(sql, epsilon=1)["x"][0] == pytest.approx(4.5, abs=1)
    recipe = {
        "target": "y",
        "layer": [{"type": "dense", "units": 2}],
        "sampling": {"size": 500, "epochs": 10},
        "privacy": {"epsilon": 3, "delta": 1e-6, "clip": 1},
        "optimizer": {"rate": 2},
    }
    assert vault.train(recipe, "model", test="t.csv").report["test_accuracy"] > 0.8
    assert not [name for name in s3.names() if "scratch" in name] and not s3.uploads()
    assert not Path("s3:").exists()
    with pytest.raises(veildraw.InputError, match="already"):
        veildraw.seal("t.csv", vault.path)


@pytest.mark.parametrize("method", ["poisson", "swo", "shuffle"])
def test_the_servers_log_is_the_same_for_other_data_and_seeds(s3, method):
    def requests(seed, leak=False):
        with s3.watching() as log:
            vault = veildraw.seal(data(seed), f"{s3.url}/{seed:016x}/vault")
            epoch = sample(vault, f"{s3.url}/{seed:016x}/epoch", method, seed=seed)
        drawn = ids(epoch)[0]
        if leak:
            with s3.watching() as extra:
                name = next(name for name in s3.names() if "vault/data" in name)
                s3.client.get_object(Bucket=s3.bucket, Key=name, Range=f"bytes={drawn[0]}-")
            log += extra[-1:]
        return apart_from_names(log)

    first = requests(1)
    assert first == requests(2) and any("partNumber=3" in one.path for one in first)
    # The control: a sampler that fetches a record that it drew.
    assert method != "swo" or requests(3, leak=True) != requests(4, leak=True)


@pytest.mark.parametrize(
    ("method", "memory"),
    [("poisson", "8MiB"), ("swo", "2MiB"), ("shuffle", "8MiB"), ("poisson", "64MiB")],
)
def test_plan_matches_the_bytes_and_requests(s3, method, memory):
    width = veildraw.command("info", veildraw.seal(data(), f"{s3.url}/v"))["width"]
    options = {"method": method, "memory": memory, "threads": 2}
    plan = veildraw.command("plan", records=RECORDS, width=width, size=500, store="s3", **options)
    with s3.watching() as log:
        assert len(sample(f"{s3.url}/v", "epoch", scratch=f"{s3.url}/v", **options)) == 40
    assert len(log) == pytest.approx(plan["requests"], 0.02)
    assert sum(one.sent for one in log) == pytest.approx(plan["bytes_read"], 0.02)
    assert sum(one.received for one in log) == pytest.approx(plan["bytes_written"], 0.02)


@pytest.mark.parametrize("fault", [500, 503, "cut", "lost"])
def test_faults_lose_nothing_and_repeat_nothing(s3, fault):
    expected = ids(sample(veildraw.seal(data(), f"{s3.url}/v"), f"{s3.url}/e", seed=1))
    spoiled = set()

    def first_attempts(*request):
        if request not in spoiled:
            spoiled.add(request)
            return fault

    with s3.watching(first_attempts):
        vault = veildraw.seal(data(), f"{s3.url}/v2")
        assert ids(sample(vault, f"{s3.url}/e2", seed=1)) == expected
        assert np.array_equal(next(vault.unseal(RECORDS))["x"], data()["x"])
    assert len(spoiled) > 30 and not [name for name in s3.names() if "scratch" in name]
    # An upload whose beginning was not heard of stays behind.
    veildraw.command("clean", s3.url, older_than="0s")
    assert not s3.uploads()


def test_a_changed_or_missing_object_is_detected(s3):
    vault = veildraw.seal(data(), f"{s3.url}/v")
    place = {"Bucket": s3.bucket, "Key": next(name for name in s3.names() if "data" in name)}
    whole = s3.client.get_object(**place)["Body"].read()
    for body in (whole[:-1] + bytes([whole[-1] ^ 1]), whole[:-1], whole[:100], None):
        s3.client.put_object(**place, Body=body) if body else s3.client.delete_object(**place)
        with pytest.raises(veildraw.IntegrityError, match=s3.url):
            list(vault.unseal())


def test_wrong_credentials_and_places_get_clear_errors(s3, monkeypatch):
    def error(place):
        with pytest.raises(veildraw.InputError) as sealing:
            veildraw.seal({"a": [1]}, place)
        with pytest.raises(veildraw.InputError) as opening:
            veildraw.Vault(place)
        assert str(sealing.value).split(": ")[-1] == str(opening.value).split(": ")[-1]
        return str(opening.value)

    veildraw.seal({"a": [1]}, "local")
    assert "no such bucket" in error("s3://absent/v")
    assert "write it like" in error("s3://no good/v")
    assert "no such kind of store" in error("gs://bucket/v")
    assert "as a str" in error(Path(f"{s3.url}/v"))
    with pytest.raises(veildraw.InputError, match="nothing is sealed here"):
        veildraw.Vault(f"{s3.url}/v")
    with enable_iam_authentication():
        assert "does not accept these credentials" in error(f"{s3.url}/v")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert "there are no AWS credentials" in error(f"{s3.url}/v")


def test_clean_removes_what_killed_processes_left_and_nothing_else(s3):
    def kill_at(mark, *arguments):
        reached, dead = threading.Event(), threading.Event()

        def hold(_, path):
            if mark in path:
                reached.set()
                dead.wait()

        with s3.watching(hold):
            process = subprocess.Popen([os.environ["VEILDRAW_BINARY"], *arguments])
            assert reached.wait(60)
            process.kill()
            process.wait()
            dead.set()

    vault = veildraw.seal(data(), f"{s3.url}/v")
    s3.client.put_object(Bucket=s3.bucket, Key="theirs/notes", Body=b"kept")
    s3.client.create_multipart_upload(Bucket=s3.bucket, Key="theirs/data-20240101")
    before = s3.names()
    draw = ["sample", vault.path, "--method=swo", "--size=500", "--memory=8MiB"]
    kill_at("/records", *draw, f"--to={s3.url}/a", f"--scratch={s3.url}/work")
    kill_at("partNumber=2", *draw, f"--to={s3.url}/b")
    with pytest.raises(veildraw.InputError, match="another process is writing here"):
        sample(vault, f"{s3.url}/b")

    recent = veildraw.command("clean", s3.url)
    assert recent["objects"] == 0 and recent["in_use"] >= 2
    counted = veildraw.command("clean", s3.url, older_than="0s", dry_run=True)
    assert counted["uploads"] >= 1 and len(s3.names()) >= len(before) + counted["objects"]
    veildraw.command("clean", s3.url, older_than="0s")
    assert s3.names() == before and [one["Key"] for one in s3.uploads()] == ["theirs/data-20240101"]
    assert len(sample(vault, f"{s3.url}/b")) == 40


def test_clean_spares_a_vault_that_was_finished_after_it_looked(s3):
    def finish_meanwhile(_, path):
        if "uploads" in path and not sealed:
            sealed.append(s3.client.delete_object(Bucket=s3.bucket, Key="v/veildraw-incomplete"))
            s3.client.delete_object(Bucket=s3.bucket, Key="v/data-000000")
            veildraw.seal({"a": [7]}, f"{s3.url}/v")

    sealed = []
    for name in ("v/veildraw-incomplete", "v/data-000000"):
        s3.client.put_object(Bucket=s3.bucket, Key=name, Body=b"abandoned")
    with s3.watching(finish_meanwhile):
        assert veildraw.command("clean", s3.url, older_than="0s")["objects"] == 2
    assert next(veildraw.Vault(f"{s3.url}/v").unseal())["a"].tolist() == [7]


def test_of_two_writers_to_one_place_only_one_succeeds(s3):
    outcomes, barrier, looks = [], threading.Barrier(2), itertools.count()

    def together(method, _):
        if method == "PUT" and next(looks) < 2:
            barrier.wait(30)

    def write(value):
        try:
            outcomes.append(len(veildraw.seal({"a": [value] * value}, f"{s3.url}/v")))
        except veildraw.InputError:
            outcomes.append(None)

    veildraw.seal({"a": [1]}, "local")
    with s3.watching(together):
        threads = [threading.Thread(target=write, args=[value]) for value in (1, 2)]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
    assert set(outcomes) == {None, len(veildraw.Vault(f"{s3.url}/v"))}
