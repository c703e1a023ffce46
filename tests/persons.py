"""Vaults of persons, each beside a DuckDB database of the same tables."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb

ROOT = Path(__file__).parent.parent
PUBLIC = ["airlines", "airports", "weather"]


class Sealed:
    def __init__(self, directory):
        self.directory = directory
        self.db = duckdb.connect(config={"autoinstall_known_extensions": False})
        self.db.execute("SET TimeZone = 'UTC'")

    def attempt(self, *arguments):
        command = [Path(os.environ["VEILDRAW_BINARY"]).resolve(), *arguments, "--key", "key"]
        return subprocess.run(command, cwd=self.directory, capture_output=True, text=True)

    def run(self, *arguments):
        done = self.attempt(*arguments)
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


def flights_by_aircraft(directory, max_rows):
    data = Sealed(directory)
    tables = {
        "flights": f"person = 'tailnum'\nmax_rows = {max_rows}\nkeep = {{ first = 'time_hour' }}",
        "planes": "person = 'tailnum'\nmax_rows = 1",
    } | dict.fromkeys(PUBLIC, "public = true")
    entries = []
    for name, keys in tables.items():
        path = Path(os.environ["VEILDRAW_FETCHED"], f"{name}.csv")
        entries.append(f"[[table]]\nname = '{name}'\ninput = '{path}'\nmissing = ['NA']\n{keys}\n")
        kinds = "['BIGINT', 'DOUBLE', 'VARCHAR']"
        read = (
            f"read_csv('{path}', nullstr = 'NA', sample_size = -1, auto_type_candidates = {kinds})"
        )
        data.db.execute(f"CREATE TABLE {name} AS FROM {read}")
    (directory / "d.toml").write_text("".join(entries))
    budget = ["--epsilon", "1e9", "--delta", "0.9"]
    data.sealed = data.json("seal", "--dataset", "d.toml", "--to", "v", *budget)
    return data


def tpch_by_customer(directory):
    generator = Path(sys.executable).with_name("tpchgen-cli")
    subprocess.run([generator, "parquet", "-s", "0.01", "--output-dir", directory], check=True)
    shutil.copy(ROOT / "bench/tpch.toml", directory)
    data = Sealed(directory)
    budget = ["--epsilon", "1e9", "--delta", "0.9"]
    data.sealed = data.json("seal", "--dataset", "tpch.toml", "--to", "v", *budget)
    data.tables = [path.stem for path in directory.glob("*.parquet")]
    for table in data.tables:
        data.db.execute(f"CREATE TABLE {table} AS FROM '{directory}/{table}.parquet'")
    return data


def random_clinic(directory, random, patients=40):
    """Patients with visits, and public wards. Any column but an id can be missing."""

    def some(*values):
        return random.choice([*values, *values, None])

    def day():
        return some(
            f"202{random.randrange(2)}-{random.randint(1, 12):02}-{random.randint(1, 28):02}"
        )

    data = Sealed(directory)
    wards = ["north", "south", "east"]
    people = [(id, some(*range(20, 60, 7)), some("Ada", "Bo", "Cy")) for id in range(patients)]
    visits = [
        (id, turn, some(*wards, "west"), some(*range(-3, 9)), some(0.25, 1.5, -2.75, 40.0), day())
        for id in range(patients + 3)
        for turn in range(random.randrange(7))
    ]
    tables = {
        "people": ("id INT, age INT, name TEXT", people, "person = 'id'\nmax_rows = 1"),
        "visits": (
            "id INT, turn INT, ward TEXT, n INT, cost DOUBLE, seen DATE",
            visits,
            "person = 'id'\nmax_rows = 6",
        ),
        "wards": ("ward TEXT, beds INT", list(zip(wards, [4, 9, 4], strict=True)), "public = true"),
    }
    entries = []
    for name, (columns, rows, keys) in tables.items():
        data.db.execute(f"CREATE TABLE {name} ({columns})")
        data.db.executemany(f"INSERT INTO {name} VALUES ({','.join('?' * len(rows[0]))})", rows)
        data.db.execute(f"COPY {name} TO '{directory}/{name}.parquet'")
        entries.append(f"[[table]]\nname = '{name}'\ninput = '{name}.parquet'\n{keys}\n")
    (directory / "d.toml").write_text("".join(entries))
    data.run("seal", "--dataset", "d.toml", "--to", "v", "--epsilon", "1e9", "--delta", "0.9")
    return data
