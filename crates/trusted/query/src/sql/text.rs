//! Functions of text. On public texts they are worked out now, and each row looks its result up.

use std::collections::HashMap;
use std::sync::Arc;

use sqlparser::ast::Expr;
use veildraw_schema::WORD_BYTES;

use super::Binder;
use super::relation::Scope;
use super::value::{Labels, Type, Value};
use crate::program::{Binary, Op, Pattern, Register, Unary};
use crate::range::Range;
use crate::{Error, refuse};

impl Binder<'_> {
    /// `None` if it is no such function.
    pub(super) fn text_function(
        &mut self,
        name: &str,
        arguments: &[&Expr],
        scope: Scope<'_>,
    ) -> Result<Option<Value>, Error> {
        Ok(Some(match (name, arguments) {
            ("UPPER" | "LOWER", [text]) => {
                let text = self.text(text, scope)?;
                let (op, f): (_, fn(&str) -> String) = match name {
                    "UPPER" => (Unary::Upper, str::to_uppercase),
                    _ => (Unary::Lower, str::to_lowercase),
                };
                self.relabelled(&text, f).unwrap_or_else(|| {
                    let words = text.parts[1..].iter().map(|&word| self.program.unary(op, word));
                    Value::of(Type::Text, [text.register()].into_iter().chain(words).collect())
                })
            }
            ("LENGTH" | "LEN" | "CHAR_LENGTH", [text]) => {
                let text = self.text(text, scope)?;
                let length = self.tabled(&text, |text| text.chars().count() as f64);
                let length =
                    length.unwrap_or_else(|| self.program.elementwise(Op::Characters, &text.parts));
                Value::number(
                    length,
                    Range::new(0.0, (self.words_in(&text) * WORD_BYTES) as f64, true),
                )
            }
            ("LEFT", [text, count]) => self.substring(text, None, Some(count), scope)?,
            ("SUBSTR" | "SUBSTRING", [text, first]) => {
                self.substring(text, Some(first), None, scope)?
            }
            ("SUBSTR" | "SUBSTRING", [text, first, count]) => {
                self.substring(text, Some(first), Some(count), scope)?
            }
            ("STARTS_WITH" | "ENDS_WITH" | "CONTAINS", [text, part]) => {
                let part: String =
                    self.fixed_text(part, scope)?.chars().flat_map(|c| ['\\', c]).collect();
                let before = if name == "STARTS_WITH" { "" } else { "%" };
                let after = if name == "ENDS_WITH" { "" } else { "%" };
                let pattern = format!("{before}{part}{after}");
                Value::boolean(self.matches(text, &pattern, Some('\\'), false, scope)?)
            }
            _ => return Ok(None),
        }))
    }

    pub(super) fn like(
        &mut self,
        text: &Expr,
        pattern: &Expr,
        escape: Option<&Expr>,
        any_case: bool,
        scope: Scope<'_>,
    ) -> Result<Register, Error> {
        let escape = escape.map(|escape| self.fixed_text(escape, scope)).transpose()?;
        let pattern = self.fixed_text(pattern, scope)?;
        self.matches(
            text,
            &pattern,
            escape.and_then(|escape| escape.chars().next()),
            any_case,
            scope,
        )
    }

    pub(super) fn substring(
        &mut self,
        text: &Expr,
        first: Option<&Expr>,
        count: Option<&Expr>,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let value = self.text(text, scope)?;
        let first = first.map_or(Ok(1.0), |first| self.fixed_number(first, scope))?;
        let count = count.map_or(Ok(1e9), |count| self.fixed_number(count, scope))?;
        if first < 0.0 || count < 0.0 {
            return refuse(format!(
                "a part of `{text}` counts from its end; give a start and a length that are not negative"
            ));
        }
        let [start, end] = [first - 1.0, first - 1.0 + count].map(|characters| characters as usize);
        if let Some(cut) =
            self.relabelled(&value, |text| text.chars().take(end).skip(start).collect())
        {
            return Ok(cut);
        }
        // A character has at most four bytes.
        let words =
            (end - start).saturating_mul(4).div_ceil(WORD_BYTES).clamp(1, self.words_in(&value));
        let [start, end] = [start, end]
            .map(|characters| self.program.elementwise(Op::Bytes(characters), &value.parts));
        let length = self.program.minus(end, start);
        let words = (0..words).map(|word| self.word(&value, start, word, end));
        Ok(Value::of(Type::Text, [length].into_iter().chain(words).collect()))
    }

    /// `left || right`.
    pub(super) fn joined_text(
        &mut self,
        left: &Expr,
        right: &Expr,
        scope: Scope<'_>,
    ) -> Result<Value, Error> {
        let a = self.text(left, scope)?;
        let b = self.text(right, scope)?;
        let [before, after] = [&a, &b].map(|text| text.as_text(&self.program).map(String::from));
        let on_labels = match (before, after) {
            (_, Some(after)) => self.relabelled(&a, |text| format!("{text}{after}")),
            (Some(before), _) => self.relabelled(&b, |text| format!("{before}{text}")),
            _ => None,
        };
        if let Some(joined) = on_labels {
            return Ok(joined);
        }
        let [a, b] = [a, b].map(|text| self.as_words(text));
        let words = a.parts.len() + b.parts.len() - 2;
        if words > 256 {
            return refuse(format!(
                "`{left} || {right}` could be over 1,500 bytes long; cut it with SUBSTRING"
            ));
        }
        let start = self.program.unary(Unary::Negate, a.register());
        let mut parts = vec![self.program.binary(Binary::Add, a.register(), b.register())];
        for word in 0..words {
            let later = self.word(&b, start, word, b.register());
            parts.push(
                a.parts
                    .get(1 + word)
                    .map_or(later, |&own| self.program.binary(Binary::Add, own, later)),
            );
        }
        Ok(Value::of(Type::Text, parts))
    }

    /// The same text, as a length and words.
    pub(super) fn as_words(&mut self, value: Value) -> Value {
        if !matches!(value.kind, Type::Label(_)) {
            return value;
        }
        let words = (0..self.words_in(&value)).filter_map(|word| {
            self.tabled(&value, |text| {
                let bytes = (0..WORD_BYTES).map(|at| text.as_bytes().get(word * WORD_BYTES + at));
                bytes.fold(0.0, |word, byte| word * 256.0 + byte.copied().map_or(0.0, f64::from))
            })
        });
        let words: Vec<_> = words.collect();
        let parts = self.tabled(&value, |text| text.len() as f64).into_iter().chain(words);
        Value {
            owner: value.owner,
            optional: value.optional,
            ..Value::of(Type::Text, parts.collect())
        }
    }

    pub(super) fn words_in(&self, value: &Value) -> usize {
        match &value.kind {
            Type::Label(labels) => {
                labels.texts.iter().map(String::len).fold(1, usize::max).div_ceil(WORD_BYTES)
            }
            _ => value.parts.len() - 1,
        }
    }

    fn text(&mut self, expr: &Expr, scope: Scope<'_>) -> Result<Value, Error> {
        let value = self.value(expr, scope)?;
        match value.kind {
            Type::Label(_) | Type::Text => Ok(value),
            Type::Null => Ok(Value { kind: Type::Label(Arc::default()), ..value }),
            _ => refuse(format!("`{expr}` is {}, where text is needed", value.kind.name())),
        }
    }

    fn matches(
        &mut self,
        text: &Expr,
        pattern: &str,
        escape: Option<char>,
        any_case: bool,
        scope: Scope<'_>,
    ) -> Result<Register, Error> {
        let text = self.text(text, scope)?;
        if matches!(text.kind, Type::Text) {
            let pattern = Arc::new(Pattern::new(pattern, escape, any_case)?);
            return Ok(self.program.elementwise(Op::Like(pattern), &text.parts));
        }
        let pattern = Pattern::new(
            &if any_case { pattern.to_lowercase() } else { pattern.into() },
            escape,
            false,
        )?;
        let is_match = |text: &str| {
            if any_case { pattern.matches(&text.to_lowercase()) } else { pattern.matches(text) }
        };
        Ok(self.tabled(&text, |text| u8::from(is_match(text)).into()).unwrap_or(text.register()))
    }

    /// A word of the part of `text` from the byte `start` up to `end`.
    fn word(&mut self, text: &Value, start: Register, word: usize, end: Register) -> Register {
        let start = self.program.with(Binary::Add, start, (word * WORD_BYTES) as f64);
        self.program.elementwise(Op::Word, &[&[start, end], &text.parts[1..]].concat())
    }

    /// A number for each row, if its texts are public.
    fn tabled(&mut self, value: &Value, f: impl Fn(&str) -> f64) -> Option<Register> {
        let Type::Label(labels) = &value.kind else { return None };
        self.copied += 8 * labels.texts.len() as u64;
        Some(self.program.look_up(labels.texts.iter().map(|text| f(text)), value.register()))
    }

    /// Another text for each row, if its texts are public.
    fn relabelled(&mut self, value: &Value, f: impl Fn(&str) -> String) -> Option<Value> {
        let Type::Label(labels) = &value.kind else { return None };
        let mut places = HashMap::new();
        let mut texts = Vec::new();
        let table = labels.texts.iter().map(|text| {
            *places.entry(f(text)).or_insert_with_key(|text| {
                texts.push(text.clone());
                texts.len() - 1
            }) as f64
        });
        let index = self.program.look_up(table.collect::<Vec<_>>(), value.register());
        self.copied += texts.iter().map(|text| 48 + text.len() as u64).sum::<u64>();
        let labels = Labels { texts, ..Labels::default() };
        Some(Value {
            optional: value.optional,
            ..Value::of(Type::Label(labels.into()), vec![index])
        })
    }
}
