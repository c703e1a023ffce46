//! Columns, their types, and what makes one valid.

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::date::{FIRST_DAY, LAST_DAY, format_date};
use crate::packing::Packing;

/// The largest `max_bytes` of a text column.
pub const MAX_TEXT_BYTES: usize = 65_535;
const MAX_CATEGORIES: usize = 65_536;
const MAX_NAME_BYTES: usize = 1024;
const MAX_DIMENSIONS: usize = 8;

/// A name and a type. [`Schema::new`](crate::Schema::new) checks both.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    name: String,
    kind: Kind,
    pub(crate) packing: Option<Packing>,
}

impl Column {
    /// A column of the given name and type.
    pub fn new(name: impl Into<String>, kind: Kind) -> Self {
        Self { name: name.into(), kind, packing: None }
    }

    /// An integer that is stored in 1 to 8 `bytes`. A value that does not fit is refused.
    pub fn narrow(name: impl Into<String>, bytes: u8, bounds: Option<(i64, i64)>) -> Self {
        let packing = Some(Packing { bytes, scale: 0 }).filter(|_| bytes != 8);
        Self { packing, ..Self::new(name, Kind::Integer { bounds }) }
    }

    /// A number with `scale` digits after the point, stored exactly in 1 to 8 `bytes`. Its values
    /// are those of a [`Kind::Float`], and one that does not fit is refused.
    pub fn decimal(
        name: impl Into<String>,
        bytes: u8,
        scale: u8,
        bounds: Option<(f64, f64)>,
    ) -> Self {
        Self { packing: Some(Packing { bytes, scale }), ..Self::new(name, Kind::Float { bounds }) }
    }

    /// Its type, and how it is stored if that is not as usual.
    #[doc(hidden)]
    pub fn describe(&self) -> String {
        let kind = self.kind.to_string();
        match (self.packing, kind.strip_prefix("float")) {
            (None, _) => kind,
            (Some(Packing { bytes, .. }), None) => format!("{kind} (bytes = {bytes})"),
            (Some(Packing { bytes, scale }), Some(bounds)) => {
                format!("decimal{bounds} (bytes = {bytes}, scale = {scale})")
            }
        }
    }

    /// The column's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The column's type.
    pub fn kind(&self) -> &Kind {
        &self.kind
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        check_label("the name", &self.name)?;
        self.packing.map_or(Ok(()), Packing::check)?;
        self.kind.check()
    }
}

/// The type of a column. A value of any type can be missing.
///
/// Bounds include both ends. They are what jobs clamp to: a record keeps its value as it came.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// A signed 64-bit integer.
    Integer {
        /// The least and greatest value that a job uses.
        bounds: Option<(i64, i64)>,
    },
    /// A 64-bit float.
    Float {
        /// The least and greatest value that a job uses. Both are finite.
        bounds: Option<(f64, f64)>,
    },
    /// True or false.
    Boolean,
    /// One of a public list.
    Category {
        /// The list. A record holds an index into it.
        values: Vec<String>,
    },
    /// A string of bounded length.
    Text {
        /// The room that every record has for it.
        max_bytes: usize,
    },
    /// A day in the years 1 to 9999.
    Date {
        /// The first and last day that a job uses, in days since 1970-01-01.
        bounds: Option<(i32, i32)>,
    },
    /// An array of fixed shape, present or missing as a whole.
    Tensor {
        /// The type of each element.
        element: Element,
        /// The length of each dimension. The last varies fastest.
        shape: Vec<usize>,
    },
}

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Element {
    /// An unsigned byte.
    U8,
    /// A signed byte.
    I8,
    /// A signed 16-bit integer.
    I16,
    /// A signed 32-bit integer.
    I32,
    /// A 32-bit float.
    F32,
    /// A 64-bit float.
    F64,
}

impl Element {
    /// The bytes that one element takes.
    pub fn size(self) -> usize {
        match self {
            Self::U8 | Self::I8 => 1,
            Self::I16 => 2,
            Self::I32 | Self::F32 => 4,
            Self::F64 => 8,
        }
    }
}

impl fmt::Display for Element {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::U8 => "u8",
            Self::I8 => "i8",
            Self::I16 => "i16",
            Self::I32 => "i32",
            Self::F32 => "f32",
            Self::F64 => "f64",
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Integer { bounds: None } => "integer".into(),
            Self::Integer { bounds: Some((low, high)) } => format!("integer {low}..{high}"),
            Self::Float { bounds: None } => "float".into(),
            Self::Float { bounds: Some((low, high)) } => format!("float {low:?}..{high:?}"),
            Self::Boolean => "boolean".into(),
            Self::Category { values } => format!("category({})", values.len()),
            Self::Text { max_bytes } => format!("text({max_bytes})"),
            Self::Date { bounds: None } => "date".into(),
            Self::Date { bounds: Some((first, last)) } => {
                format!("date {}..{}", format_date(*first), format_date(*last))
            }
            Self::Tensor { element, shape } => format!("{element}{shape:?}"),
        })
    }
}

impl Kind {
    fn check(&self) -> Result<(), String> {
        match self {
            Self::Integer { bounds } => check_order(bounds),
            Self::Float { bounds: Some((low, high)) } if !(low.is_finite() && high.is_finite()) => {
                Err("the bounds are not finite; give two finite numbers, or leave them out".into())
            }
            Self::Float { bounds } => check_order(bounds),
            Self::Date { bounds: Some((first, last)) }
                if *first < FIRST_DAY || *last > LAST_DAY =>
            {
                Err("the bounds must lie between 0001-01-01 and 9999-12-31".into())
            }
            Self::Date { bounds } => check_order(bounds),
            Self::Category { values } => check_categories(values),
            Self::Text { max_bytes } if !(1..=MAX_TEXT_BYTES).contains(max_bytes) => {
                Err(format!("max_bytes is {max_bytes}; give 1 to {MAX_TEXT_BYTES}"))
            }
            Self::Tensor { shape, .. }
                if !(1..=MAX_DIMENSIONS).contains(&shape.len()) || shape.contains(&0) =>
            {
                Err(format!("a shape needs 1 to {MAX_DIMENSIONS} lengths, each at least 1"))
            }
            Self::Boolean | Self::Text { .. } | Self::Tensor { .. } => Ok(()),
        }
    }
}

fn check_order<T: PartialOrd>(bounds: &Option<(T, T)>) -> Result<(), String> {
    match bounds {
        Some((low, high)) if low > high => {
            Err("the bounds are reversed; put the lower one first".into())
        }
        _ => Ok(()),
    }
}

fn check_categories(values: &[String]) -> Result<(), String> {
    if !(1..=MAX_CATEGORIES).contains(&values.len()) {
        return Err(format!("it has {} values; list 1 to {MAX_CATEGORIES}", values.len()));
    }
    let mut seen = HashSet::new();
    for value in values {
        check_label(format_args!("the value {value:?}"), value)?;
        if !seen.insert(value) {
            return Err(format!("the value {value:?} is listed twice; remove one"));
        }
    }
    Ok(())
}

/// Names and categories are printed on terminals, and matched against trimmed cells.
pub(crate) fn check_label(what: impl fmt::Display, label: &str) -> Result<(), String> {
    if label.is_empty() {
        Err(format!("{what} is empty; give it some text"))
    } else if label.len() > MAX_NAME_BYTES {
        Err(format!("{what} is longer than {MAX_NAME_BYTES} bytes; shorten it"))
    } else if label.trim() != label {
        Err(format!("{what} starts or ends with a space; remove the space"))
    } else if label.contains(char::is_control) {
        Err(format!("{what} holds a control character; remove the character"))
    } else {
        Ok(())
    }
}
