"""Data from Python comes back as it went in, or is refused with its column and row."""

import datetime
import io
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import veildraw

ROWS = [
    {"n": 2**62 + 1, "f": 0.1, "b": True, "t": "Zoë", "d": datetime.date(2024, 2, 29)},
    {"n": None, "f": None, "b": None, "t": None, "d": None},
    {"n": -3, "f": float("inf"), "b": False, "t": "", "d": datetime.date(1900, 1, 1)},
]
TABLE = pa.Table.from_pylist(ROWS)


def whole(vault):
    return next(vault.unseal(len(vault)))


@pytest.mark.parametrize(
    "data",
    [
        lambda: ROWS,
        lambda: iter(ROWS),
        TABLE.to_pydict,
        lambda: iter(TABLE.to_batches(max_chunksize=2)),
        lambda: [TABLE.slice(at, 2).to_pandas(types_mapper=pd.ArrowDtype) for at in (0, 2)],
        lambda: TABLE,
        lambda: TABLE.to_reader(max_chunksize=2),
        lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
        lambda: TABLE.to_pandas(integer_object_nulls=True, date_as_object=False),
        lambda: TABLE.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get),
    ],
)
def test_every_kind_of_table_comes_back(data):
    vault = veildraw.seal(data(), "v")
    assert [c["type"] for c in vault.columns] == ["integer", "float", "boolean", "text", "date"]
    batch = whole(vault)
    assert all(present.tolist() == [True, False, True] for present in batch.present.values())
    for name, column in batch.items():
        values = [value.decode() if name == "t" else value for value in column[::2].tolist()]
        assert values == [ROWS[0][name], ROWS[2][name]]
    frame = batch.to_pandas()
    assert frame.isna().all(axis=1).tolist() == [False, True, False]
    assert (frame["n"][0], frame["t"][0]) == (2**62 + 1, "Zoë")
    assert np.isnan(batch["f"][1]) and np.isnat(batch["d"][1])


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">i2", "u2", "i4", "i8", "f2", "f4", "f8"])
def test_arrays_of_any_type_and_order_come_back(dtype):
    x = np.asfortranarray(np.random.default_rng(0).integers(0, 100, (20_000, 2, 3)).astype(dtype))
    batch = whole(veildraw.seal((x, np.arange(20_000)), "v"))
    assert np.array_equal(batch["x"], x) and np.array_equal(batch["y"], np.arange(20_000))


def test_records_that_reuse_a_buffer_masks_and_nested_lists_come_back():
    def records(buffer):
        for at in range(3000):
            buffer[:] = at
            yield buffer, at % 2

    assert whole(veildraw.seal(records(np.zeros(2)), "a"))["x"][:, 1].tolist() == list(range(3000))
    lists = ((row.tolist(), y) for row, y in records(np.zeros(2)))
    assert whole(veildraw.seal(lists, "d"))["x"][-1].tolist() == [2999, 2999]
    masked = whole(veildraw.seal(np.ma.array([1, 2], mask=[False, True]), "b"))
    assert masked.present["x"].tolist() == [True, False]
    lists = pa.table({"x": pa.array([[1, 2], None, [3, 4]], pa.list_(pa.int16(), 2))})
    assert whole(veildraw.seal(lists, "c"))["x"].tolist() == [[1, 2], [0, 0], [3, 4]]


def test_dates_are_those_of_their_own_time_zone():
    midnight = pd.Series(pd.to_datetime(["2024-03-01"]).tz_localize("Asia/Tokyo"))
    data = {"pandas": midnight, "arrow": pa.array(midnight), "text": ["2024-03-01"]}
    batch = whole(veildraw.seal(data, "v", schema={"text": {"type": "date"}}))
    assert {str(column[0]) for column in batch.values()} == {"2024-03-01"}


def test_no_bound_or_category_comes_from_the_data():
    frame = pd.DataFrame({"age": [30, 41], "ward": pd.Categorical(["rare disease", "A"])})
    assert veildraw.seal(frame, "a").columns == [
        {"name": "age", "type": "integer"},
        {"name": "ward", "type": "text", "max_bytes": 16},
    ]
    frame.to_csv("people.csv", index=False)
    schema = {"age": {"bounds": (0, 120)}, "ward": {"values": ["A", "B", "rare disease"]}}
    first, second = (
        veildraw.seal(frame, "b", schema=schema),
        veildraw.seal("people.csv", "c", schema=schema),
    )
    third = veildraw.seal([(30, "rare disease"), (41, "A")], "d", schema=first.columns)
    assert first.columns == second.columns == third.columns
    assert all(whole(vault)["ward"].tolist() == [2, 0] for vault in (first, second, third))


@pytest.mark.parametrize(
    ("data", "schema", "problem"),
    [
        ({"a": [1, 2], "b": [1]}, None, "different lengths"),
        ([], None, "no records"),
        (5, None, "cannot be sealed"),
        ({"a": [1, "x"]}, None, "column 'a', row 1: x is text among"),
        ({"a": [2**70]}, None, "at most 64 bits"),
        ({"a": np.array([1, 2**63], np.uint64)}, None, "row 1: 9223372036854775808 does not fit"),
        ({"a": np.array([[0], [2**40]])}, None, "row 1: the array does not fit i32"),
        ({"a": [[1], [1, 2]]}, None, "row 1: the array has another shape"),
        ({"a": [datetime.datetime(2024, 1, 1, 9)]}, None, "has a time of day"),
        ({"a": [None, 1.5]}, {"a": {"type": "integer"}}, "row 1: 1.5 does not fit integer"),
        ({"a": [0.5, 2**62 + 1]}, None, "row 1: .* has been rounded"),
        ({"a": [2**62 + 1]}, {"a": {"type": "float"}}, "does not fit float"),
        ({"a": np.array([[1e300]])}, {"a": {"element": "f32"}}, "does not fit f32"),
        ({"a": [b"x\0"]}, None, "zero byte"),
        ({"a": np.ma.array([[1, 2]], mask=[[0, 1]])}, None, "masked only in part"),
        ({"a": ["1/2/24"]}, {"a": {"type": "date"}}, "not a date like"),
        ({"a": [1]}, ["a"], "is not a schema"),
        (io.StringIO("a\n1\n"), None, "give its path"),
        ({"a": ["C"]}, {"a": {"values": ["A"]}}, "C is not among"),
        ({"a": [1]}, {"b": {}}, "no column 'b'"),
        ({"a": [1]}, {"a": {"bound": (0, 1)}}, "unknown field"),
        ({"a": [1], "b": [1]}, [{"name": "a", "type": "integer"}], "ignore_extra_columns=True"),
        (({"a": "x" * (at // 100)} for at in range(2000)), None, "row 1700"),
        ("missing.csv", None, "missing.csv"),
    ],
)
def test_bad_data_is_refused_and_leaves_nothing(data, schema, problem):
    with pytest.raises(veildraw.InputError, match=problem):
        veildraw.seal(data, "v", schema=schema)
    assert not Path("v").exists()


def test_a_schema_says_how_files_are_written():
    Path("a.csv").write_text('seen,height\n01/02/2024,5"\n13/02/2024,x\n')
    seen = {"name": "seen", "type": "date"}
    height = {"name": "height", "type": "text", "max_bytes": 16}
    for silent in ([seen, height], {"seen": {"type": "date"}}):
        with pytest.raises(veildraw.InputError, match="`dates=`"):
            veildraw.seal("a.csv", "v", schema=silent, single_line=True)
    veildraw.command("schema", "a.csv", out="a.toml")
    for vault in (
        veildraw.seal("a.csv", "a", schema="a.toml"),
        veildraw.seal("a.csv", "b", schema=[seen | {"dates": "dmy"}, height], single_line=True),
        veildraw.seal([("2024-02-01", "x")], "c", schema="a.toml"),
    ):
        assert vault.columns == [seen, height]
        assert str(whole(vault)["seen"][0]) == "2024-02-01"


def test_the_type_of_one_value_changes_no_other_row():
    names = itertools.count()

    def first(values, column):
        vault = veildraw.seal({"a": values}, f"v{next(names)}", schema=[{"name": "a"} | column])
        return whole(vault)["a"][0]

    category = {"type": "category", "values": ["True", "1", "0"]}
    assert {first([True, other], category) for other in (True, 1, 0.0)} == {0}
    for value, harmless, widening, kind in [
        (np.int64(2**62 + 1), 1, 1.0, "integer"),
        (np.datetime64("9999-12-31"), None, np.datetime64("2024-01-01", "ns"), "date"),
    ]:
        assert first([value, harmless], {"type": kind}) == value
        with pytest.raises(veildraw.InputError, match="row 0: .* has been changed"):
            first([value, widening], {"type": kind})


def test_an_iterators_own_error_passes_through():
    def records():
        yield from ({"a": at} for at in range(5000))
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        veildraw.seal(records(), "v")
    assert not Path("v").exists()


def test_sealing_again_continues_the_budget():
    veildraw.seal({"a": [1]}, "v", epsilon=1).query("SELECT COUNT(a) FROM t", epsilon=0.75)
    os.rename("v", "old")
    with pytest.raises(veildraw.InputError, match="`fresh_budget=`"):
        veildraw.seal({"a": [1]}, "v", epsilon=2)
    with pytest.warns(veildraw.VeildrawWarning, match="continues it"):
        assert veildraw.seal({"a": [1]}, "v").budget()["remaining"]["epsilon"] == 0.25
