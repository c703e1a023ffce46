//! The written forms of a schema: TOML for people, and serde for manifests. They share their keys.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use toml::{Spanned, Value as Toml};

use crate::file::{DateOrder, Mark, Reading, SchemaFile, Spelling};
use crate::{Column, Element, Error, Kind, Schema, Table, format_date, parse_date};

/// What a column's `type` can be.
pub const TYPES: [&str; 8] =
    ["integer", "float", "decimal", "boolean", "category", "text", "date", "tensor"];

impl Schema {
    /// Reads the TOML form. An unknown key is an error, so that a misspelt bound is not lost. The keys
    /// that say how to read an owner's files are checked, and are no part of the result.
    ///
    /// ```
    /// let schema = veildraw_schema::Schema::from_toml(r#"
    ///     [[column]]
    ///     name = "age"
    ///     type = "integer"
    ///     bounds = [0, 120]
    /// "#)?;
    /// assert_eq!(schema.columns()[0].kind().to_string(), "integer 0..120");
    /// # Ok::<(), veildraw_schema::Error>(())
    /// ```
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        SchemaFile::from_toml(text).map(|file| file.schema)
    }

    /// Writes the form that [`from_toml`](Self::from_toml) reads, with one key on each line.
    pub fn to_toml(&self) -> String {
        SchemaFile::from(self.clone()).to_toml()
    }
}

impl SchemaFile {
    /// Reads the TOML form.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let at = |offset: usize, problem: String| {
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            Error::Toml { line, problem }
        };
        let file: File = toml::from_str(text).map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            let problem = match (error.message(), text.get(span.clone())) {
                ("duplicate key", Some("type")) => "`type` is given twice; to make a category of text, delete `type = \"text\"` and `max_bytes`".into(),
                ("duplicate key", Some(key)) => format!("{key:?} is given twice; delete one"),
                (message, _) => message.into(),
            };
            at(span.start, problem)
        })?;
        let starts: Vec<usize> = file.column.iter().map(|entry| entry.span().start).collect();
        let entries = file.column.into_iter().map(Spanned::into_inner).collect();
        Self::build(entries, file.reading).map_err(|error| match error {
            Error::Column { index, .. } => at(starts[index], error.to_string()),
            other => other,
        })
    }

    /// Writes the form that [`from_toml`](Self::from_toml) reads, with one key on each line.
    pub fn to_toml(&self) -> String {
        let columns = self.entries().map(|entry| entry.to_toml());
        let tables: Vec<String> = self.reading.to_toml().into_iter().chain(columns).collect();
        tables.join("\n")
    }

    fn build(mut entries: Vec<Entry>, reading: Reading) -> Result<Self, Error> {
        let mut spellings = BTreeMap::new();
        for (index, entry) in entries.iter_mut().enumerate() {
            let spelling = entry.take_spelling();
            let name = entry.name.clone();
            if spelling.decimal.is_some() && spelling.decimal == spelling.thousands {
                let problem = "decimal and thousands are the same mark; change one".into();
                return Err(Error::Column { index, name, problem });
            } else if spelling != Spelling::default() {
                spellings.insert(name, spelling);
            }
        }
        Ok(Self { schema: build(entries.into_iter())?, reading, spellings })
    }

    fn entries(&self) -> impl Iterator<Item = Entry> {
        self.schema.columns().iter().map(|column| {
            let Spelling { decimal, thousands, dates } =
                self.spellings.get(column.name()).copied().unwrap_or_default();
            Entry { decimal, thousands, dates, ..Entry::of(column) }
        })
    }
}

impl Reading {
    /// Its table, unless that would be empty.
    pub fn to_toml(&self) -> Option<String> {
        let mut table = String::from("[reading]\n");
        if let Some(encoding) = &self.encoding {
            table += &format!("encoding = {}\n", Toml::from(encoding.as_str()));
        }
        if self.single_line {
            table += "single_line = true\n";
        }
        (*self != Self::default()).then_some(table)
    }
}

impl Serialize for SchemaFile {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let columns = self.entries().collect();
        Passed { columns, reading: self.reading.clone() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for SchemaFile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Passed { columns, reading } = Passed::deserialize(deserializer)?;
        Self::build(columns, reading).map_err(de::Error::custom)
    }
}

impl Serialize for Schema {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let columns = self.columns().iter().map(Entry::of).collect();
        Stored { columns, tables: self.tables().into() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Schema {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored { columns, tables } = Stored::deserialize(deserializer)?;
        match (columns.is_empty(), tables.is_empty()) {
            (_, true) => build(columns.into_iter()).map_err(de::Error::custom),
            (true, false) => Self::of_persons(tables).map_err(de::Error::custom),
            (false, false) => {
                Err(de::Error::custom("a schema has columns or tables, and not both"))
            }
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default, alias = "columns")]
    column: Vec<Spanned<Entry>>,
    #[serde(default)]
    reading: Reading,
}

/// A schema's file on its way to or from Python. It is never stored.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Passed {
    columns: Vec<Entry>,
    #[serde(default)]
    reading: Reading,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    columns: Vec<Entry>,
    /// A release that knows only rows refuses this field, and so never misreads a person.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tables: Vec<Table>,
}

/// One column as written. It is flat, not a tagged enum, so that errors keep their line.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    r#type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    bounds: Option<Vec<Toml>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    values: Option<Vec<Toml>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_bytes: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scale: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    element: Option<Element>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shape: Option<Vec<usize>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    decimal: Option<Mark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    thousands: Option<Mark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dates: Option<DateOrder>,
}

fn build(entries: impl Iterator<Item = Entry>) -> Result<Schema, Error> {
    let columns = entries.enumerate().map(|(index, mut entry)| {
        entry.take_column().map_err(|problem| Error::Column { index, name: entry.name, problem })
    });
    Schema::new(columns.collect::<Result<_, _>>()?)
}

impl Entry {
    fn of(column: &Column) -> Self {
        let plain = |name: &str| Self {
            name: column.name().into(),
            r#type: name.into(),
            bytes: column.packing.map(|packing| packing.bytes),
            ..Self::default()
        };
        match column.kind().clone() {
            Kind::Integer { bounds } => Self { bounds: pair(bounds), ..plain("integer") },
            Kind::Float { bounds } if let Some(packing) = column.packing => {
                Self { bounds: pair(bounds), scale: Some(packing.scale), ..plain("decimal") }
            }
            Kind::Float { bounds } => Self { bounds: pair(bounds), ..plain("float") },
            Kind::Boolean => plain("boolean"),
            Kind::Category { values } => Self {
                values: Some(values.into_iter().map(Toml::from).collect()),
                ..plain("category")
            },
            Kind::Text { max_bytes } => Self { max_bytes: Some(max_bytes), ..plain("text") },
            Kind::Date { bounds } => Self {
                bounds: pair(bounds.map(|(first, last)| (format_date(first), format_date(last)))),
                ..plain("date")
            },
            Kind::Tensor { element, shape } => {
                Self { element: Some(element), shape: Some(shape), ..plain("tensor") }
            }
        }
    }

    /// The optional keys that are set, with their values in TOML.
    fn settings(&self) -> impl Iterator<Item = (&'static str, String)> {
        let array = |items: &Option<Vec<Toml>>| items.clone().map(|v| Toml::Array(v).to_string());
        [
            ("bounds", array(&self.bounds)),
            ("values", array(&self.values)),
            ("max_bytes", self.max_bytes.map(|bytes| bytes.to_string())),
            ("bytes", self.bytes.map(|bytes| bytes.to_string())),
            ("scale", self.scale.map(|scale| scale.to_string())),
            ("element", self.element.map(|element| format!("\"{element}\""))),
            ("shape", self.shape.as_ref().map(|shape| format!("{shape:?}"))),
            ("decimal", word(self.decimal)),
            ("thousands", word(self.thousands)),
            ("dates", word(self.dates)),
        ]
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)))
    }

    fn to_toml(&self) -> String {
        let name = Toml::from(self.name.as_str());
        let mut table = format!("[[column]]\nname = {name}\ntype = \"{}\"\n", self.r#type);
        table.extend(self.settings().map(|(key, value)| format!("{key} = {value}\n")));
        table
    }

    /// Takes the keys that say how values of this type are written.
    fn take_spelling(&mut self) -> Spelling {
        let mut spelling = Spelling::default();
        match self.r#type.to_ascii_lowercase().as_str() {
            "integer" | "float" | "decimal" | "tensor" => {
                spelling.decimal = self.decimal.take();
                spelling.thousands = self.thousands.take();
            }
            "date" => spelling.dates = self.dates.take(),
            _ => {}
        }
        spelling
    }

    /// Takes the keys that the type uses. Any that remain are a mistake.
    fn take_column(&mut self) -> Result<Column, String> {
        let name = self.name.clone();
        let column = match self.r#type.to_ascii_lowercase().as_str() {
            "integer" => {
                let bounds = self.take_bounds(Toml::as_integer, "[0, 120]")?;
                Column::narrow(name, self.bytes.take().unwrap_or(8), bounds)
            }
            "decimal" => {
                let scale = self.scale.take().ok_or_else(|| needs("scale = 2"))?;
                let bounds = self.take_bounds(float, "[0, 2.5]")?;
                Column::decimal(name, self.bytes.take().unwrap_or(8), scale, bounds)
            }
            _ => Column::new(name, self.take_kind()?),
        };
        match self.settings().next() {
            Some((key, _)) => Err(format!("type {} takes no {key}; remove that line", self.r#type)),
            None => Ok(column),
        }
    }

    fn take_kind(&mut self) -> Result<Kind, String> {
        Ok(match self.r#type.to_ascii_lowercase().as_str() {
            "float" => Kind::Float { bounds: self.take_bounds(float, "[0, 2.5]")? },
            "boolean" => Kind::Boolean,
            "category" => {
                let values = self.values.take().ok_or_else(|| needs(r#"values = ["a", "b"]"#))?;
                Kind::Category { values: values.into_iter().map(label).collect::<Result<_, _>>()? }
            }
            "text" => Kind::Text {
                max_bytes: self.max_bytes.take().ok_or_else(|| needs("max_bytes = 32"))?,
            },
            "date" => Kind::Date { bounds: self.take_bounds(date, "[2000-01-01, 2029-12-31]")? },
            "tensor" => Kind::Tensor {
                element: self.element.take().ok_or_else(|| needs(r#"element = "u8""#))?,
                shape: self.shape.take().ok_or_else(|| needs("shape = [28, 28]"))?,
            },
            other => {
                let [others @ .., last] = TYPES;
                return Err(format!(
                    "there is no type {other:?}; use {} or {last}",
                    others.join(", ")
                ));
            }
        })
    }

    fn take_bounds<T>(
        &mut self,
        read: fn(&Toml) -> Option<T>,
        example: &str,
    ) -> Result<Option<(T, T)>, String> {
        let Some(bounds) = self.bounds.take() else { return Ok(None) };
        match &bounds[..] {
            [low, high] => read(low).zip(read(high)),
            _ => None,
        }
        .map(Some)
        .ok_or_else(|| format!("give two {} bounds, as in bounds = {example}", self.r#type))
    }
}

fn needs(example: &str) -> String {
    format!("this type needs a line such as {example}")
}

fn word(choice: Option<impl Serialize>) -> Option<String> {
    Some(Toml::try_from(choice?).ok()?.to_string())
}

fn pair<T: Into<Toml>>(bounds: Option<(T, T)>) -> Option<Vec<Toml>> {
    bounds.map(|(low, high)| vec![low.into(), high.into()])
}

fn float(value: &Toml) -> Option<f64> {
    value.as_float().or_else(|| value.as_integer().map(|n| n as f64))
}

fn date(value: &Toml) -> Option<i32> {
    match value {
        Toml::String(text) => parse_date(text),
        Toml::Datetime(date) => parse_date(&date.to_string()),
        _ => None,
    }
}

fn label(value: Toml) -> Result<String, String> {
    match value {
        Toml::String(text) => Ok(text),
        Toml::Integer(n) => Ok(n.to_string()),
        other => Err(format!("the value {other} is not a string; put it in quotes")),
    }
}
