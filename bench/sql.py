"""The error and the time of TPC-H's queries by customer, against DuckDB on the Parquet files.

Usage: sql.py BINARIES QUERIES.sql FOLDER. The data and the vault stay in FOLDER, and take 4 GB.
"""

import json
import re
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import duckdb

VEILDRAW = Path(sys.argv[1], "veildraw").resolve()
GENERATOR = Path(sys.executable).with_name("tpchgen-cli")
FOLDER = Path(sys.argv[3])
# The median relative error, in percent, that each query should stay within.
TARGETS = {1: 0.25, 4: 0.15, 5: 1.2, 6: 0.03, 7: 1.2, 9: 2, 12: 0.4, 14: 0.15}
REPEATS = 3


def veildraw(*arguments: str) -> Any:
    command = [str(VEILDRAW), *arguments, "--json", "--key=key"]
    return json.loads(
        subprocess.run(command, cwd=FOLDER, check=True, stdout=subprocess.PIPE).stdout
    )


def prepare() -> duckdb.DuckDBPyConnection:
    if not (FOLDER / "vault").exists():
        generate = [str(GENERATOR), "parquet", "-s", "1", "--output-dir", str(FOLDER)]
        subprocess.run(generate, check=True, capture_output=True)
        shutil.copy(Path(__file__).with_name("tpch.toml"), FOLDER)
        veildraw("seal", "--dataset=tpch.toml", "--to=vault", "--epsilon=1e6", "--delta=0.5")
    limits: dict[str, Any] = {"threads": 2, "memory_limit": "1GiB"}
    database = duckdb.connect(config=limits | {"autoinstall_known_extensions": False})
    for path in FOLDER.glob("*.parquet"):
        database.execute(f"CREATE VIEW {path.stem} AS FROM '{path}'")
    return database


def errors(ours: list[dict[str, Any]], truths: list[tuple[Any, ...]]) -> list[float]:
    """In percent, for each of DuckDB's cells that is a statistic. A missing one counts as 100."""
    if not ours:
        return [100]
    is_key = [not isinstance(cell, dict) for cell in ours[0].values()]

    def split(row: Any) -> tuple[tuple[str, ...], list[Any]]:
        cells = list(zip(row, is_key, strict=True))
        return tuple(str(cell) for cell, key in cells if key), [c for c, key in cells if not key]

    found = dict(split(row.values()) for row in ours)
    each = []
    for keys, cells in map(split, truths):
        for at, truth in enumerate(cells):
            value = found[keys][at]["value"] if keys in found else None
            each.append(100 if value is None else 100 * abs(value / float(truth) - 1))
    return each


def main() -> None:
    database = prepare()
    queries = dict(re.findall(r"^-- (\d+)\n([^;]+);", Path(sys.argv[2]).read_text(), re.MULTILINE))
    ratios = []
    for number, target in TARGETS.items():
        sql = queries[str(number)]
        found: list[float] = []
        theirs = []
        ours = []
        for _ in range(REPEATS):
            start = time.perf_counter()
            truths = database.execute(sql).fetchall()
            middle = time.perf_counter()
            answer = veildraw("query", "vault", sql, "--epsilon=1", "--delta=1e-6", "--memory=1GiB")
            theirs.append(middle - start)
            ours.append(time.perf_counter() - middle)
            found += errors(answer["rows"], truths)
        ratios.append(min(ours) / min(theirs))
        print(
            f"query {number}: error {statistics.median(found):.3f}% (target {target}%),"
            f" {min(ours):.2f} s, {ratios[-1]:.1f} times DuckDB's"
        )
    print(f"geometric mean: {statistics.geometric_mean(ratios):.1f} times DuckDB's time")


if __name__ == "__main__":
    main()
