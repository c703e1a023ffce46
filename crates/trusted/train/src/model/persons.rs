//! Training on persons: a few of each one's rows, whose mean gradient is clipped as one.

use veildraw_dp::Random;
use veildraw_kernel::blend;
use veildraw_kernel::oblivious::select;
use veildraw_schema::{Link, RowReader, Schema, Selection, Slots, Table};

use crate::{Error, Model, Recipe, refuse};

/// The rows that a step takes of each person, unless the recipe says.
const USUAL_ROWS: usize = 8;

/// Takes the same count of rows from every person.
#[derive(Clone, Debug)]
pub(crate) struct Picker {
    pub(crate) selection: Selection,
    pub(crate) reader: RowReader,
    pub(crate) rows: usize,
}

/// The rows that were taken, and which of them are real.
#[derive(Default)]
pub(crate) struct Picked {
    pub(crate) rows: Vec<u8>,
    pub(crate) real: Vec<bool>,
    slots: Slots,
}

impl Model {
    /// As [`plan`](Self::plan), for the records of a vault, which may be persons.
    pub fn for_vault(recipe: &Recipe, schema: &Schema) -> Result<Self, Error> {
        let rows = recipe.form.sampling.rows;
        if schema.tables().is_empty() {
            if rows.is_some() || recipe.table().is_some() {
                return refuse(
                    "`table` and `sampling.rows` are for a vault of persons, and this one protects rows; \
                     remove them, or seal with --person",
                );
            }
            return Self::plan(recipe, schema);
        }
        let place = schema.find_table(recipe.table());
        let place = place.map_err(|error| Error(format!("{error}, as the recipe's `table`")))?;
        let table = &schema.tables()[place];
        let rows = rows.unwrap_or(USUAL_ROWS.min(table.max_rows()));
        if table.link().is_none() {
            return refuse(format!(
                "the table {:?} is public; train on a private one",
                table.name()
            ));
        } else if !(1..=table.max_rows()).contains(&rows) {
            let most = table.max_rows();
            return refuse(format!(
                "sampling.rows is {rows}; give 1 to the table's max_rows, {most}"
            ));
        }

        let columns = without_ids(recipe, schema, table)?;
        let mut model = Self::plan(recipe, &columns)?;
        let used = model.features().chain(model.target());
        let used = used.filter_map(|at| table.place(columns.columns()[at].name()));
        let selection = Selection::default().with(schema, place, used);
        let reader = selection.reader(schema, place, &columns);
        model.picker = Some(Picker { selection, reader, rows });
        Ok(model)
    }

    /// On persons, the parts of their records that it reads.
    pub fn selection(&self) -> Option<&Selection> {
        self.picker.as_ref().map(|picker| &picker.selection)
    }

    /// On persons, the rows that a step takes of each.
    pub fn rows_per_person(&self) -> Option<usize> {
        self.picker.as_ref().map(|picker| picker.rows)
    }
}

impl Picker {
    /// Takes a uniformly random subset of each person's rows that have a target (Knuth's algorithm S).
    /// Every slot is copied to every place under a mask, so no address shows which were taken.
    pub(crate) fn pick(
        &self,
        model: &Model,
        persons: &[u8],
        random: &mut Random,
        out: &mut Picked,
    ) {
        let schema = model.schema();
        let width = schema.width();
        let has_target =
            |row: &[u8]| model.target().is_some_and(|target| schema.decode(target, row).1);
        out.rows.clear();
        out.real.clear();
        for person in persons.chunks_exact(self.reader.record_width()) {
            self.reader.read(person, &mut out.slots);
            let slots = out.slots.rows().chunks_exact(width).zip(out.slots.filled());
            let slots = slots.map(|(row, &filled)| (row, filled & has_target(row)));
            let mut left: u64 = slots.clone().map(|(_, usable)| u64::from(usable)).sum();
            let mut taken = 0u64;
            let start = out.rows.len();
            out.rows.resize(start + self.rows * width, 0);
            for (row, usable) in slots {
                let wanted = (self.rows as u64).wrapping_sub(taken);
                let is_taken = usable & ((random.bits() >> 32).wrapping_mul(left) >> 32 < wanted);
                for (place, to) in (0..).zip(out.rows[start..].chunks_exact_mut(width)) {
                    let goes_here = is_taken & (place == taken);
                    blend(to, row, goes_here, !goes_here);
                }
                taken = taken.wrapping_add(select(is_taken, 1, 0));
                left = left.wrapping_sub(select(usable, 1, 0));
            }
            out.real.extend((0..self.rows as u64).map(|place| place < taken));
        }
    }
}

/// A table's columns. Those that link it to others say nothing that a model should learn, so they
/// stay only if the recipe names them.
fn without_ids(recipe: &Recipe, schema: &Schema, table: &Table) -> Result<Schema, Error> {
    let keys = schema.tables().iter().filter_map(|child| match child.link() {
        Some(Link::Via(via)) if via.table == table.name() => Some(via.key.as_str()),
        _ => None,
    });
    let ids: Vec<&str> = table.link().map(Link::column).into_iter().chain(keys).collect();
    let form = &recipe.form;
    let named = form.features.iter().flatten().chain([&form.target]).chain(form.bounds.keys());
    let named: Vec<_> = named.filter_map(|name| table.schema().find(name)).collect();
    let columns = table.schema().columns().iter().enumerate();
    let kept = columns.filter(|(at, column)| named.contains(at) || !ids.contains(&column.name()));
    Schema::new(kept.map(|(_, column)| column.clone()).collect())
        .map_err(|error| Error(error.to_string()))
}
