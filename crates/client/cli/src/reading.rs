//! The arguments that name an owner's files, and say how to read them.

use std::path::PathBuf;

use veildraw_app::reading::{DateOrder, FIRST_YEARS, Input, Mark, Reading};
use veildraw_app::values::{Delimiter, ImageSize};

#[derive(clap::Args)]
pub(crate) struct InputArguments {
    /// CSV, TSV, Excel, Parquet, Arrow, JSON Lines, NumPy, IDX or images; a folder or an archive of them; or - for standard input
    #[arg(id = "inputs", required = true, value_name = "INPUT")]
    paths: Vec<PathBuf>,
    /// Labels for IDX or .npy; give one for each input
    #[arg(long, value_name = "FILE")]
    labels: Vec<PathBuf>,
    #[command(flatten)]
    reading: ReadingArguments,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Reading files")]
pub(crate) struct ReadingArguments {
    /// The CSV delimiter, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR")]
    delimiter: Option<Delimiter>,
    /// The encoding, such as windows-1252 [default: detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// A cell that means a missing value, even in text; may be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// The first row is the header, even if it looks like data
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The first row is data
    #[arg(long)]
    no_header: bool,
    /// The lines above the header, blank ones included [default: a plain title]
    #[arg(long, value_name = "N")]
    skip: Option<u64>,
    /// No cell holds a line break, so a quote at the end of one, as in 5", is text
    #[arg(long)]
    single_line: bool,
    /// The mark before the decimals [default: the schema's, or what the file shows]
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// Whether the day or the month comes first [default: the schema's; without a schema, what the file shows]
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy"])]
    dates: Option<String>,
    /// The earliest year that one of two digits can be
    #[arg(long, value_name = "YEAR", value_parser = clap::value_parser!(u16).range(FIRST_YEARS))]
    years_from: Option<u16>,
    /// A sheet of a workbook, an array of an .npz file, or a file of an archive; may be repeated
    #[arg(long, value_name = "NAME", visible_alias = "sheet")]
    only: Vec<String>,
    /// Scale every image to this size
    #[arg(long, value_name = "WIDTHxHEIGHT")]
    resize: Option<ImageSize>,
}

impl From<InputArguments> for Input {
    fn from(arguments: InputArguments) -> Self {
        Self { paths: arguments.paths, labels: arguments.labels, reading: arguments.reading.into() }
    }
}

impl From<ReadingArguments> for Reading {
    fn from(arguments: ReadingArguments) -> Self {
        Self {
            delimiter: arguments.delimiter,
            encoding: arguments.encoding,
            missing: arguments.missing,
            header: arguments.header,
            no_header: arguments.no_header,
            skip: arguments.skip,
            single_line: arguments.single_line,
            decimal: arguments
                .decimal
                .map(|mark| if mark == "comma" { Mark::Comma } else { Mark::Point }),
            dates: arguments
                .dates
                .map(|order| if order == "mdy" { DateOrder::Mdy } else { DateOrder::Dmy }),
            years_from: arguments.years_from,
            only: arguments.only,
            resize: arguments.resize,
        }
    }
}
