"""The five flights tables by aircraft and TPC-H by customer, against DuckDB."""

import pytest

from persons import PUBLIC, flights_by_aircraft, tpch_by_customer

MAX_ROWS = 400


@pytest.fixture(scope="module")
def flights(tmp_path_factory):
    return flights_by_aircraft(tmp_path_factory.mktemp("aircraft"), MAX_ROWS)


def test_the_flights_tables_unseal_to_the_rows_that_were_kept(flights):
    for table in ["planes", *PUBLIC]:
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
    data = tpch_by_customer(tmp_path)
    assert data.sealed["records"] == 1500
    assert len(data.tables) == 8
    for table in data.tables:
        given = data.unseal(table)
        assert data.count(f"{given} EXCEPT ALL FROM sealed") == 0
        assert data.count("FROM sealed") == data.count(given)
