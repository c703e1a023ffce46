"""An analyst's questions and TPC-H's queries, as they are typed, against DuckDB."""

import datetime
import decimal
import os
import re
from pathlib import Path
from random import Random

import pytest

from persons import flights_by_aircraft, random_clinic, tpch_by_customer
from random_sql import random_query

ANSWERED = [1, 4, 5, 6, 7, 8, 9, 12, 13, 14, 19, 21, 22]
PRIVATELY = ["--epsilon=1", "--delta=1e-6", "--seed=1"]


def numbered(path):
    found = re.findall(r"^-- (\d+)\b.*\n([^;]+);", path.read_text(), re.MULTILINE)
    return {int(number): sql for number, sql in found}


QUESTIONS = numbered(Path(__file__).with_name("questions.sql"))


def plain(cell):
    """A cell of ours or of DuckDB's, in a form that compares."""
    if isinstance(cell, dict):
        cell = cell["value"]
    if isinstance(cell, str) and re.match(r"\d{4}-\d\d-\d\d($|[T ])", cell):
        cell = datetime.datetime.fromisoformat(cell)
    if isinstance(cell, datetime.date):
        return f"{cell:%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, (int, decimal.Decimal)):
        return float(cell)
    return cell.strip() if isinstance(cell, str) else cell


def nearly(cell):
    return pytest.approx(cell, rel=1e-8, abs=1e-8) if isinstance(cell, float) else cell


def assert_exact(data, sql):
    def rough(row):
        return [f"{cell + 0:.5e}" if isinstance(cell, float) else str(cell) for cell in row]

    ours = [row.values() for row in data.json("query", "v", sql, "--no-privacy")["rows"]]
    ours = [[plain(cell) for cell in row] for row in ours]
    theirs = [[plain(cell) for cell in row] for row in data.db.execute(sql).fetchall()]
    if not re.search(r"order by [^()]*$", sql, re.IGNORECASE):
        ours.sort(key=rough)
        theirs.sort(key=rough)
    assert len(ours) == len(theirs), sql
    for row, expected in zip(ours, theirs, strict=True):
        assert row == [nearly(cell) for cell in expected], sql


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    data = flights_by_aircraft(tmp_path_factory.mktemp("aircraft"), 600)
    for table in ["flights", "weather"]:
        data.db.execute(f"ALTER TABLE {table} ALTER time_hour TYPE TIMESTAMP")
    data.db.execute("DELETE FROM flights WHERE tailnum IS NULL")
    assert data.sealed["rows"]["flights"]["kept"] == data.count("FROM flights")
    return data


@pytest.fixture(scope="module")
def tpch(tmp_path_factory):
    if "VEILDRAW_TEST_DATA" not in os.environ:
        pytest.skip("VEILDRAW_TEST_DATA is not set")
    data = tpch_by_customer(tmp_path_factory.mktemp("tpch"))
    data.queries = numbered(Path(os.environ["VEILDRAW_TEST_DATA"], "tpch/queries.sql"))
    return data


@pytest.mark.parametrize("number", range(1, 21))
def test_a_question_runs_as_typed(flights, number):
    assert_exact(flights, QUESTIONS[number])
    assert flights.json("query", "v", QUESTIONS[number], *PRIVATELY)["rows"]


@pytest.mark.parametrize("number", ANSWERED)
def test_a_query_of_tpch_runs_as_typed(tpch, number):
    assert_exact(tpch, tpch.queries[number])
    assert "rows" in tpch.json("query", "v", tpch.queries[number], *PRIVATELY)


@pytest.mark.parametrize("number", sorted(set(range(1, 23)) - set(ANSWERED)))
def test_another_query_of_tpch_is_right_or_is_refused_for_free(tpch, number):
    before = tpch.json("budget", "v")
    done = tpch.attempt("query", "v", tpch.queries[number], *PRIVATELY)
    if done.returncode == 0:
        assert_exact(tpch, tpch.queries[number])
    else:
        assert done.returncode == 2 and re.search("persons.*; ", done.stderr), done.stderr
        assert tpch.json("budget", "v") == before


@pytest.mark.parametrize("seed", range(4))
def test_random_queries_agree_with_duckdb(tmp_path, seed):
    random = Random(seed)
    data = random_clinic(tmp_path, random)
    for _ in range(50):
        sql = random_query(random)
        assert_exact(data, sql)
        assert "rows" in data.json("query", "v", sql, *PRIVATELY)
