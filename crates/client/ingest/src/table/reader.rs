//! Rows to records, under a schema.

use std::collections::HashMap;

use veildraw_schema::{Element, Kind, Schema, Value, parse_date};

use super::cell::is_absent;
use super::locale::Plain;
use super::{TableFile, cell, keys};
use crate::error::quote;
use crate::format::Format;
use crate::header::{cell_count, cell_names, header};
use crate::input::Input;
use crate::meter::Meter;
use crate::tally::Tally;
use crate::{Error, Options, tensor};

pub(crate) struct Reader {
    table: TableFile,
    fields: Vec<Field>,
    missing: Vec<String>,
    tensor: Vec<u8>,
}

impl Reader {
    pub(crate) fn open(
        path: &Input,
        schema: &Schema,
        options: &Options,
        meter: &Meter,
    ) -> Result<Self, Error> {
        let mut table = TableFile::open(path, options, &header(schema), meter)?;
        // Some formats have a whole tensor in one cell.
        let is_whole = |name: &str| {
            table.grid.heads().is_some()
                && table.names().any(|known| known.to_lowercase() == name.to_lowercase())
        };
        let each = schema.columns().iter().map(|column| {
            if is_whole(column.name()) { vec![column.name().into()] } else { cell_names(column) }
        });
        let each: Vec<_> = each.collect();
        let wanted = each.concat();
        let mut positions =
            table.locate(&wanted, "the schema", options.ignore_extra_columns)?.into_iter();
        if path.format == Format::Json && options.is_strict() {
            let tensors = schema.columns().iter().filter(|column| {
                matches!(column.kind(), Kind::Tensor { .. }) && is_whole(column.name())
            });
            let parts: Vec<String> = tensors.flat_map(cell_names).collect();
            keys::check(table.names(), &wanted, &parts)
                .map_err(|problem| table.header_error(problem))?;
        }
        let fields = schema.columns().iter().zip(&each).map(|(column, names)| Field {
            positions: positions.by_ref().take(names.len()).collect(),
            categories: Categories::of(column.kind()),
            is_id: options.ids.iter().any(|id| id.eq_ignore_ascii_case(column.name())),
        });
        let fields: Vec<Field> = fields.collect();
        for (field, column) in fields.iter().zip(schema.columns()) {
            field.positions.iter().for_each(|&position| table.locale.describe(position, column));
        }
        let missing = options.missing.clone();
        Ok(Self { table, fields, missing, tensor: Vec::new() })
    }

    /// `record` comes zeroed, so a missing value needs no write.
    pub(crate) fn next_into(
        &mut self,
        schema: &Schema,
        record: &mut [u8],
        tally: &mut Tally,
    ) -> Result<bool, Error> {
        let Self { table, fields, missing, tensor } = self;
        if !table.advance()? {
            return Ok(false);
        }
        for (index, (field, column)) in fields.iter().zip(schema.columns()).enumerate() {
            let (kind, position) = (column.kind(), field.positions[0]);
            let respelt = respell(kind, position, table, missing)?;
            let value = if let Some(numbers) = table.row.numbers(position) {
                narrow(numbers, (table.tensor(position), kind), tensor)
                    .map_err(|problem| table.cell_error(position, problem))?
            } else if let Kind::Tensor { element, .. } = *kind {
                read_tensor(table, &field.positions, element, missing, tensor)?
            } else {
                let cell = respelt.as_deref().unwrap_or(table.row.cell(position));
                if is_absent(cell, missing) || (field.is_id && cell::is_marker(cell)) {
                    continue;
                } else if let Some(value) = field.parse(kind, cell) {
                    if matches!(kind, Kind::Text { .. }) && cell::is_marker(cell) {
                        tally.marker(index, cell);
                    }
                    value
                } else if cell::is_marker(cell) && !matches!(kind, Kind::Text { .. }) {
                    if matches!(kind, Kind::Category { .. }) {
                        tally.marker(index, cell);
                    }
                    continue;
                } else {
                    return Err(table.cell_error(position, refusal(kind, table.row.cell(position))));
                }
            };
            tally.check_bounds(index, kind, value);
            schema
                .set(index, record, value)
                .map_err(|e| table.cell_error(position, e.to_string()))?;
        }
        Ok(true)
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.table.warnings()
    }
}

/// Where a column's cells are in a row, and how to read them.
struct Field {
    positions: Vec<usize>,
    categories: Categories,
    is_id: bool,
}

impl Field {
    #[inline]
    fn parse<'a>(&self, kind: &Kind, cell: &'a str) -> Option<Value<'a>> {
        match kind {
            Kind::Integer { .. } => cell::integer(cell).map(Value::Integer),
            Kind::Float { .. } => cell::float(cell).map(Value::Float),
            Kind::Boolean => cell::boolean(cell).map(Value::Boolean),
            Kind::Category { .. } => self.categories.find(cell).map(Value::Category),
            Kind::Text { max_bytes } if cell.len() <= *max_bytes => {
                Some(Value::Text(cell.as_bytes()))
            }
            Kind::Date { .. } => parse_date(cell).map(Value::Date),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Categories {
    exact: HashMap<String, u32>,
    /// By lower case. `None` stands for several values that differ in case alone.
    folded: HashMap<String, Option<u32>>,
}

impl Categories {
    fn of(kind: &Kind) -> Self {
        let mut categories = Self::default();
        if let Kind::Category { values } = kind {
            for (value, index) in values.iter().zip(0..) {
                categories.exact.insert(value.clone(), index);
                let folded = categories.folded.entry(value.to_lowercase());
                folded.and_modify(|only| *only = None).or_insert(Some(index));
            }
        }
        categories
    }

    fn find(&self, cell: &str) -> Option<u32> {
        self.exact.get(cell).copied().or_else(|| *self.folded.get(&cell.to_lowercase())?)
    }
}

/// The plain form of a number or a date that is spelt otherwise.
#[inline]
fn respell(
    kind: &Kind,
    position: usize,
    table: &mut TableFile,
    missing: &[String],
) -> Result<Option<String>, Error> {
    let TableFile { row, locale, .. } = &mut *table;
    let cell = row.cell(position);
    let is_plain = match kind {
        Kind::Integer { .. } | Kind::Float { .. } => {
            cell.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-' || byte == b'.')
                && cell.matches('.').count() < 2
                && !locale.doubts(row, position)
        }
        Kind::Date { .. } if cell.len() == 8 && cell.bytes().all(|byte| byte.is_ascii_digit()) => {
            return Ok((!is_absent(cell, missing))
                .then(|| format!("{}-{}-{}", &cell[..4], &cell[4..6], &cell[6..])));
        }
        Kind::Date { .. } => parse_date(cell).is_some(),
        _ => true,
    };
    match if is_plain || is_absent(cell, missing) {
        Plain::Unchanged
    } else {
        locale.plain(row, position)?
    } {
        Plain::Unchanged => Ok(None),
        Plain::Respelt(plain) => Ok(Some(plain)),
        Plain::Ambiguous(problem) => Err(table.cell_error(position, problem)),
    }
}

fn read_tensor<'a>(
    table: &mut TableFile,
    positions: &[usize],
    element: Element,
    missing: &[String],
    bytes: &'a mut Vec<u8>,
) -> Result<Value<'a>, Error> {
    // A float tensor that is all NaN is present, and has to come back as such.
    let floats = tensor::is_float(element);
    let mut cells = positions.iter().map(|&position| table.row.cell(position));
    if cells.all(|cell| is_absent(cell, missing) || (!floats && cell::is_marker(cell))) {
        return Ok(Value::Missing);
    }
    bytes.clear();
    for &position in positions {
        let respelt = respell(&Kind::Float { bounds: None }, position, table, missing)?;
        let cell = respelt.as_deref().unwrap_or(table.row.cell(position));
        let known = Some(cell).filter(|cell| !is_absent(cell, missing) && !cell::is_marker(cell));
        if push_element(element, known, bytes).is_none() {
            let problem = format!(
                "{} is not a number of type {element}; correct it, or widen the tensor's element",
                quote(cell),
            );
            return Err(table.cell_error(position, problem));
        }
    }
    Ok(Value::Tensor(bytes))
}

/// A tensor from the numbers of one cell, whose file gives it the type `found`.
fn narrow<'a>(
    numbers: &[f64],
    (found, kind): (Option<Kind>, &Kind),
    bytes: &'a mut Vec<u8>,
) -> Result<Value<'a>, String> {
    let Some(found @ Kind::Tensor { shape: given, .. }) = &found else {
        return Err("no column can hold a value of this type; convert it, or leave it out with --schema and --ignore-extra-columns".into());
    };
    let element = match kind {
        Kind::Tensor { element, shape }
            if shape == given
                || (numbers.len() == cell_count(kind) && shape.len().min(given.len()) == 1) =>
        {
            *element
        }
        _ => {
            return Err(format!(
                "this is {found}, and not {kind}; make the schema and the files agree"
            ));
        }
    };
    bytes.clear();
    for &x in numbers {
        let (whole, single) = (x as i32, x as f32);
        let (stored, fits) = match element {
            Element::F64 => (x.to_bits(), true),
            Element::F32 => (single.to_bits().into(), single.is_finite() == x.is_finite()),
            Element::U8 => (whole as u64, f64::from(whole as u8) == x),
            _ => (
                whole as u64,
                f64::from(whole << (32 - 8 * element.size()) >> (32 - 8 * element.size())) == x,
            ),
        };
        if !fits {
            return Err(format!(
                "{x} is not a number of type {element}; correct it, or widen the tensor's element with --schema"
            ));
        }
        bytes.extend_from_slice(&stored.to_le_bytes()[..element.size()]);
    }
    Ok(Value::Tensor(bytes))
}

/// A missing element is NaN in a tensor of floats, and has no form in one of integers.
fn push_element(element: Element, cell: Option<&str>, bytes: &mut Vec<u8>) -> Option<()> {
    let integer = || cell::integer(cell?);
    let float = || cell.map_or(Some(f64::NAN), cell::float);
    match element {
        Element::U8 => bytes.push(integer()?.try_into().ok()?),
        Element::I8 => bytes.extend(i8::try_from(integer()?).ok()?.to_le_bytes()),
        Element::I16 => bytes.extend(i16::try_from(integer()?).ok()?.to_le_bytes()),
        Element::I32 => bytes.extend(i32::try_from(integer()?).ok()?.to_le_bytes()),
        Element::F32 => {
            // Narrowing a parsed f64 would round twice.
            let x: f32 = cell.unwrap_or("NaN").parse().ok()?;
            if x.is_infinite() && float()?.is_finite() {
                return None;
            }
            bytes.extend(x.to_le_bytes());
        }
        Element::F64 => bytes.extend(float()?.to_le_bytes()),
        _ => return None,
    }
    Some(())
}

fn refusal(kind: &Kind, cell: &str) -> String {
    let shown = quote(cell);
    let wanted = match kind {
        Kind::Text { max_bytes } => {
            let length = cell.len();
            return format!("{shown} takes {length} bytes; raise max_bytes from {max_bytes}");
        }
        Kind::Integer { .. } => "a 64-bit integer, such as -1234",
        Kind::Float { .. } => "a number that a 64-bit float holds, such as -1234.5",
        Kind::Boolean => "true or false",
        Kind::Category { .. } => "one of the column's values",
        Kind::Date { .. } => "a date, such as 2024-12-31",
        _ => "of the column's type",
    };
    format!(
        "{shown} is not {wanted}; correct the cell or the schema, \
         or name it with --missing if it marks a missing value"
    )
}
