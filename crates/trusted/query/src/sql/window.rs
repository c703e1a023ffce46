//! Window functions: over one person's rows, or over rows that are public or released.

use sqlparser::ast::{
    Expr, Function, NamedWindowExpr, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowSpec,
    WindowType,
};

use super::Binder;
use super::relation::Scope;
use super::sorting::Sorted;
use super::syntax::{arguments, function_name, unsupported};
use super::value::Value;
use crate::program::{Binary, Fold, Program, Register};
use crate::range::Range;
use crate::{Error, refuse};

/// Rows in the order of a window. Each register is by place in that order.
struct Window {
    sorted: Sorted,
    /// The last place of each partition.
    last: Register,
    /// Whether a run of rows that tie starts there, and its first and last place.
    peers: [Register; 3],
}

impl Binder<'_> {
    pub(super) fn window(&mut self, function: &Function, scope: Scope<'_>) -> Result<Value, Error> {
        let spec = window_of(function, scope)?;
        let window = self.ordered(function, &spec, scope)?;
        let Sorted { slot, place, starts, first } = window.sorted;
        let space = scope.rows.space;
        let positions = self.program.positions(space);
        let name = function_name(function);
        let Some(arguments) = arguments(function) else { return unsupported(function) };
        let count = |this: &mut Self, last: Register| {
            let before = this.program.minus(last, first);
            Value::number(
                this.program.with(Binary::Add, before, 1.0),
                Range::new(1.0, space.slots() as f64, true),
            )
        };
        let by_place = match (name.as_str(), &arguments[..]) {
            ("ROW_NUMBER", []) => count(self, positions),
            ("RANK", []) => count(self, window.peers[1]),
            ("DENSE_RANK", []) => Value::number(
                self.scan(Fold::Sum, window.peers[0], starts),
                Range::new(1.0, space.slots() as f64, true),
            ),
            ("LAG" | "LEAD", [value, rest @ ..]) if rest.len() <= 2 => {
                let steps =
                    rest.first().map_or(Ok(1.0), |steps| self.fixed_number(steps, scope))?;
                let other = self.program.with(
                    Binary::Add,
                    positions,
                    if name == "LAG" { -steps } else { steps },
                );
                let is_inside = self.is_within(other, first, window.last);
                let value = self.at_place(value, other, slot, scope)?;
                let otherwise = match rest.get(1) {
                    Some(otherwise) => self.at_place(otherwise, positions, slot, scope)?,
                    None => Value::null(&mut self.program),
                };
                self.chosen(is_inside, value, otherwise, function)?
            }
            ("FIRST_VALUE" | "LAST_VALUE", [value]) => {
                let ends = self.frame(&spec, &window, function, scope)?;
                let end = ends[usize::from(name == "LAST_VALUE")];
                let is_inside = self.is_within(end, ends[0], ends[1]);
                let end = self.program.only_if(is_inside, end);
                self.at_place(value, end, slot, scope)?
            }
            _ => self.over_frame(function, &spec, &window, scope)?,
        };
        Ok(Value { owner: None, ..by_place.moved(|register| self.program.gather(register, place)) })
    }

    fn ordered(
        &mut self,
        function: &Function,
        spec: &WindowSpec,
        scope: Scope<'_>,
    ) -> Result<Window, Error> {
        let mut partition = Vec::from_iter(
            scope.rows.outer_row.map(|row| self.program.with(Binary::Coalesce, row, -1.0)),
        );
        let mut is_within_record = !scope.rows.space.is_private() || scope.rows.outer_row.is_some();
        for key in &spec.partition_by {
            let key = self.value(key, scope)?;
            match key.owner.filter(|_| !key.optional && scope.rows.space.is_private()) {
                Some(owner) => {
                    is_within_record = true;
                    partition.extend(self.owner_key(&key, owner));
                }
                None => partition.extend(key.key(&mut self.program)),
            }
        }
        if !is_within_record {
            let unit = self.unit();
            return refuse(format!(
                "the window of `{function}` has the rows of many {unit}s, so one of them could change what all others add; add a person's id to PARTITION BY, or use it on the results of GROUP BY"
            ));
        }
        let mut order = Vec::new();
        for by in &spec.order_by {
            let value = self.value(&by.expr, scope)?;
            order.extend(self.order_keys(&value, by)?);
        }
        let sorted = self.sorted(scope.rows, &partition, &order);
        let differs = self.changes(sorted.slot, &order);
        let starts = self.program.binary(Binary::Or, sorted.starts, differs);
        let first_peer = self.run_starts(starts);
        let [last, last_peer] = [sorted.first, first_peer].map(|first| {
            let positions = self.program.positions(scope.rows.space);
            let last = self.program.reduce(Fold::Greatest, positions, first, scope.rows.space);
            self.program.gather(last, first)
        });
        Ok(Window { sorted, last, peers: [starts, first_peer, last_peer] })
    }

    fn over_frame(
        &mut self,
        function: &Function,
        spec: &WindowSpec,
        window: &Window,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let Sorted { slot, place, starts, first } = window.sorted;
        let mut call = self.call(function, None, scope)?;
        let [low, high] = self.frame(spec, window, function, scope)?;
        let space = scope.rows.space;
        if [low, high] == [first, window.last] {
            let target = self.program.gather(first, place);
            let value = self.aggregated(&call, scope.rows, target, space);
            return Ok(value.moved(|register| self.program.gather(register, first)));
        }
        let is_extreme = matches!(call.kind, super::aggregate::Kind::Extreme(_));
        if !call.is_running() || (is_extreme && low != first) {
            return refuse(format!(
                "`{function}` is not supported on a moving frame; use COUNT, SUM or AVG, or MIN or MAX from UNBOUNDED PRECEDING"
            ));
        }
        call.values[0] = call.values[0].moved(|register| self.program.gather(register, slot));
        let before = self.program.with(Binary::Add, low, -1.0);
        let has_before = self.is_within(before, first, window.last);
        let has_any = self.is_within(low, low, high);
        let fold = &mut |program: &mut Program, fold: Fold, values| {
            let values = program.spread(values, space);
            let so_far = program.push(crate::program::Op::Scan(fold), &[values, starts], space);
            let [to_end, to_start] = [high, before].map(|place| program.gather(so_far, place));
            let none = program.constant(fold.start());
            let earlier = program.choose(has_before, to_start, none);
            let inside = if fold == Fold::Sum { program.minus(to_end, earlier) } else { to_end };
            program.choose(has_any, inside, none)
        };
        Ok(self.running(&call, space.slots() as f64, fold))
    }

    /// The first and the last place of each row's frame.
    fn frame(
        &mut self,
        spec: &WindowSpec,
        window: &Window,
        function: &Function,
        scope: Scope<'_>,
    ) -> Result<[Register; 2], Error> {
        use WindowFrameBound::{CurrentRow, Following, Preceding};
        let [_, first_peer, last_peer] = window.peers;
        let ends = [window.sorted.first, window.last];
        let Some(WindowFrame { units, start_bound, end_bound }) = &spec.window_frame else {
            return Ok(if spec.order_by.is_empty() { ends } else { [ends[0], last_peer] });
        };
        let positions = self.program.positions(scope.rows.space);
        let is_rows = *units == WindowFrameUnits::Rows;
        let mut frame = ends;
        for (side, bound) in
            [start_bound, end_bound.as_ref().unwrap_or(&CurrentRow)].into_iter().enumerate()
        {
            frame[side] = match bound {
                Preceding(None) => ends[0],
                Following(None) => ends[1],
                CurrentRow if is_rows => positions,
                CurrentRow => [first_peer, last_peer][side],
                Preceding(Some(steps)) | Following(Some(steps)) if is_rows => {
                    let steps = self.fixed_number(steps, scope)?.floor();
                    let place = self.program.with(
                        Binary::Add,
                        positions,
                        if matches!(bound, Preceding(_)) { -steps } else { steps },
                    );
                    self.program.binary([Binary::Greatest, Binary::Least][side], place, ends[side])
                }
                _ => {
                    return refuse(format!(
                        "the frame of `{function}` is not supported; count it in ROWS, or join the table to itself on the person"
                    ));
                }
            };
        }
        Ok(frame)
    }

    fn at_place(
        &mut self,
        expr: &Expr,
        place: Register,
        slot: Register,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let slot = self.program.gather(slot, place);
        let mut value =
            self.value(expr, scope)?.moved(|register| self.program.gather(register, slot));
        value.range.nullable = true;
        Ok(value)
    }

    fn is_within(&mut self, place: Register, first: Register, last: Register) -> Register {
        let [is_before, is_after] =
            [(place, first), (last, place)].map(|(a, b)| self.program.binary(Binary::Less, a, b));
        let is_outside = self.program.binary(Binary::Or, is_before, is_after);
        self.negate_if(true, is_outside)
    }
}

/// Its own window, with what it takes from one that has a name.
fn window_of(function: &Function, scope: Scope<'_>) -> Result<WindowSpec, Error> {
    let (name, own) = match &function.over {
        Some(WindowType::WindowSpec(spec)) => (spec.window_name.as_ref(), Some(spec)),
        Some(WindowType::NamedWindow(name)) => (Some(name), None),
        None => (None, None),
    };
    let named = scope.windows.iter().find_map(|window| match &window.1 {
        NamedWindowExpr::WindowSpec(spec) if name?.value.eq_ignore_ascii_case(&window.0.value) => {
            Some(spec)
        }
        _ => None,
    });
    match (own, name, named) {
        (Some(own), None, _) => Ok(own.clone()),
        (None, _, Some(named)) if named.window_name.is_none() => Ok(named.clone()),
        (Some(own), _, Some(named)) if named.window_name.is_none() => Ok(WindowSpec {
            partition_by: named.partition_by.clone(),
            order_by: [&named.order_by[..], &own.order_by].concat(),
            ..own.clone()
        }),
        _ => refuse(format!("the window of `{function}` is not defined; write it out after OVER")),
    }
}
