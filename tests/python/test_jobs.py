"""Queries, training, accounting and the gate's client."""

import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import veildraw

ROOT = Path(__file__).parents[2]
GATE = Path(os.environ["VEILDRAW_BINARY"]).resolve().with_name("veildraw-gate")
SCHEMA = {"age": {"bounds": (0, 99)}, "ward": {"values": ["A", "B, east"]}}
RECIPE = {
    "target": "old",
    "layer": [{"type": "dense", "units": 2}],
    "sampling": {"size": 200, "epochs": 10},
    "privacy": {"clip": 1, "epsilon": 3, "delta": 1e-6},
    "optimizer": {"rate": 2.0},
}


def people(rows=4000):
    age = np.arange(rows) % 100
    return pd.DataFrame({"age": age, "ward": np.where(age % 4, "A", "B, east"), "old": age >= 50})


def seal(name="v", **options):
    return veildraw.seal(people(), name, epsilon=1e6, delta=1e-4, schema=SCHEMA, **options)


def test_answers_are_data_frames_that_carry_their_cost():
    vault, sql = seal(), "SELECT ward, age, COUNT(*) AS n FROM t GROUP BY ward, age"
    groups = {"ward": ["B, east", None], "age": [(0, 40), (40, None)]}
    frame = vault.query(sql, epsilon=1000, groups=groups)
    assert list(frame) == ["ward", "age", "n", "n_low", "n_high"]
    assert frame.n.tolist() == [400, 600, 0, 0] and frame.ward.isna().sum() == 2
    assert (frame.attrs["epsilon"], frame.attrs["neighbours"]) == (1000, "replace")

    both = vault.query(
        "-- two\nSELECT SUM(age) s FROM t; SELECT AVG(age) s FROM t",
        epsilon=1e5,
        bounds={"age": (-1, 1)},
    )
    assert both["query"].tolist() == [1, 2] and both.s.tolist() == pytest.approx([3960, 0.99], 0.01)
    assert [query["bounds"] for query in both.attrs["queries"]] == [{"s": [-1, 1]}] * 2
    fit = vault.regress("age", "old", epsilon=100)
    assert fit.coefficient[1] == pytest.approx(50, abs=5)
    assert fit.attrs["bounds"]["age"] == [0, 99] and "clamped" in fit.attrs["interval"]
    assert vault.query("SELECT COUNT(*) FROM t", epsilon=1).attrs["epsilon"] == 0
    assert vault.itemsets(top=1, length=1, epsilon=100).itemset[0] == "ward=A"
    assert vault.explain(sql, epsilon=1)["affordable"]
    assert vault.budget()["spent"]["epsilon"] == 101_200
    with pytest.warns(veildraw.VeildrawWarning, match="NOT PRIVATE"):
        vault.query(sql, epsilon=1, seed=1)


def test_a_model_is_trained_from_a_dict_and_applied_to_data_in_python():
    vault = seal()
    model = vault.train(RECIPE, "model", test=people(300))
    assert model.report["test_accuracy"] > 0.9 and model.report["epsilon"] <= 3
    assert model.evaluate(vault)["records"] == 4000
    assert model.predict({"age": [1, 98], "ward": ["A", "A"]}).tolist() == [False, True]
    with pytest.raises(veildraw.InputError, match="^recipe: .*rate"):
        vault.train(RECIPE | {"optimizer": {}}, "other")
    with pytest.raises(veildraw.InputError, match="the vault itself"):
        vault.train(RECIPE, "other", test=vault)


def test_accounting_and_calibration_agree_with_the_reference():
    run = {"records": 60_000, "size": 600, "epochs": 100, "delta": 1e-5}
    assert veildraw.account(noise=6, **run).epsilon == pytest.approx(1.271, 0.005)
    assert veildraw.account(noise=6, method="swo", **run).epsilon == pytest.approx(1.488, 0.005)
    assert veildraw.calibrate(epsilon=1.271, **run).noise == pytest.approx(6, 0.005)


def test_owners_and_an_analyst_use_a_gate():
    arguments = [GATE, "--listen", "127.0.0.1:0", "--simulated", "--json"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        try:
            address = json.loads(process.stdout.readline())["address"]
            with pytest.raises(veildraw.IntegrityError, match="`allow_simulated=`"):
                veildraw.Gate(address).attest()
            gate = veildraw.Gate(address, allow_simulated=True)
            north, south = seal("north", key="north.key"), seal("south", key="south.key")
            for own, other in [(north, south), (south, north)]:
                gate.grant(
                    own, epsilon=2e4, analysts=[veildraw.identity()], others=[other.fingerprint]
                )
            union = gate.union("north", "south")
            frame = union.query("SELECT COUNT(*) AS n FROM t WHERE old", epsilon=1000)
            assert (frame.n[0], frame.tee[0]) == (4000, "simulated")
            assert gate.status(frame.attrs["receipt"]["id"])["state"] == "done"
            report = union.train(RECIPE, "model", test=people(300)).report
            assert report["records"] == 8000 and report["test_accuracy"] > 0.9
            assert veildraw.grants(key="north.key")[0]["state"] == "open"
            veildraw.close_grants(key="north.key")
            assert north.budget()["spent"]["epsilon"] == pytest.approx(1000 + report["epsilon"])
        finally:
            process.kill()


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_code_runs():
    names = {}
    for page in ["python.md", "pytorch.md"]:
        for code in re.findall(
            r"```python\n(.*?)```", (ROOT / "docs/guides" / page).read_text(), re.DOTALL
        ):
            if "veildraw.Gate" not in code and "DistributedDataParallel" not in code:
                exec(code, names)
    assert 0 < names["loader"].epsilon <= 3 and names["loader"].steps_left == 0


@pytest.mark.filterwarnings("ignore:NOT PRIVATE")
def test_keywords_take_what_the_flags_of_their_names_take():
    vault = seal()
    sql = "SELECT AVG(age) AS a FROM t TABLESAMPLE (500 ROWS)"
    options = {"memory": "1GiB", "hardened": True, "no_pool": True, "noise": "gaussian"}
    options |= {"seed": 1e3, "bootstrap": "1_0", "threads": np.int64(1), "delta": "1e-8"}
    frame = vault.query(sql, epsilon=np.float32(0.1), trace=Path("trace.csv"), **options)
    rows = veildraw.command("query", vault, sql, epsilon=0.1, **options)["rows"]
    assert (frame.a[0], frame.attrs["epsilon"]) == (rows[0]["a"]["value"], 0.1)
    assert Path("trace.csv").stat().st_size > 0

    found = vault.itemsets(epsilon=100, top=1.0, length=None, columns="ward,old", size="1e3")
    assert found.attrs["sample_size"] == 1000
    changes = ["sampling.epochs=1", "sampling.method = swo"]
    report = vault.train(RECIPE, "model", set=changes, restart=False).report
    assert (report["epochs"], report["method"]) == (1, "swo")

    path = Path(os.fsdecode(b"not-utf-8-\xff.csv"))
    path.write_text("a\tb\n1,5\t-\n2,5\t3\n")
    sealed = veildraw.seal(path, "w", delimiter="tab", decimal="comma", missing=["-"], header=True)
    assert [column["type"] for column in sealed.columns] == ["float", "integer"]


def test_errors_keep_their_kind_and_name_keywords():
    vault = seal()
    sql = "SELECT COUNT(*) FROM t"
    for wrong, said in [
        ({"memory": "lots"}, '`memory=` is "lots"; give a size'),
        ({"hardened": "no"}, "`hardened=` .* give True or False"),
        ({"seed": [1, 2]}, "`seed=` .* give one value"),
        ({"bootstrap": 1.5}, "`bootstrap=` is 1.5; give a whole number"),
        ({"algorithm": "fast"}, "`algorithm=` .* give one of direct"),
        ({"scratch": "nowhere"}, "`scratch=` .* a directory that exists"),
        ({"noise": "uniform"}, "laplace"),
        ({"label": "only for a gate"}, "`label=` is not an option"),
    ]:
        with pytest.raises(veildraw.InputError, match=said):
            vault.query(sql, epsilon=1, **wrong)
    assert vault.budget()["jobs"] == []
    with pytest.raises(veildraw.InputError, match="give `epsilon=`"):
        veildraw.seal(people(), "w", delta=1e-6)
    with pytest.raises(veildraw.InputError, match="`nonsense=`"):
        veildraw.command("info", vault, nonsense=1)

    # A column's name is the user's own text, even if it looks like a flag.
    odd = veildraw.seal({"a --key": [1.5]}, "odd", epsilon=1)
    with pytest.raises(veildraw.InputError, match='"a --key" has no bounds.* give `bounds=`'):
        odd.query('SELECT SUM("a --key") FROM t', epsilon=1)
    with pytest.raises(veildraw.BudgetError):
        odd.query('SELECT COUNT("a --key") FROM t', epsilon=2)
    veildraw.identity(key="other.key")
    with pytest.raises(veildraw.IntegrityError):
        veildraw.Vault("odd", key="other.key")


def test_a_named_cell_pays_once(points):
    def cell():
        return points.query("SELECT AVG(y) FROM t", epsilon=1, bounds={"y": (0, 1)}, name="mean")

    first, again = cell(), cell()
    assert first.equals(again) and again.attrs["stored"] and not first.attrs["stored"]
    assert points.budget()["spent"]["epsilon"] == 1
    with pytest.raises(veildraw.InputError, match="another `name=`"):
        points.query("SELECT COUNT(y) FROM t", epsilon=1, name="mean")
    assert veildraw.seal({"y": [1]}, "next", budget_of=points).budget()["spent"]["epsilon"] == 1
