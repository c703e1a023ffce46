//! NumPy's arrays as columns. The first dimension counts the records.

use std::io::{self, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use npyz::{DType, Endianness, NpyHeader, Order, TimeUnits, TypeChar, TypeStr};
use veildraw_schema::Element;

use crate::error::quote;
use crate::foreign::Piped;
use crate::format::Format;
use crate::grid::{Grid, Head, Origin, Row};
use crate::input::{Input, member_name};
use crate::meter::Meter;
use crate::source::{Inflating, Source, Stream};
use crate::{Error, Options};

const MAX_HEADER_BYTES: usize = 64 << 10;
const MAX_ITEM_BYTES: usize = 16 << 20;
/// An array that is stored column by column has to be held in memory.
const MAX_FORTRAN_BYTES: u64 = 2 << 30;
const MAX_ARRAYS: usize = 256;

pub(crate) struct Arrays {
    arrays: Vec<Array>,
    heads: Vec<Head>,
    done: u64,
}

impl Arrays {
    /// An `.npy` file is `x`, and its labels are `y`. The arrays of an `.npz` file have their own names.
    pub(crate) fn open(input: &Input, options: &Options, meter: &Meter) -> Result<Self, Error> {
        let alone = |input: &Input, name: &str| {
            Array::open(input, name, Source::open(input, meter)?.stream)
        };
        let arrays: Vec<Array> = match (input.format, &input.labels) {
            (Format::Npz, _) => members(input, options, meter)?,
            (_, None) => vec![alone(input, "x")?],
            (_, Some(labels)) => vec![alone(input, "x")?, alone(labels, "y")?],
        };
        if arrays.iter().any(|array| array.rows != arrays[0].rows) {
            let shown = Vec::from_iter(
                arrays
                    .iter()
                    .take(12)
                    .map(|array| format!("{} has {}", quote(&array.name), array.rows)),
            );
            let mend = if input.format == Format::Npz {
                "choose arrays of one length with --only"
            } else {
                "give labels for the same records"
            };
            return Err(Error::file(
                input,
                format!("the counts of rows differ ({}); {mend}", shown.join(", ")),
            ));
        }
        let heads =
            arrays.iter().flat_map(|array| &array.fields).map(|field| field.0.clone()).collect();
        Ok(Self { arrays, heads, done: 0 })
    }
}

impl Grid for Arrays {
    fn next(&mut self, row: &mut Row) -> Result<bool, Error> {
        let more = self.arrays.first().is_some_and(|array| self.done < array.rows);
        self.done += u64::from(more);
        row.line = self.done;
        for Array { path, stream, item, fields, .. } in &mut self.arrays {
            let failed = |cause: io::Error| match cause.kind() {
                io::ErrorKind::UnexpectedEof => Error::damaged(path, "array", "it ends early"),
                _ => Error::io(path, cause),
            };
            if !more {
                // This also checks an archive's sum.
                if stream.read(&mut [0]).map_err(failed)? > 0 {
                    return Err(Error::file(
                        path,
                        "more follows the array; save one array in each .npy file",
                    ));
                }
                continue;
            }
            stream.read_exact(item).map_err(failed)?;
            let mut rest = &item[..];
            for (head, kind) in &*fields {
                let size = kind.num_bytes().unwrap_or(0);
                let count: usize = head.tensor.iter().flat_map(|(_, shape)| shape).product();
                let bytes = rest.split_off(..size * count).unwrap_or_default();
                match head.tensor {
                    Some(_) => row.push_numbers(|all| {
                        all.extend(bytes.chunks_exact(size).map(|one| number(kind, one)))
                    }),
                    None => push(row, kind, bytes),
                }
            }
        }
        Ok(more)
    }

    fn heads(&self) -> Option<&[Head]> {
        Some(&self.heads)
    }
}

fn members(input: &Input, options: &Options, meter: &Meter) -> Result<Vec<Array>, Error> {
    let archive = input.archive(meter)?;
    let names = Vec::from_iter(
        (0..archive.len())
            .map(|at| member_name(&archive, at).with_extension("").display().to_string()),
    );
    let place = |name: &String| {
        names.iter().position(|known| known == name).ok_or_else(|| {
            Error::file(
                input,
                format!(
                    "there is no array {}; give --only some of {:.300}",
                    quote(name),
                    names.join(", ")
                ),
            )
        })
    };
    let chosen: Vec<usize> = if options.only.is_empty() {
        (0..names.len()).collect()
    } else {
        options.only.iter().map(place).collect::<Result<_, _>>()?
    };
    if chosen.len() > MAX_ARRAYS {
        return Err(Error::file(
            input,
            format!("there are over {MAX_ARRAYS} arrays; choose some with --only"),
        ));
    }
    let open = |at: usize| {
        let (own, mut archive) = (input.clone(), input.archive(meter)?);
        let pieces = Piped::start(input, "zip archive", 2, move |pieces| {
            let member =
                archive.by_index(at).map_err(|cause| Error::damaged(&own, "zip archive", cause))?;
            let mut member = Inflating::new(member, own.blob.len(), 0);
            loop {
                let mut piece = Vec::new();
                member
                    .by_ref()
                    .take(1 << 16)
                    .read_to_end(&mut piece)
                    .map_err(|cause| Error::io(&own, cause))?;
                if piece.is_empty() || pieces.send(Ok(piece)).is_err() {
                    return Ok(());
                }
            }
        })?;
        Array::open(
            &input.join(&names[at]),
            &names[at],
            Box::new(Member(pieces, Cursor::default())),
        )
    };
    chosen.into_iter().map(open).collect()
}

struct Member(Piped<Vec<u8>>, Cursor<Vec<u8>>);

impl Read for Member {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.1.position() == self.1.get_ref().len() as u64 {
            self.1 = Cursor::new(self.0.next().map_err(io::Error::other)?.unwrap_or_default());
        }
        self.1.read(out)
    }
}

struct Array {
    path: PathBuf,
    name: String,
    rows: u64,
    fields: Vec<(Head, TypeStr)>,
    stream: Stream,
    item: Vec<u8>,
}

impl Array {
    fn open(path: &Path, name: &str, stream: Stream) -> Result<Self, Error> {
        let mut stream: Stream = Box::new(BufReader::with_capacity(1 << 16, stream));
        let header = header(&mut stream).map_err(|cause| Error::damaged(path, "array", cause))?;
        let Some((&rows, shape)) = header.shape().split_first() else {
            return Err(Error::file(
                path,
                "this is a single value; give an array with a row for each record, or choose others with --only",
            ));
        };
        let parts = match header.dtype() {
            DType::Record(fields) if shape.is_empty() => Vec::from_iter(
                fields.into_iter().map(|field| (field.name, field.dtype, Vec::new())),
            ),
            other => vec![(name.into(), other, shape.to_vec())],
        };
        let fields: Option<Vec<_>> =
            parts.into_iter().map(|(name, kind, shape)| field(name, kind, shape)).collect();
        let Some(fields) = fields else {
            let problem = "its type cannot be read; convert it to real numbers, booleans, dates or fixed-width strings, without Python objects";
            return Err(Error::file(path, problem));
        };
        let size = |(head, kind): &(Head, TypeStr)| {
            head.tensor
                .iter()
                .flat_map(|(_, shape)| shape)
                .fold(kind.num_bytes().unwrap_or(usize::MAX), |size, &len| size.saturating_mul(len))
        };
        let width = fields.iter().map(size).fold(0, usize::saturating_add);
        if !(1..=MAX_ITEM_BYTES).contains(&width) {
            return Err(Error::file(
                path,
                format!(
                    "a row takes {width} bytes; give rows of 1 byte to 1 MiB, along the first dimension"
                ),
            ));
        }
        if header.order() == Order::Fortran && !shape.is_empty() {
            stream = by_rows(path, stream, header.shape(), width)?;
        }
        Ok(Self {
            path: path.into(),
            name: name.into(),
            rows,
            fields,
            stream,
            item: vec![0; width],
        })
    }
}

/// The library would allocate any stated length, recurse to any depth, and overflow on a huge shape.
fn header(stream: &mut Stream) -> io::Result<NpyHeader> {
    let mut bytes = vec![0; 12];
    stream.read_exact(&mut bytes)?;
    let (len, start) =
        (&bytes[8..if bytes[6] == 1 { 10 } else { 12 }], if bytes[6] == 1 { 10 } else { 12 });
    let len = len.iter().rev().fold(0, |len, &byte| len << 8 | usize::from(byte));
    bytes.resize((start + len).clamp(12, MAX_HEADER_BYTES), 0);
    stream.read_exact(&mut bytes[12..])?;
    let depth = bytes[start..].iter().scan(0i32, |depth, byte| {
        *depth =
            (*depth + i32::from(b"([{".contains(byte)) - i32::from(b")]}".contains(byte))).max(0);
        Some(*depth)
    });
    if bytes.len() < start + len || depth.max() > Some(5) {
        return Err(io::Error::other("its header is too long, or nests too deeply"));
    }
    let parse = move |header: &std::sync::mpsc::SyncSender<_>| {
        Ok(_ = header.send(Ok(NpyHeader::from_reader(&bytes[..]))))
    };
    let parsed = Piped::start(Path::new(""), "", 1, parse).and_then(|mut header| header.next());
    parsed.ok().flatten().unwrap_or_else(|| Err(io::Error::other("its header is not valid")))
}

fn field(name: String, mut kind: DType, mut shape: Vec<u64>) -> Option<(Head, TypeStr)> {
    while let DType::Array(len, inner) = kind {
        shape.push(len);
        kind = *inner;
    }
    let DType::Plain(kind) = kind else { return None };
    let element = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Bool | TypeChar::Uint, 1) => Some(Element::U8),
        (TypeChar::Int, 1) => Some(Element::I8),
        (TypeChar::Int, 2) => Some(Element::I16),
        (TypeChar::Int | TypeChar::Uint, ..=8) => Some(Element::I32),
        (TypeChar::Float, 2 | 4) => Some(Element::F32),
        (TypeChar::Float, 8) => Some(Element::F64),
        (TypeChar::DateTime, 8) if nanoseconds(&kind).is_some() => None,
        (TypeChar::ByteStr | TypeChar::UnicodeStr, _) => None,
        _ => return None,
    };
    // A column of one number is usually saved with the shape (n, 1).
    let tensor = match shape[..] {
        [] | [1] => None,
        _ => Some((element?, shape.into_iter().map(|len| len as usize).collect())),
    };
    Some((Head { name, tensor }, kind))
}

fn by_rows(path: &Path, stream: Stream, shape: &[u64], width: usize) -> Result<Stream, Error> {
    let (len, mut bytes) = (shape[0].saturating_mul(width as u64), Vec::new());
    if len > MAX_FORTRAN_BYTES {
        return Err(Error::file(
            path,
            "this is over 2 GiB in Fortran's order; save numpy.ascontiguousarray of it",
        ));
    }
    stream.take(len + 1).read_to_end(&mut bytes).map_err(|cause| Error::io(path, cause))?;
    if bytes.len() as u64 != len {
        return Err(Error::damaged(path, "array", "its length is not that of its shape"));
    }
    // Where each element of a row lies, in steps of one whole column.
    let (mut columns, mut step) = (vec![0], 1);
    for &len in &shape[1..] {
        columns = columns
            .iter()
            .flat_map(|first| (0..len as usize).map(move |at| first + at * step))
            .collect();
        step *= len as usize;
    }
    let (rows, size, mut turned) =
        (shape[0] as usize, width / columns.len(), Vec::with_capacity(bytes.len()));
    for row in 0..rows {
        columns.iter().for_each(|column| {
            turned.extend_from_slice(&bytes[(column * rows + row) * size..][..size])
        });
    }
    Ok(Box::new(Cursor::new(turned)))
}

fn bits(kind: &TypeStr, bytes: &[u8]) -> u64 {
    let add = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
    if kind.endianness() == Endianness::Big {
        bytes.iter().fold(0, add)
    } else {
        bytes.iter().rev().fold(0, add)
    }
}

fn signed(kind: &TypeStr, bytes: &[u8]) -> i64 {
    let unused = 64 - 8 * bytes.len();
    (bits(kind, bytes) << unused) as i64 >> unused
}

fn number(kind: &TypeStr, bytes: &[u8]) -> f64 {
    match (kind.type_char(), bytes.len()) {
        (TypeChar::Int, _) => signed(kind, bytes) as f64,
        (TypeChar::Float, 2) => half::f16::from_bits(bits(kind, bytes) as u16).into(),
        (TypeChar::Float, 4) => f32::from_bits(bits(kind, bytes) as u32).into(),
        (TypeChar::Float, _) => f64::from_bits(bits(kind, bytes)),
        _ => bits(kind, bytes) as f64,
    }
}

fn nanoseconds(kind: &TypeStr) -> Option<i128> {
    use TimeUnits::{Day, Hour, Microsecond, Millisecond, Minute, Nanosecond, Second};
    let units = [
        (Nanosecond, 1),
        (Microsecond, 1000),
        (Millisecond, 1000),
        (Second, 1000),
        (Minute, 60),
        (Hour, 60),
        (Day, 24),
    ];
    let last = units.iter().position(|(unit, _)| Some(*unit) == kind.time_units())?;
    Some(units[..=last].iter().map(|(_, factor)| factor).product())
}

fn push(row: &mut Row, kind: &TypeStr, bytes: &[u8]) {
    match kind.type_char() {
        TypeChar::Bool => row.push(Origin::Typed, bytes != [0]),
        TypeChar::Int => row.push(Origin::Typed, signed(kind, bytes)),
        TypeChar::Uint => row.push(Origin::Typed, bits(kind, bytes)),
        TypeChar::Float if bytes.len() < 8 => row.push_float(number(kind, bytes) as f32),
        TypeChar::Float => row.push_float(number(kind, bytes)),
        TypeChar::DateTime if signed(kind, bytes) == i64::MIN => row.push_missing(),
        TypeChar::DateTime => {
            row.push_time(i128::from(signed(kind, bytes)) * nanoseconds(kind).unwrap_or(0))
        }
        TypeChar::UnicodeStr => {
            let letters = bytes
                .chunks_exact(4)
                .map(|one| char::from_u32(bits(kind, one) as u32).unwrap_or('\u{fffd}'));
            row.push(Origin::String, String::from_iter(letters).trim_end_matches('\0'));
        }
        _ => match str::from_utf8(bytes) {
            Ok(text) => row.push(Origin::String, text.trim_end_matches('\0')),
            Err(_) => row.push_numbers(|_| ()),
        },
    }
}
