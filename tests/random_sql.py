"""Random queries over `persons.random_clinic`, from a grammar in which `<name>` is a rule."""

import re

OWN = "OVER (PARTITION BY id ORDER BY turn)"
RULES = {
    "query": [
        "SELECT <aggregate> AS a, <aggregate> AS b FROM <rows> WHERE <test>",
        "SELECT <key> AS k, <aggregate> AS a FROM <rows> WHERE <test> GROUP BY 1",
        "SELECT <key> AS k, <key> AS l, <aggregate> AS a FROM <rows> GROUP BY 1, 2",
        "SELECT ward, turn, <aggregate> AS a FROM <rows> GROUP BY ROLLUP (ward, turn)",
        "SELECT <key> AS k, COUNT(*) / SUM(COUNT(*)) OVER () AS a FROM <rows> GROUP BY 1",
        "SELECT <key> AS k, <aggregate> AS a FROM <rows> GROUP BY 1 HAVING COUNT(*) > 5",
        "WITH p AS (SELECT id, <aggregate> AS x FROM <rows> GROUP BY id) SELECT AVG(x) FROM p",
        "SELECT COUNT(*) FROM people p WHERE <not> EXISTS"
        " (SELECT 1 FROM visits v WHERE v.id = p.id AND <test>)",
        "SELECT AVG(age) FROM people WHERE id <not> IN (SELECT id FROM visits WHERE <test>)",
        "SELECT COUNT(*), COUNT(n), SUM(age) FROM people p"
        " LEFT JOIN visits v ON p.id = v.id AND <test>",
    ],
    "not": ["", "NOT"],
    "rows": [
        "visits",
        "visits <join> people USING (id)",
        "visits <join> wards USING (ward)",
        "(SELECT * FROM visits WHERE <test> UNION ALL SELECT * FROM visits) u",
        "(SELECT DISTINCT id, turn % 2 AS turn, ward, n, cost, seen FROM visits) d",
        f"(SELECT id, turn, ward, <window> {OWN} AS n, cost, seen FROM visits) w",
        "(SELECT v.* FROM visits v JOIN visits w ON v.id = w.id AND v.turn < w.turn) j",
    ],
    "join": ["JOIN", "LEFT JOIN"],
    "window": ["LAG(n)", "LEAD(n, 2)", "ROW_NUMBER()", "SUM(n)", "MAX(n)", "COUNT(cost)"],
    "aggregate": [
        "COUNT(*)",
        "COUNT(<number>)",
        "COUNT(DISTINCT id)",
        "COUNT(DISTINCT <key>)",
        "SUM(<number>)",
        "AVG(<number>)",
        "SUM(<number>) FILTER (WHERE <test>)",
        "VAR_SAMP(<number>)",
        "COVAR_SAMP(n, cost)",
        "MEDIAN(<number>)",
    ],
    "key": [
        "ward",
        "turn",
        "n",
        "(<test>)",
        "UPPER(SUBSTRING(ward, 2, 2))",
        "COALESCE(ward, 'none')",
        "CASE WHEN <test> THEN 'yes' ELSE ward END",
        "DATE_TRUNC('quarter', seen)",
        "EXTRACT(YEAR FROM seen)",
    ],
    "number": [
        *["n", "cost", "turn"] * 3,
        "(<number> + <number>)",
        "(<number> * <number>)",
        "ABS(<number> - 2)",
        "SQRT(ABS(<number>))",
        "COALESCE(<number>, 1)",
        "CASE WHEN <test> THEN <number> END",
        "(seen - DATE '2020-06-01')",
        "EXTRACT(DOW FROM seen)",
    ],
    "test": [
        "<number> > 1",
        "<number> <= <number>",
        "n <not> IN (1, 2, 5)",
        "cost IS <not> NULL",
        "ward <not> LIKE '%th'",
        "ward ILIKE '_O%'",
        "ward < 'p'",
        "seen + INTERVAL 1 MONTH < DATE '2021-03-15'",
        "(<test> AND <test>)",
        "(<test> OR <test>)",
    ],
}


def random_query(random, rule="query"):
    return re.sub(
        r"<([a-z]+)>", lambda found: random_query(random, found[1]), random.choice(RULES[rule])
    )
