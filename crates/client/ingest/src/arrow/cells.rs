//! Arrow's values as cells. The fields of a struct are columns named like `outer.inner`.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{
    Array, ArrayRef, RecordBatch, downcast_dictionary_array, downcast_integer_array,
    downcast_temporal_array,
};
use arrow_schema::{DataType, Fields, Schema, TimeUnit};
use veildraw_schema::{Element, MAX_TEXT_BYTES};

use crate::error::quote;
use crate::grid::{Head, Origin, Row, clock};

/// A tensor's shape is empty until [`find_shapes`] has seen a value.
pub(super) fn heads(schema: &Schema) -> Vec<Head> {
    fn add(fields: &Fields, prefix: &str, heads: &mut Vec<Head>) {
        for field in fields {
            let (name, mut inner) = (format!("{prefix}{}", field.name()), field.data_type());
            if let DataType::Struct(fields) = inner {
                add(fields, &format!("{name}."), heads);
                continue;
            }
            while let DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _) = inner
            {
                inner = item.data_type();
            }
            let element = match inner {
                _ if inner == field.data_type() => None,
                DataType::Boolean | DataType::UInt8 => Some(Element::U8),
                DataType::Int8 => Some(Element::I8),
                DataType::Int16 => Some(Element::I16),
                DataType::Float16 | DataType::Float32 => Some(Element::F32),
                DataType::Float64 => Some(Element::F64),
                other => other.is_integer().then_some(Element::I32),
            };
            heads.push(Head { name, tensor: element.map(|element| (element, Vec::new())) });
        }
    }
    let mut heads = Vec::new();
    add(schema.fields(), "", &mut heads);
    heads
}

pub(super) fn lacks_shape(head: &Head) -> bool {
    head.tensor.as_ref().is_some_and(|(_, shape)| shape.is_empty())
}

pub(super) fn find_shapes(batch: &RecordBatch, heads: &mut [Head]) {
    for at in 0..batch.num_rows() {
        for (head, leaf) in
            heads.iter_mut().zip(leaves(batch.columns(), at)).filter(|(head, _)| lacks_shape(head))
        {
            let first = |list: &ArrayRef| if list.is_empty() { None } else { items(list, 0) };
            let lists = std::iter::successors(leaf.and_then(|leaf| items(leaf, at)), first);
            head.tensor
                .iter_mut()
                .for_each(|(_, shape)| shape.extend(lists.clone().map(|list| list.len())));
        }
        if !heads.iter().any(lacks_shape) {
            return;
        }
    }
}

pub(super) fn row(
    batch: &RecordBatch,
    at: usize,
    heads: &[Head],
    line: u64,
) -> Result<Row, String> {
    let mut row = Row::with_room(heads.len());
    row.line = line;
    for (leaf, head) in leaves(batch.columns(), at).into_iter().zip(heads) {
        match (leaf, &head.tensor) {
            (None, _) => row.push_missing(),
            (Some(leaf), None) => push(&mut row, leaf, at),
            (Some(leaf), Some((_, shape))) => row.push_numbers(|numbers| flatten(leaf, at, shape, numbers)).ok_or_else(|| {
                format!("the lists in column {} are not all of the shape {shape:?}; pad them to one", quote(&head.name))
            })?,
        }
    }
    Ok(row)
}

/// The array of each column, or `None` where it or a struct around it is null in this row.
fn leaves(columns: &[ArrayRef], at: usize) -> Vec<Option<&ArrayRef>> {
    let mut found = Vec::with_capacity(columns.len());
    for column in columns {
        let is_struct = matches!(column.data_type(), DataType::Struct(_));
        match is_struct.then(|| column.as_struct()) {
            Some(inner) => found.extend(
                leaves(inner.columns(), at)
                    .into_iter()
                    .map(|leaf| leaf.filter(|_| column.is_valid(at))),
            ),
            None => found.push(column.is_valid(at).then_some(column)),
        }
    }
    found
}

fn items(array: &ArrayRef, at: usize) -> Option<ArrayRef> {
    match array.data_type() {
        DataType::List(_) => Some(array.as_list::<i32>().value(at)),
        DataType::LargeList(_) => Some(array.as_list::<i64>().value(at)),
        DataType::FixedSizeList(..) => Some(array.as_fixed_size_list().value(at)),
        _ => None,
    }
}

fn flatten(array: &ArrayRef, at: usize, shape: &[usize], numbers: &mut Vec<f64>) -> Option<()> {
    let (list, (len, inner)) = (items(array, at)?, shape.split_first()?);
    if list.len() != *len {
        return None;
    } else if !inner.is_empty() {
        return (0..*len).try_for_each(|at| flatten(&list, at, inner, numbers));
    }
    let list = &*list;
    let mut extend = |value: &dyn Fn(usize) -> f64| {
        numbers.extend((0..*len).map(|at| if list.is_valid(at) { value(at) } else { f64::NAN }))
    };
    downcast_integer_array!(
        list => extend(&|at| i128::from(list.value(at)) as f64),
        DataType::Boolean => extend(&|at| u8::from(list.as_boolean().value(at)).into()),
        DataType::Float16 => extend(&|at| list.as_primitive::<Float16Type>().value(at).to_f64()),
        DataType::Float32 => extend(&|at| list.as_primitive::<Float32Type>().value(at).into()),
        DataType::Float64 => extend(&|at| list.as_primitive::<Float64Type>().value(at)),
        _ => return None
    );
    Some(())
}

fn push(row: &mut Row, array: &dyn Array, at: usize) {
    macro_rules! value {
        ($kind:ty) => {
            array.as_primitive::<$kind>().value(at)
        };
    }
    let in_units = |unit: &TimeUnit| {
        let count = downcast_temporal_array!(
            array => i128::from(array.value(at)),
            _ => array.to_data().buffer::<i64>(0)[at].into()
        );
        let digits = [TimeUnit::Nanosecond, TimeUnit::Microsecond, TimeUnit::Millisecond]
            .iter()
            .position(|known| known == unit);
        count * 1000i128.pow(digits.unwrap_or(3) as u32)
    };
    let mut bytes = |bytes: &[u8]| match str::from_utf8(bytes) {
        // It is refused as too long, unless its column is left out.
        _ if bytes.len() > MAX_TEXT_BYTES => {
            row.push(Origin::String, "?".repeat(MAX_TEXT_BYTES + 1))
        }
        Ok(text) => row.push_text(Origin::String, text),
        Err(_) => row.push(
            Origin::String,
            String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))),
        ),
    };
    downcast_integer_array!(
        array => row.push_text(Origin::Typed, itoa::Buffer::new().format(array.value(at))),
        DataType::Null => row.push_missing(),
        DataType::Boolean => row.push(Origin::Typed, array.as_boolean().value(at)),
        DataType::Float16 => row.push_float(value!(Float16Type).to_f32()),
        DataType::Float32 => row.push_float(value!(Float32Type)),
        DataType::Float64 => row.push_float(value!(Float64Type)),
        DataType::Decimal32(..) => row.push(Origin::Typed, array.as_primitive::<Decimal32Type>().value_as_string(at)),
        DataType::Decimal64(..) => row.push(Origin::Typed, array.as_primitive::<Decimal64Type>().value_as_string(at)),
        DataType::Decimal128(..) => row.push(Origin::Typed, array.as_primitive::<Decimal128Type>().value_as_string(at)),
        DataType::Decimal256(..) => row.push(Origin::Typed, array.as_primitive::<Decimal256Type>().value_as_string(at)),
        DataType::Utf8 => bytes(array.as_string::<i32>().value(at).as_bytes()),
        DataType::LargeUtf8 => bytes(array.as_string::<i64>().value(at).as_bytes()),
        DataType::Utf8View => bytes(array.as_string_view().value(at).as_bytes()),
        DataType::Binary => bytes(array.as_binary::<i32>().value(at)),
        DataType::LargeBinary => bytes(array.as_binary::<i64>().value(at)),
        DataType::BinaryView => bytes(array.as_binary_view().value(at)),
        DataType::FixedSizeBinary(_) => bytes(array.as_fixed_size_binary().value(at)),
        DataType::Date32 => row.push_time(i128::from(value!(Date32Type)) * 86_400_000_000_000),
        DataType::Date64 => row.push_time(in_units(&TimeUnit::Millisecond)),
        DataType::Timestamp(unit, _) => row.push_time(in_units(unit)),
        DataType::Time32(unit) | DataType::Time64(unit) | DataType::Duration(unit) => row.push(Origin::Typed, clock(in_units(unit))),
        DataType::Dictionary(..) => downcast_dictionary_array!(
            array => match array.key(at).filter(|&key| array.values().is_valid(key)) {
                Some(key) => push(row, array.values(), key),
                None => row.push_missing(),
            },
            _ => row.push_missing()
        ),
        // No column can take it, but the owner can leave it out.
        _ => row.push_numbers(|_| ())
    );
}
