//! Steps on text, which is a length and then words of six bytes. Each looks at every byte that the
//! column has room for.

use veildraw_kernel::oblivious::{mask, select};
use veildraw_kernel::{clamp_to_whole, pick};
use veildraw_schema::WORD_BYTES;

use crate::{Error, refuse};

/// A pattern of `LIKE`, matched by shifting a set of states (Baeza-Yates and Gonnet, 1992).
/// Bit i of a state says that the first i of its bytes have been matched.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Pattern {
    /// For each byte, the states that it moves into, and those that it stays in.
    moves: [[u128; 2]; 256],
    end: u128,
}

impl Pattern {
    /// With `any_case`, a letter of ASCII also matches its other case.
    pub(crate) fn new(pattern: &str, escape: Option<char>, any_case: bool) -> Result<Self, Error> {
        let mut moves = [[0u128; 2]; 256];
        let mut state = 1u128;
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            let escaped = if Some(character) == escape { characters.next() } else { None };
            if state.leading_zeros() < 4 {
                return refuse("a pattern of LIKE is over 120 bytes long; shorten it");
            } else if (character, escaped) == ('%', None) {
                moves.iter_mut().for_each(|[_, stays]| *stays |= state);
            } else if (character, escaped) == ('_', None) {
                state <<= 1;
                for (byte, ways) in (0..).zip(&mut moves) {
                    ways[usize::from(is_continuation(byte))] |= state;
                }
            } else {
                for byte in escaped.unwrap_or(character).to_string().bytes() {
                    state <<= 1;
                    let cases = [byte.to_ascii_lowercase(), byte.to_ascii_uppercase()];
                    for byte in if any_case { cases } else { [byte; 2] } {
                        moves[usize::from(byte)][0] |= state;
                    }
                }
            }
        }
        Ok(Self { moves, end: state })
    }

    /// For public text.
    pub(crate) fn matches(&self, text: &str) -> bool {
        text.bytes().fold(1, |states, byte| self.next(states, byte.into())) & self.end != 0
    }

    pub(super) fn run(&self, text: &[&[f64]], out: &mut [f64]) {
        for (at, out) in out.iter_mut().enumerate() {
            let mut states = 1;
            each_byte(text, at, |byte, is_inside| {
                let keep = mask(is_inside) as i64 as u128;
                states = self.next(states, byte) & keep | states & !keep;
            });
            *out = unless_null(text[0][at], u64::from(states & self.end != 0));
        }
    }

    #[inline(always)]
    fn next(&self, states: u128, byte: u64) -> u128 {
        let [into, stays] = self.moves[byte as usize & 255];
        states << 1 & into | states & stays
    }
}

pub(super) fn characters(text: &[&[f64]], out: &mut [f64]) {
    for (at, out) in out.iter_mut().enumerate() {
        let mut count = 0;
        each_byte(text, at, |byte, is_inside| {
            count += u64::from(is_inside & !is_continuation(byte))
        });
        *out = unless_null(text[0][at], count);
    }
}

pub(super) fn bytes(characters: usize, text: &[&[f64]], out: &mut [f64]) {
    for (at, out) in out.iter_mut().enumerate() {
        let mut begun = 0;
        let mut count = 0;
        each_byte(text, at, |byte, is_inside| {
            begun += u64::from(!is_continuation(byte));
            count += u64::from(is_inside & (begun <= characters as u64));
        });
        *out = unless_null(text[0][at], count);
    }
}

/// A start may be negative. There are zeros before the text, and from the end on.
pub(super) fn word(starts: &[f64], ends: &[f64], words: &[&[f64]], out: &mut [f64]) {
    let room = (words.len() * WORD_BYTES) as i64;
    for (at, out) in out.iter_mut().enumerate() {
        let start = clamp_to_whole(starts[at], -room - 6, room);
        let end = clamp_to_whole(ends[at], 0, room);
        let mut word = 0;
        for place in (0..WORD_BYTES as i64).map(|offset| start + offset) {
            let is_inside = (place >= 0) & (place < end);
            let place = select(is_inside, place as u64, 0) as usize;
            let whole = clamp_to_whole(words[place / WORD_BYTES][at], 0, 1 << 48) as u64;
            let byte = whole >> (8 * (WORD_BYTES - 1 - place % WORD_BYTES)) & 255;
            word = word << 8 | select(is_inside, byte, 0);
        }
        *out = unless_null(starts[at] + ends[at], word);
    }
}

#[inline(always)]
fn each_byte(text: &[&[f64]], at: usize, mut visit: impl FnMut(u64, bool)) {
    let length = clamp_to_whole(text[0][at], 0, 1 << 20) as usize;
    for (word, first) in text[1..].iter().zip((0..).step_by(WORD_BYTES)) {
        let word = clamp_to_whole(word[at], 0, 1 << 48) as u64;
        for offset in 0..WORD_BYTES {
            visit(word >> (8 * (WORD_BYTES - 1 - offset)) & 255, first + offset < length);
        }
    }
}

#[inline(always)]
fn is_continuation(byte: u64) -> bool {
    byte & 0xc0 == 0x80
}

#[inline(always)]
fn unless_null(probe: f64, result: u64) -> f64 {
    pick(probe.is_nan(), f64::NAN, result as i64 as f64)
}
