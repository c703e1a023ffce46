"""Seals TPC-H by customer at two scales, and checks that the larger unseals to its own rows.

Usage: persons.py BINARIES. It needs 10 GB of disk.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb

VEILDRAW = Path(sys.argv[1], "veildraw").resolve()
GENERATOR = Path(sys.executable).with_name("tpchgen-cli")
QUERY = "SELECT l_returnflag, COUNT(*), SUM(l_extendedprice) FROM lineitem GROUP BY 1"


def measured(folder: Path, *arguments: str) -> tuple[float, float]:
    """The seconds and the peak MiB of one command."""
    start = time.perf_counter()
    command = [str(VEILDRAW), *arguments, "--key", "key"]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def differing_rows(folder: Path, table: str) -> int:
    """The rows that the vault has and the Parquet file lacks, or the other way round."""
    measured(folder, "unseal", "vault", "--table", table, "--out", f"{table}.csv")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    source = f"'{folder}/{table}.parquet'"
    types = {row[0]: row[1] for row in database.execute(f"DESCRIBE FROM {source}").fetchall()}
    # Sealing trims the spaces around a cell.
    cells = (f"TRIM({name})" if kind == "VARCHAR" else name for name, kind in types.items())
    given = f"SELECT {', '.join(cells)} FROM {source}"
    sealed = f"FROM read_csv('{folder}/{table}.csv', header = true, columns = {types})"
    both = f"({given} EXCEPT ALL {sealed}) UNION ALL ({sealed} EXCEPT ALL {given})"
    count: int = database.execute(f"SELECT COUNT(*) FROM ({both})").fetchall()[0][0]
    (folder / f"{table}.csv").unlink()
    return count


def seal(folder: Path, scale: str) -> float:
    generate = [str(GENERATOR), "parquet", "-s", scale, "--output-dir", str(folder)]
    subprocess.run(generate, check=True, capture_output=True)
    shutil.copy(Path(__file__).with_name("tpch.toml"), folder)
    seconds, memory = measured(folder, "seal", "--dataset=tpch.toml", "--to=vault", "--epsilon=9")
    size = sum(file.stat().st_size for file in (folder / "vault").iterdir())
    print(
        f"scale {scale}: sealed in {seconds:.1f} s and {memory:.0f} MiB, into {size / 1e9:.2f} GB"
    )
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        folder = Path(large)
        tenth = seal(Path(small), "0.1")
        print(f"ten times the persons took {seal(folder, '1') / tenth:.1f} times as long")
        for how in ("--epsilon=1", "--no-privacy"):
            print(f"a query with {how}: {measured(folder, 'query', 'vault', QUERY, how)[0]:.1f} s")
        info = [str(VEILDRAW), "info", "vault", "--json", "--key", "key"]
        # A command's peak memory starts from its parent's, so DuckDB runs in another process.
        with ProcessPoolExecutor(1) as apart:
            for table in json.loads(subprocess.check_output(info, cwd=folder))["tables"]:
                if count := apart.submit(differing_rows, folder, table["name"]).result():
                    sys.exit(f"{count} rows of {table['name']} differ")
        print("every table unseals to the rows of its file")
        (folder / "leaver.txt").write_text("1\n")
        seconds, memory = measured(folder, "update", "vault", "--delete=leaver.txt")
        print(f"deleting a customer took {seconds:.1f} s and {memory:.0f} MiB")


if __name__ == "__main__":
    main()
