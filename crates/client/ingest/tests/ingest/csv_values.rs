use serde_json::json;
use veildraw_ingest::{draft, read_schema};

use super::*;

const CLEAN: &str = "name,age,dose,seen,ok\nZoë,36,1.5,2024-02-29,true\nBo,,2.0,,false\n";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn ordinary_files_give_the_records_of_a_clean_one() {
    let clean = load(CLEAN, Options::default()).unwrap();
    assert_eq!(clean.kinds(), ["text(16)", "integer", "float", "date", "boolean"]);
    assert_eq!((clean.csv().as_str(), clean.warnings.as_str()), (CLEAN, ""));
    let marked = format!("\u{feff}{CLEAN}");
    for content in [
        gzip(CLEAN.as_bytes()),
        [gzip(&CLEAN.as_bytes()[..9]), gzip(&CLEAN.as_bytes()[9..])].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        marked.into(),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', "\n\n,,,,\n").into(),
        CLEAN.replace('\n', ",\n").into(),
        CLEAN.replace(',', ";").into(),
        CLEAN.replace(',', "\t").into(),
        CLEAN.replace(',', " ,\u{a0}").into(),
        CLEAN.replace("36", " \"36\" ").into(),
        CLEAN.replace("36", "36.0").into(),
        CLEAN.replace(",,", ",NA,").into(),
        format!("sep=:\n{}", CLEAN.replace(',', ":")).into(),
        format!(",{}", CLEAN.trim_end().replace('\n', "\n7,")).into(),
        format!("Unnamed: 0,{}", CLEAN.trim_end().replace('\n', "\n7,")).into(),
        format!("Doses, by patient\nMarch\n{CLEAN}").into(),
        format!("Doses;;;;\n;;;;\n{}", CLEAN.replace(',', ";").replace('.', ",")).into(),
        CLEAN.chars().map(|latin| latin as u8).collect(),
        CLEAN.replace("2024-02-29", "29/02/2024").into(),
        CLEAN.replace("2024-02-29", "2/29/2024 0:00").into(),
        CLEAN.replace("2024-02-29", "\"Feb 29, 2024\"").into(),
        CLEAN.replace("1.5", "\"1,50 €\"").into(),
    ] {
        let loaded = load(&content, Options::default()).unwrap();
        assert_eq!(loaded.csv(), CLEAN, "{}", content.escape_ascii());
        let given = options(|o| o.schema = Some(clean.schema.clone()));
        assert_eq!(load(&content, given).unwrap().records, clean.records);
    }
    let latin = load(b"name\nZo\xeb\n", options(|o| o.encoding = Some("latin1".into())));
    assert_eq!(latin.unwrap().json(), json!([{"name": "Zoë"}]));
}

#[test]
fn inference_reads_every_row_and_keeps_every_digit() {
    let mut text = String::from("late,zip,huge,mixed,time,long\n");
    text += &"1,12345,1,0.5,2013-01-01T10:00:00Z,x\n".repeat(20_000);
    text += "1.5,00501,9223372036854775808,9007199254740993,,";
    text += &"x".repeat(33);
    let loaded = load(text, Options::default()).unwrap();
    assert_eq!(
        loaded.kinds(),
        ["float", "text(16)", "text(32)", "text(16)", "text(32)", "text(64)"]
    );
    assert_eq!(to_json(&loaded.schema, &loaded.records[20_000])["zip"], "00501");
}

#[test]
fn na_stays_text_until_the_owner_says_otherwise() {
    let text = "country,n\nNA,NA\nFR,1\n";
    let kept = load(text, Options::default()).unwrap();
    assert_eq!(kept.json()[0], json!({"country": "NA", "n": null}));
    assert!(kept.warnings.contains("1 cell like \"NA\", kept as text"), "{}", kept.warnings);
    let told = load(text, options(|o| o.missing = vec!["NA".into()])).unwrap();
    assert_eq!(told.csv(), "country,n\n\"\",\nFR,1\n");
    assert_eq!(told.warnings, "kept 1 record in which every value is missing");
}

#[test]
fn a_schema_matches_by_name_and_keeps_values_beyond_its_bounds() {
    let mut options = schema(
        "{name='age', type='integer', bounds=[0,120]}, {name='c', type='category', values=['NA','fr']}",
    );
    options.ignore_extra_columns = true;
    let loaded = load("C,secret,Age\nNA,x,200\nFR,y,5.0\n?,z,?\n", options).unwrap();
    assert_eq!(loaded.csv(), "age,c\n200,NA\n5,fr\n\"\",\n");
    assert!(loaded.warnings.contains("1 value outside its bounds (integer 0..120)"));
    assert!(loaded.warnings.contains("1 cell like \"?\", read as missing"));
}

#[test]
fn nothing_is_left_out_or_left_as_text_without_a_word() {
    for (text, expected) in [
        ("a\n1\n\n2\n", "skipped 1 empty row;"),
        (",a\n0,1\n", "left out as a row index"),
        ("a;b\nx;15%\n", "column \"b\" is text because of \"15%\""),
        ("a;b\nx;1,234\n", "read as a decimal comma"),
        ("a\n01/02/2024\n13/02/2024\n", "other rows decided how \"01/02/2024\" was read"),
        ("Report\n\na,b\nx,1\n", "skipped 1 row above the header"),
        ("a\n1\n2\nunknown\n", "line 4"),
        ("a,b\nx,1\nTotal,1\n", "line 3: this row at the end looks like a total"),
        (",a,b\n0,x,1\n1,Total,1\n2,See,\n", "line 3: this row"),
        ("x\n1,34\n2,51\n", "read as parts of numbers"),
        ("a\n30 Feb 2024\n", "dates as 2024-12-31"),
    ] {
        let warnings = load(text, Options::default()).unwrap().warnings;
        assert!(warnings.contains(expected), "{text:?}: {warnings}");
    }
}

#[test]
fn one_cell_settles_its_column_and_one_column_its_file() {
    let text = "a\tb\tc\td\n01/02/2024\t03/04/2024\t1.234\t2.500\n13/02/2024\t05/06/2024\t0,5\t7\n";
    let expected = "a,b,c,d\n2024-02-01,2024-04-03,1234.0,2500\n2024-02-13,2024-06-05,0.5,7\n";
    assert_eq!(load(text, Options::default()).unwrap().csv(), expected);
    let quoted = text.replace('\t', ",").replace("0,5", "\"0,5\"");
    assert_eq!(load(quoted, Options::default()).unwrap().csv(), expected);
    let marked = load("a\n-999.0\n1.5\n", options(|o| o.missing = vec!["-999".into()]));
    assert_eq!(marked.unwrap().csv(), "a\n\"\"\n1.5\n");
    assert_eq!(load("dose\n1,5\n2,25\n", Options::default()).unwrap().csv(), "dose\n1.5\n2.25\n");
}

#[test]
fn several_files_are_one_dataset() {
    let files = files(&[b"a,b\n1,x\n", &gzip(b"B;A\ny;2.5\n")]);
    assert_eq!(load_paths(&files.paths, Options::default()).unwrap().csv(), "a,b\n1.0,x\n2.5,y\n");
}

#[test]
fn the_owner_settles_whether_there_is_a_header() {
    let text = "x,2019\ny,7\n";
    assert_refused(load(text, Options::default()), "line 1: the first row looks like data");
    assert_eq!(load(text, options(|o| o.header = Some(true))).unwrap().csv(), text);
    let bare = load(text, options(|o| o.header = Some(false))).unwrap();
    assert_eq!(bare.csv(), format!("column_1,column_2\n{text}"));
}

#[test]
fn a_draft_shows_the_data_in_comments_only() {
    let files = files(&[b"age,sex\n17,f\n83,m\n40,f\n41,m\n"]);
    let draft = draft(&files.paths, Options::default(), &|_, _| {}).unwrap();
    let toml = draft.to_toml();
    assert_eq!(draft.schema(), &load_paths(&files.paths, Options::default()).unwrap().schema);
    assert!(toml.contains("type = \"integer\"\n# bounds = [10, 90]\n"), "{toml}");
    assert!(toml.contains("# type = \"category\"\n# values = [\"f\", \"m\"]\n"), "{toml}");

    let path = files.directory.path().join("schema.toml");
    let from_windows = format!("\u{feff}{}", toml.replace('\n', "\r\n"));
    std::fs::write(&path, utf16(&from_windows, u16::to_le_bytes)).unwrap();
    assert_eq!(&read_schema(&path).unwrap(), draft.schema());
    std::fs::write(&path, "[[column]]\nname = 'a'\ntyp = 'date'").unwrap();
    let message = read_schema(&path).unwrap_err().to_string();
    assert!(message.contains("schema.toml, line 3: unknown field `typ`"), "{message}");
    std::fs::write(&path, toml.replace("# type =", "type =")).unwrap();
    let message = read_schema(&path).unwrap_err().to_string();
    assert!(message.contains("`type` is given twice"), "{message}");
}

#[test]
fn the_writer_leads_with_a_number_and_keeps_the_kind_of_an_error() {
    let loaded = load("a\n7\n", Options::default()).unwrap();
    let write = |out: &mut [u8]| {
        let mut writer = CsvWriter::new(out, &loaded.schema, Some("sample"));
        writer.write(Some(3), &loaded.records[0])?;
        writer.finish()
    };
    let mut out = [0; 13];
    write(&mut out).unwrap();
    assert_eq!(&out, b"sample,a\n3,7\n");
    assert_eq!(write(&mut [0; 4]).unwrap_err().kind(), std::io::ErrorKind::WriteZero);
}
