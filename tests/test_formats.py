"""Files that other programs wrote give the vault that clean CSV does, or a quick refusal."""

import datetime
import decimal
import gzip
import json
import os
import resource
import struct
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

CLEAN = "name,zip,age,dose,seen,ok\nZoë,00501,36,1.5,2024-02-29,true\nBo,12345,,2.0,,false\n"
ROWS = [
    ["Zoë", "00501", 36, 1.5, datetime.date(2024, 2, 29), True],
    ["Bo", "12345", None, 2.0, None, False],
]
NAMES = CLEAN.split()[0].split(",")
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
TABLE = pa.Table.from_pylist(RECORDS)
LINES = "".join(json.dumps(record, default=str) + "\n" for record in RECORDS)


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VEILDRAW_KEY", "key")


def run(*arguments, given=None):
    """Under a cap on memory and on time."""

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    command = [os.environ["VEILDRAW_BINARY"], *arguments]
    done = subprocess.run(command, input=given, capture_output=True, preexec_fn=cap)
    return done.returncode, done.stdout.decode(), done.stderr.decode()


def sealed(*arguments, given=None):
    to = f"vault-{len(os.listdir())}"
    code, report, errors = run("seal", *arguments, "--to", to, "--json", given=given)
    assert code == 0, errors
    return json.loads(report)["columns"], run("unseal", to)[1]


def refusal(*arguments):
    code, _, errors = run("seal", *arguments, "--to", "refused")
    assert code == 2 and "panicked" not in errors and not Path("refused").exists(), errors
    return errors


def arrow(path, table, begin=pa.ipc.new_file, compression=None):
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with begin(path, table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=1)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets:
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as out:
        for name, content in members.items():
            out.writestr(name, content)


def parts(path):
    Path(path).mkdir()
    Path(path, "_SUCCESS").touch()
    for at in range(3):
        pq.write_table(TABLE.slice(at, 1), Path(path, f"part-{at}.parquet"))


def gzipped(path):
    pq.write_table(TABLE, path)
    Path(path).write_bytes(gzip.compress(Path(path).read_bytes()))


OTHER_TYPES = pa.table(
    {
        "name": TABLE["name"].dictionary_encode(),
        "zip": TABLE["zip"].cast(pa.large_string()),
        "age": TABLE["age"].cast(pa.uint8()),
        "dose": [decimal.Decimal("1.50"), decimal.Decimal("2.00")],
        "seen": TABLE["seen"].cast(pa.timestamp("ms")),
        "ok": TABLE["ok"],
    }
)
FRAME = TABLE.to_pandas(types_mapper=pd.ArrowDtype).set_axis([7, 3])
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
WRITERS = {
    **{
        f"parquet-{codec}": lambda path, codec=codec: pq.write_table(TABLE, path, compression=codec)
        for codec in ("snappy", "zstd", "gzip", "lz4")
    },
    "parquet-types": lambda path: pq.write_table(OTHER_TYPES, path),
    "parquet-index": FRAME.to_parquet,
    "parquet-folder": parts,
    "parquet-gzipped": gzipped,
    "arrow": lambda path: arrow(path, OTHER_TYPES, compression="lz4"),
    "arrow-stream": lambda path: arrow(path, TABLE, pa.ipc.new_stream, "zstd"),
    "jsonl": lambda path: Path(path).write_text(LINES),
    "jsonl-sparse": lambda path: Path(path).write_text(
        LINES.replace('"age": null, ', "").replace("null", "NaN"), "utf-16"
    ),
    "json": lambda path: Path(path).write_text(json.dumps(RECORDS, default=str, indent=2)),
    "xlsx": lambda path: workbook(path, ("data", [NAMES, *ROWS])),
    "xlsx-title": lambda path: workbook(
        path, ("data", [[None, "Doses"], [], *([None, *row] for row in [NAMES, *ROWS])])
    ),
    "zip": lambda path: archive(
        path, {"d/2.csv": HEADER + SECOND, "d/1.csv": HEADER + FIRST, "README.txt": "Hello"}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_vault_of_clean_csv(name):
    WRITERS[name]("input")
    expected = sealed("-", given=CLEAN.encode())
    assert expected[1] == CLEAN and sealed("input") == expected
    assert run("schema", "input", "--out", "schema.toml")[0] == 0
    assert sealed("input", "--schema", "schema.toml") == expected
    if Path("input").is_file():
        assert sealed("-", given=Path("input").read_bytes()) == expected


def test_files_of_several_formats_are_one_dataset():
    pq.write_table(TABLE.slice(0, 1), "a")
    Path("b").write_text(HEADER.upper() + SECOND)
    assert sealed("a", "b")[1] == CLEAN
    assert "named twice" in refusal("a", "./a")
    parts("d")
    assert "named twice" in refusal("d", "d/part-0.parquet")
    assert "there is no file" in refusal("d", "--only", "part-0.parquet", "--only", "prat-1")
    Path("d/part-0.csv").write_text(CLEAN)
    assert "the same records twice" in refusal("d")


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "i8", "f2", ">f4", "f8"])
def test_arrays_and_lists_are_tensors(dtype):
    x, y = np.arange(24).reshape(4, 3, 2).astype(dtype), np.array([3, 1, 4, 1])
    np.save("x.npy", x), np.save("columns.npy", np.asfortranarray(x)), np.save("y.npy", y[:, None])
    np.savez_compressed("both.npz", x=x, y=y, other=np.ones(9))
    expected = sealed("x.npy", "--labels", "y.npy")
    assert expected[0][0]["shape"] == [3, 2]
    assert [float(cell) for cell in expected[1].split()[2].split(",")] == [6, 7, 8, 9, 10, 11, 1]
    assert sealed("columns.npy", "--labels", "y.npy") == expected
    assert sealed("both.npz", "--only", "x", "--only", "y") == expected
    assert "choose arrays of one length with --only" in refusal("both.npz")
    if dtype in ("i8", "f8"):
        pq.write_table(pa.table({"x": x.tolist(), "y": y}), "lists")
        Path("lines").write_text(pd.DataFrame({"x": x.tolist(), "y": y}).to_json(orient="records"))
        assert sealed("lists") == sealed("lines") == expected


def test_nested_fields_are_columns():
    records = [{"id": 1, "home": {"town": "Oslo"}}, {"id": 2, "home": None}]
    pq.write_table(pa.Table.from_pylist(records), "nested")
    Path("lines").write_text("\n".join(map(json.dumps, records)))
    np.save("fields.npy", np.array([(1, "Oslo"), (2, "")], [("id", "i2"), ("home.town", "U4")]))
    assert {sealed(name)[1] for name in ("nested", "lines", "fields.npy")} == {
        "id,home.town\n1,Oslo\n2,\n"
    }


def test_cells_merged_over_rows_get_a_warning():
    for area, is_warned in [("A2:A3", True), ("A2:B2", False)]:
        workbook("in.xlsx", ("data", [["ward", "age"], ["A", 36], [None, 50]]))
        book = openpyxl.load_workbook("in.xlsx")
        book["data"].merge_cells(area)
        book.save("in.xlsx")
        code, _, errors = run("seal", "in.xlsx", "--to", f"vault-{is_warned}")
        assert code == 0 and ("1 merged cell over several rows" in errors) == is_warned, errors


def nested_parquet(path, levels):
    value = datetime.datetime(2024, 2, 29, tzinfo=datetime.UTC)
    for _ in range(levels - 1):
        value = {"a": value}
    pq.write_table(pa.table({"t": [datetime.time(1)], "a": [value]}), path, store_schema=False)


def test_a_parquet_schema_nests_up_to_its_limit():
    nested_parquet("deep", 64), nested_parquet("deeper", 65)
    assert sealed("deep")[1].endswith(",2024-02-29\n")
    assert "nests over 64" in refusal("deeper")


def bottomless_parquet():
    """A footer with 2²⁰ groups, each inside the one before."""
    footer = b"\x15\x02\x19\xfc\x80\x80\x40" + b"\x35\x00\x18\x01a\x15\x02\x00" * (1 << 20)
    return b"PAR1" + footer + struct.pack("<I", len(footer)) + b"PAR1"


def same_names(path):
    archive(path, {"1.csv": HEADER + FIRST, "2.csv": HEADER + SECOND})
    Path(path).write_bytes(Path(path).read_bytes().replace(b"2.csv", b"1.csv"))


def cut(path, write, keep):
    write(path)
    Path(path).write_bytes(Path(path).read_bytes()[:keep])


def twice(path, write):
    write(path)
    Path(path).write_bytes(2 * Path(path).read_bytes())


def npy(path, header):
    Path(path).write_bytes(b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header)


def write(content):
    return lambda path: Path(path).write_bytes(content())


def save(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


PLAIN = b"{'descr': '<f8', 'fortran_order': False, 'shape': (%s)}\n"
REFUSED = {
    "choose one with --only": lambda path: workbook(path, ("a", [["x"], [1]]), ("b", [["y"], [2]])),
    "no stored result": lambda path: workbook(path, ("a", [["x"], ["=1+1"]])),
    "row 2: the lists": lambda path: pq.write_table(pa.table({"x": [[1, 2], [3]]}), path),
    "no column can hold": lambda path: pq.write_table(pa.table({"x": [["a"]]}), path),
    "not a number of type i32": lambda path: save(path, np.array([[1, 2**40]])),
    "without Python objects": lambda path: save(path, np.array([{}])),
    "Parquet file is damaged": lambda path: cut(path, WRITERS["parquet-zstd"], -9),
    "Arrow file is damaged": lambda path: cut(path, WRITERS["arrow-stream"], -8),
    "ends before a bracket": lambda path: cut(path, WRITERS["json"], -1),
    "is here twice": write(lambda: b'{"a": 1, "a": 2}'),
    "seem to be inside": write(lambda: b'{"data": [{"a": 1}, {"a": 2}]}'),
    "more follows its end": lambda path: twice(path, WRITERS["arrow-stream"]),
    "several files joined": lambda path: twice(path, WRITERS["parquet-zstd"]),
    "have one name": same_names,
    # The limits.
    "nests over 64": write(bottomless_parquet),
    "over 65535 bytes": lambda path: pq.write_table(
        pa.table({"x": pa.DictionaryArray.from_arrays([0] * 4096, ["a" * (1 << 20)])}),
        path,
        store_schema=False,
        dictionary_pagesize_limit=1 << 30,
    ),
    "lists are too long": lambda path: arrow(
        path, pa.table({"x": pa.ListArray.from_arrays([0, 1 << 25], pa.repeat(True, 1 << 25))})
    ),
    "nests over 16": write(lambda: b'{"a":' * 1_000_000),
    "over 16384 different keys": write(lambda: b"".join(b'{"%d":1}' % at for at in range(20_000))),
    "too many cells": write(lambda: b"a," * 1_000_000),
    "longer than 4 MiB": write(lambda: gzip.compress(b"a" * (64 << 20), 1)),
    "over 250 times": lambda path: archive(path, {"a.csv": b"\n" * (130 << 20)}),
    "unpacks to": lambda path: archive(path, {"xl/workbook.xml": b" " * (130 << 20)}),
    "ends early": lambda path: npy(path, PLAIN % b"1000000000000,"),
    "a row takes": lambda path: npy(path, PLAIN % b"1, 1000000000"),
    "nests too deeply": lambda path: npy(path, PLAIN % (b"(" * 30_000)),
    "1048576 bytes": lambda path: save(path, np.zeros((1, 200_000))),
}


@pytest.mark.parametrize("problem", REFUSED)
def test_a_refusal_names_the_file_and_the_cause(problem):
    REFUSED[problem]("input")
    errors = refusal("input")
    assert problem in errors and "input" in errors
