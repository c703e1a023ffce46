"""Times from Python are sealed as instants, and come back in UTC."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import veildraw

LOCAL = pd.Series(pd.to_datetime(["2024-07-01 12:00:00.25", None]))
TOKYO = LOCAL.dt.tz_localize("Asia/Tokyo")
NOON = datetime.datetime(2024, 7, 1, 12, 0, 0, 250_000)


def times(vault):
    return [str(time) for time in next(vault.unseal())["at"]]


@pytest.mark.parametrize(
    ("column", "hour"),
    [
        (LOCAL, "10"),
        (LOCAL.to_numpy().astype("M8[ns]"), "10"),
        (pa.array(LOCAL), "10"),
        ([NOON, None], "10"),
        (TOKYO, "03"),
        (pa.chunked_array([pa.array(TOKYO)]), "03"),
        (pa.array(TOKYO).dictionary_encode(), "03"),
        (pd.Series(pd.arrays.ArrowExtensionArray(pa.array(TOKYO))), "03"),
        ([NOON.replace(tzinfo=datetime.UTC), None], "12"),
    ],
)
def test_a_time_is_in_its_own_zone_or_else_the_owners(column, hour):
    vault = veildraw.seal({"at": column}, "v", time_zone="Europe/Oslo")
    assert vault.columns == [{"name": "at", "type": "timestamp"}]
    assert times(vault) == [f"2024-07-01T{hour}:00:00.250000", "NaT"]
    frame = next(vault.unseal()).to_pandas()
    assert frame["at"][0] == pd.Timestamp(f"2024-07-01T{hour}:00:00.25Z")
    assert frame["at"].isna().tolist() == [False, True]


def test_each_row_has_its_own_zone():
    rows = [NOON.date(), NOON, NOON.replace(tzinfo=datetime.UTC)]
    found = times(veildraw.seal({"at": rows}, "v", time_zone="Asia/Tokyo"))
    assert [time[:13] for time in found] == ["2024-06-30T15", "2024-07-01T03", "2024-07-01T12"]


def test_a_schemas_zone_holds_for_text_and_an_update_takes_one():
    Path("s.toml").write_text(
        "column = [{name = 'at', type = 'timestamp'}]\n[reading]\ntime_zone = 'Europe/Oslo'"
    )
    vault = veildraw.seal({"at": ["2024-07-01 12:00", "2024-07-01 12:00Z"]}, "v", schema="s.toml")
    vault.update({"at": [NOON]}, time_zone="Asia/Tokyo")
    assert [time[11:13] for time in times(vault)] == ["10", "12", "03"]


def test_times_in_a_file_can_stay_text():
    Path("a.csv").write_text("id,at\n1,2024-07-01 12:00\n")
    vault = veildraw.seal("a.csv", "v", schema={"at": {"type": "text"}})
    assert next(vault.unseal())["at"].tolist() == [b"2024-07-01 12:00"]


@pytest.mark.parametrize(
    ("column", "zone", "problem"),
    [
        ([NOON], "Oslo", "no time zone"),
        (["noon"], None, "row 0: noon is not a time like"),
        ([1], None, "is not of the type timestamp"),
        (np.array(["10000-01-01T01"], "M8[s]"), None, "outside the years"),
    ],
)
def test_bad_times_are_refused(column, zone, problem):
    with pytest.raises(veildraw.InputError, match=problem):
        veildraw.seal({"at": column}, "v", schema={"at": {"type": "timestamp"}}, time_zone=zone)
    assert not Path("v").exists()
