"""Vaults of persons, from data frames to batches."""

import numpy as np
import pandas as pd
import pytest

import veildraw

TABLES = {
    "visits": {"schema": {"cost": {"bounds": (0, 100)}}},
    "tests": {"via": {"column": "visit", "table": "visits", "key": "visit"}, "max_rows": 6},
    "wards": {"public": True},
}


@pytest.fixture
def frames():
    """Patient `p` has 1 + p % 3 visits, and each visit has two tests."""
    patient = np.repeat(np.arange(300), 1 + np.arange(300) % 3)
    visit = np.arange(len(patient))
    visits = pd.DataFrame({"visit": visit, "patient": patient, "cost": visit % 80 + 0.5})
    return {
        "visits": visits.sample(frac=1, random_state=0),
        "tests": pd.DataFrame({"visit": np.tile(visit, 2), "level": np.tile(visit % 7, 2)}),
        "wards": pd.DataFrame({"ward": ["A", "B"], "beds": [10, 20]}),
    }


def seal(frames, to="v", **options):
    options = {"person": "patient", "max_rows": 4, "tables": TABLES, "epsilon": 1e9} | options
    return veildraw.seal(frames, to, **options)


def rows(frame):
    return sorted(map(tuple, frame.itertuples(index=False)))


def unsealed(vault, table=None):
    return rows(pd.concat(batch.to_pandas() for batch in vault.unseal(100, table=table)))


def test_a_dict_of_frames_comes_back_and_answers_queries(frames):
    vault = seal(frames, slots=400)
    assert (vault.unit, len(vault)) == ("person", 400)
    for name, frame in frames.items():
        assert unsealed(vault, name) == rows(frame)

    sql = "SELECT SUM(cost) AS cost FROM visits"
    with pytest.warns(UserWarning, match="(?i)not private"):
        assert vault.query(sql, no_privacy=True)["cost"][0] == frames["visits"].cost.sum()
    assert vault.query(sql, epsilon=1e6)["cost"][0] == pytest.approx(
        frames["visits"].cost.sum(), 1e-4
    )
    assert vault.budget()["unit"] == "person" and len(vault.budget()["jobs"]) == 1


def test_one_frame_needs_only_its_person(frames):
    vault = veildraw.seal(frames["visits"], "v", person="patient", max_rows=3)
    assert len(vault) == 300 and unsealed(vault) == rows(frames["visits"])
    with pytest.warns(UserWarning, match="left out 300 rows"):
        last = veildraw.seal(frames["visits"], "w", person="patient", max_rows=1, keep_last="visit")
    assert unsealed(last) == rows(frames["visits"].sort_values("visit").groupby("patient").tail(1))


def test_columns_keep_what_links_the_tables(frames):
    tables = TABLES | {"visits": {"columns": ["cost"]}}
    vault = seal(frames, tables=tables)
    assert {column["name"] for column in vault.tables[0]["columns"]} == {"visit", "patient", "cost"}


@pytest.mark.parametrize("method", ["swo", "poisson"])
def test_a_batch_has_whole_persons(frames, method):
    vault = seal(frames)
    veildraw.command("sample", vault, to="e", method=method, size=50)
    for batches in [vault.batches(50, method=method), veildraw.Epoch("e").batches()]:
        batch = next(batches)
        assert batch["visits.cost"].shape == (len(batch.mask), 4)
        visits = batch.filled["visits"].sum(axis=1)
        assert (visits == np.where(batch.mask, 1 + batch["visits.patient"][:, 0] % 3, 0)).all()
        assert (batch.filled["tests"].sum(axis=1) == 2 * visits).all()
        frame = batch.to_pandas("visits")
        assert set(rows(frame)) <= set(rows(frames["visits"])) and len(frame) == visits.sum()


def test_an_update_takes_frames_and_ids(frames):
    vault = seal(frames, slots=400)
    vault.query("SELECT COUNT(*) FROM visits", epsilon=2)
    new = pd.DataFrame({"visit": [900, 901], "patient": [0, 777], "cost": [1.0, 2.0]})
    assert vault.update({"visits": new}, delete=[1, 2])["deleted"] == 2
    kept = frames["visits"].query("patient not in (1, 2)")
    assert unsealed(vault, "visits") == rows(pd.concat([kept, new]))
    assert vault.budget()["spent"]["epsilon"] == 2

    by_row = veildraw.seal(new, "rows")
    by_row.update(new)
    assert unsealed(by_row) == rows(pd.concat([new, new]))


def test_mistakes_name_the_table(frames):
    with pytest.raises(veildraw.InputError, match='table "visits".*"who"'):
        seal(frames, person="who")
    with pytest.raises(veildraw.InputError, match="no table 'stays'"):
        seal(frames, tables={"stays": {}})
    with pytest.raises(veildraw.InputError, match="`table=`"):
        seal(frames).unseal()


def test_a_pytorch_loop_is_refused_before_any_charge(frames):
    import veildraw.torch

    vault = seal(frames)
    with pytest.raises(veildraw.InputError, match="persons"):
        veildraw.torch.Loader(vault, 50)
    assert vault.budget()["jobs"] == []


def test_s3_holds_a_vault_through_jobs_and_an_update(frames, s3):
    vault = seal(frames, f"{s3.url}/vault")
    sql = "SELECT COUNT(*) AS n FROM tests"
    assert vault.query(sql, epsilon=1e6)["n"][0] == 1200
    assert vault.query(f"{sql} TABLESAMPLE (100 ROWS)", epsilon=1e6)["n"][0] > 900
    vault.update(delete=[2])
    assert vault.query(sql, epsilon=1e6)["n"][0] == 1194
    assert unsealed(vault, "wards") == rows(frames["wards"])
    assert len(s3.names()) == 3 and not s3.uploads()
