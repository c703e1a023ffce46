//! Times are sealed as instants, whatever their spelling and their zone.

use super::*;

const OSLO: &str = "--time-zone Europe/Oslo";

/// The type and the unsealed values of a column of these cells.
fn sealed(cells: &[&str], options: &str) -> (Value, Vec<String>) {
    let desk = Desk::new();
    let rows: String = cells.iter().flat_map(|cell| ["1,", cell, "\n"]).collect();
    desk.write("a.csv", format!("id,at\n{rows}"));
    let report = desk.json(format!("seal a.csv --to v {options}").trim_end());
    let values = desk.ok("unseal v").lines().skip(1).map(|line| line[2..].into()).collect();
    (report["columns"][1]["type"].clone(), values)
}

#[test]
fn a_time_is_in_its_own_zone_or_else_the_owners() {
    let cases = [
        ("2024-07-01 12:00", "2024-07-01T12:00:00Z", "2024-07-01T10:00:00Z"),
        ("2024-01-01T12:00:00.25", "2024-01-01T12:00:00.25Z", "2024-01-01T11:00:00.25Z"),
        ("2024-01-01 12:00:00-05", "2024-01-01T17:00:00Z", "2024-01-01T17:00:00Z"),
        ("2024-01-01T00:00:00Z", "2024-01-01T00:00:00Z", "2024-01-01T00:00:00Z"),
        ("2024/01/01 00:00Z", "2024-01-01T00:00:00Z", "2024-01-01T00:00:00Z"),
        ("2024-01-01", "2024-01-01T00:00:00Z", "2023-12-31T23:00:00Z"),
        ("2/13/2024 9:05 PM", "2024-02-13T21:05:00Z", "2024-02-13T20:05:00Z"),
        ("2/14/2024 12:00 am", "2024-02-14T00:00:00Z", "2024-02-13T23:00:00Z"),
        // Oslo's clocks skipped the first of these, and showed the second twice.
        ("2024-03-31 02:30", "2024-03-31T02:30:00Z", "2024-03-31T01:30:00Z"),
        ("2024-10-27 02:30", "2024-10-27T02:30:00Z", "2024-10-27T00:30:00Z"),
        ("NA", "", ""),
    ];
    let cells = cases.map(|case| case.0);
    let (kind, in_utc) = sealed(&cells, "");
    assert_eq!(kind, "timestamp");
    assert_eq!(in_utc, cases.map(|case| case.1));
    assert_eq!(sealed(&cells, OSLO).1, cases.map(|case| case.2));
}

#[test]
fn midnights_stay_dates_and_ambiguous_times_stay_text() {
    let (kind, values) = sealed(&["2024-01-01 00:00:00", "2024-01-02T00:00Z"], OSLO);
    assert_eq!(kind, "date");
    assert_eq!(values, ["2024-01-01", "2024-01-02"]);
    assert_eq!(sealed(&["01/02/2024 10:00"], "").0, "text");
    assert_eq!(sealed(&["01/02/2024 10:00"], "--dates dmy").1, ["2024-02-01T10:00:00Z"]);
    assert_eq!(sealed(&["01.02.2024 10:00:00.5"], "--dates mdy").1, ["2024-01-02T10:00:00.5Z"]);
}

#[test]
fn a_draft_keeps_the_zone_for_sealing_and_updating() {
    let desk = Desk::new();
    desk.write("a.csv", "id,at\n1,13/07/2024 12:00\n");
    desk.write("b.csv", "id,at\n2,01/02/2024 12:00\n");
    desk.ok(&format!("schema a.csv {OSLO} --out s.toml"));
    let draft = String::from_utf8(desk.read("s.toml")).unwrap();
    assert!(draft.contains("# bounds = [\"2024-01-01T00:00:00Z\", "), "{draft}");
    desk.ok("seal a.csv --schema s.toml --to v");
    desk.ok("update v b.csv --schema s.toml");
    let unsealed = desk.ok("unseal v");
    assert_eq!(unsealed, "id,at\n1,2024-07-13T10:00:00Z\n2,2024-02-01T11:00:00Z\n");

    desk.write("again.csv", &unsealed);
    desk.ok("seal again.csv --schema s.toml --to again");
    assert_eq!(desk.ok("unseal again"), unsealed);
    desk.ok("seal b.csv --schema s.toml --time-zone UTC --to told");
    assert_eq!(desk.ok("unseal told"), "id,at\n2,2024-02-01T12:00:00Z\n");
    desk.fails("seal a.csv --time-zone Oslo --to w", 2, "no time zone \"Oslo\"");
}

#[test]
fn a_schema_of_text_or_dates_takes_no_notice_of_the_zone() {
    let desk = Desk::new();
    desk.write("a.csv", "at\n2024-07-01 12:00\n");
    desk.write("text.toml", "column = [{ name = 'at', type = 'text', max_bytes = 16 }]");
    desk.write("date.toml", "column = [{ name = 'at', type = 'date' }]");
    desk.ok(&format!("seal a.csv --schema text.toml {OSLO} --to v"));
    assert_eq!(desk.ok("unseal v"), "at\n2024-07-01 12:00\n");
    desk.fails(&format!("seal a.csv --schema date.toml {OSLO} --to w"), 2, "is not a date");
}

#[test]
fn a_persons_first_and_last_rows_go_by_the_instant() {
    let desk = Desk::new();
    desk.write("a.csv", "id,at\n1,2024-01-01T09:00:00Z\n1,2024-01-01T10:00:00+05:00\n");
    for (end, kept) in [("first", "05"), ("last", "09")] {
        desk.ok(&format!("seal a.csv --person id --max-rows 1 --keep-{end} at --to {end}"));
        assert_eq!(
            desk.ok(&format!("unseal {end}")),
            format!("id,at\n1,2024-01-01T{kept}:00:00Z\n")
        );
    }
}
