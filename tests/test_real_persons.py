"""The five flights tables by aircraft and TPC-H by customer, against DuckDB."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

ROOT = Path(__file__).parent.parent
MAX_ROWS = 400
FLIGHTS = {
    "flights": f"person = 'tailnum'\nmax_rows = {MAX_ROWS}\nkeep = {{ first = 'time_hour' }}",
    "planes": "person = 'tailnum'\nmax_rows = 1",
    "airlines": "public = true",
    "airports": "public = true",
    "weather": "public = true",
}


class Sealed:
    def __init__(self, directory):
        self.directory = directory
        self.db = duckdb.connect(config={"autoinstall_known_extensions": False})

    def run(self, *arguments):
        command = [Path(os.environ["VEILDRAW_BINARY"]).resolve(), *arguments, "--key", "key"]
        done = subprocess.run(command, cwd=self.directory, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json"))

    def unseal(self, table):
        """Into the table `sealed`, with the types of the table that it came from."""
        path = self.directory / f"unsealed-{table}.csv"
        path.unlink(missing_ok=True)
        self.run("unseal", "v", "--table", table, "--out", path)
        types = {row[0]: row[1] for row in self.db.execute(f"DESCRIBE {table}").fetchall()}
        read = f"read_csv('{path}', header = true, columns = {types})"
        self.db.execute(f"CREATE OR REPLACE TABLE sealed AS FROM {read}")
        cells = (f"TRIM({name})" if kind == "VARCHAR" else name for name, kind in types.items())
        return f"SELECT {', '.join(cells)} FROM {table}"

    def count(self, rows):
        return self.db.execute(f"SELECT COUNT(*) FROM ({rows})").fetchone()[0]


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    data = Sealed(tmp_path_factory.mktemp("aircraft"))
    entries = []
    for name, keys in FLIGHTS.items():
        path = Path(os.environ["VEILDRAW_FETCHED"], f"{name}.csv")
        entries.append(f"[[table]]\nname = '{name}'\ninput = '{path}'\nmissing = ['NA']\n{keys}\n")
        kinds = "['BIGINT', 'DOUBLE', 'VARCHAR']"
        read = (
            f"read_csv('{path}', nullstr = 'NA', sample_size = -1, auto_type_candidates = {kinds})"
        )
        data.db.execute(f"CREATE TABLE {name} AS FROM {read}")
    (data.directory / "d.toml").write_text("".join(entries))
    data.sealed = data.json("seal", "--dataset", "d.toml", "--to", "v", "--epsilon", "1e9")
    return data


def test_the_flights_tables_unseal_to_the_rows_that_were_kept(flights):
    for table in list(FLIGHTS)[1:]:
        given = flights.unseal(table)
        assert flights.count(f"{given} EXCEPT ALL FROM sealed") == 0
        assert flights.count("FROM sealed") == flights.count(given)

    given = flights.unseal("flights")
    assert flights.count(f"FROM sealed EXCEPT ALL {given}") == 0
    turn = "ROW_NUMBER() OVER (PARTITION BY tailnum ORDER BY time_hour)"
    first = "SELECT tailnum, time_hour FROM flights WHERE tailnum NOT NULL"
    first += f" QUALIFY {turn} <= {MAX_ROWS}"
    assert flights.count(f"{first} EXCEPT ALL SELECT tailnum, time_hour FROM sealed") == 0
    assert flights.count("FROM sealed") == flights.count(first) < 336_776 - 2512

    report = flights.sealed["rows"]["flights"]
    assert report["without_person"] == 2512 and report["kept"] == flights.count(first)
    assert flights.sealed["records"] == 4043


def test_answers_on_flights_are_those_of_duckdb(flights):
    flights.unseal("flights")
    flights.db.execute("ALTER TABLE sealed RENAME TO kept")
    aggregates = "COUNT(*), COUNT(@), SUM(@), AVG(@), STDDEV(@), QUANTILE_DISC(@, 0.9)"
    sql = f"SELECT origin, {aggregates.replace('@', 'arr_delay')} FROM flights"
    sql += " WHERE distance > 500 GROUP BY origin ORDER BY origin"
    expected = flights.db.execute(sql.replace("FROM flights", "FROM kept")).fetchall()
    for how in [["--no-privacy"], ["--epsilon=1e8", "--groups=origin=EWR,JFK,LGA"]]:
        rows = flights.json("query", "v", sql, *how)["rows"]
        for row, (origin, *truths) in zip(rows, expected, strict=True):
            assert row.pop("origin") == origin
            assert [cell["value"] for cell in row.values()] == pytest.approx(truths, rel=1e-4)


def test_tpch_unseals_to_its_rows(tmp_path):
    generator = Path(sys.executable).with_name("tpchgen-cli")
    subprocess.run([generator, "parquet", "-s", "0.01", "--output-dir", tmp_path], check=True)
    shutil.copy(ROOT / "bench/tpch.toml", tmp_path)
    data = Sealed(tmp_path)
    assert data.json("seal", "--dataset", "tpch.toml", "--to", "v")["records"] == 1500
    tables = [path.stem for path in tmp_path.glob("*.parquet")]
    assert len(tables) == 8
    for table in tables:
        data.db.execute(f"CREATE TABLE {table} AS FROM '{tmp_path}/{table}.parquet'")
        given = data.unseal(table)
        assert data.count(f"{given} EXCEPT ALL FROM sealed") == 0
        assert data.count("FROM sealed") == data.count(given)
