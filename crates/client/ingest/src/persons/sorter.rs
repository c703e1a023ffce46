//! A stable merge sort of entries, each a key and a value, within a bound on memory.
//!
//! What does not fit goes to a spool on the owner's own disk. Its size shows the count of rows, so it
//! must never go to the host. It is encrypted, which is why no sorting library will do.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::io::{self, Read};

use crate::input::spool::{Kept, Spool, SpoolReader};

/// So many runs of one size are merged into one. Each holds a block while they are.
const FAN_IN: usize = 128;
/// An entry starts with the lengths of its key and its value.
const HEADER: usize = 8;

pub(super) struct Sorter {
    memory: usize,
    entries: Vec<u8>,
    /// The first bytes of each entry's key, which decide most comparisons, and where it starts.
    index: Vec<(u64, usize)>,
    spool: Spool,
    runs: Vec<Run>,
}

struct Run {
    kept: Kept,
    len: u64,
    /// How often its entries have been merged.
    level: u32,
}

impl Sorter {
    pub(super) fn new(memory: usize) -> Self {
        Self {
            memory,
            entries: Vec::new(),
            index: Vec::new(),
            spool: Spool::default(),
            runs: Vec::new(),
        }
    }

    /// The key and the value each come in parts.
    pub(super) fn push(&mut self, key: &[&[u8]], value: &[&[u8]]) -> io::Result<()> {
        let lengths =
            [key, value].map(|parts| parts.iter().map(|part| part.len() as u32).sum::<u32>());
        let held = self.entries.len() + size_of_val(&self.index[..]);
        if held + (lengths[0] + lengths[1]) as usize > self.memory && held > 0 {
            self.spill()?;
        }
        let start = self.entries.len();
        self.entries.extend(lengths.map(u32::to_le_bytes).as_flattened());
        key.iter().chain(value).for_each(|part| self.entries.extend_from_slice(part));
        self.index.push((prefix(split(&self.entries[start..]).0), start));
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<Sorted> {
        if self.runs.is_empty() {
            self.sort();
            return Ok(Sorted(self));
        }
        self.spill()?;
        Ok(Sorted(Self { runs: self.runs, ..Self::new(0) }))
    }

    fn sort(&mut self) {
        let key = |start: usize| split(&self.entries[start..]).0;
        self.index.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| key(a.1).cmp(key(b.1))).then(a.1.cmp(&b.1))
        });
    }

    fn spill(&mut self) -> io::Result<()> {
        self.sort();
        let mut writer = self.spool.writer()?;
        for (_, start) in self.index.drain(..) {
            let (key, value) = split(&self.entries[start..]);
            writer.write(&self.entries[start..][..HEADER + key.len() + value.len()])?;
        }
        let (kept, len) = writer.finish()?;
        self.entries.clear();
        self.runs.push(Run { kept, len, level: 0 });

        while let Some(first) = self.runs.len().checked_sub(FAN_IN)
            && self.runs[first].level == self.runs[self.runs.len() - 1].level
        {
            let runs = self.runs.split_off(first);
            // Files of their own let the disk have the merged runs' room back.
            self.spool = Spool::default();
            let mut spool = Spool::default();
            let mut writer = spool.writer()?;
            merge(&runs, |error| error, |entry| writer.write(entry))?;
            let (kept, len) = writer.finish()?;
            self.runs.push(Run { kept, len, level: runs[0].level + 1 });
        }
        Ok(())
    }
}

/// Entries in order, which can be read any number of times.
pub(super) struct Sorted(Sorter);

impl Sorted {
    /// Hands `visit` each key and its value.
    pub(super) fn scan<E>(
        &self,
        failed: impl Fn(io::Error) -> E,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Sorter { entries, index, runs, .. } = &self.0;
        let mut visit = |entry: &[u8]| {
            let (key, value) = split(entry);
            visit(key, value)
        };
        index.iter().try_for_each(|&(_, start)| visit(&entries[start..]))?;
        merge(runs, failed, visit)
    }
}

fn merge<E>(
    runs: &[Run],
    failed: impl Fn(io::Error) -> E,
    mut visit: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut readers: Vec<_> = runs.iter().map(|run| run.kept.reader(run.len)).collect();
    let mut heads = BinaryHeap::new();
    for (run, reader) in readers.iter_mut().enumerate() {
        let mut head = Head { entry: Vec::new(), run };
        if head.advance(reader).map_err(&failed)? {
            heads.push(Reverse(head));
        }
    }
    while let Some(mut least) = heads.peek_mut() {
        visit(&least.0.entry)?;
        let reader = &mut readers[least.0.run];
        if !least.0.advance(reader).map_err(&failed)? {
            PeekMut::pop(least);
        }
    }
    Ok(())
}

/// The next entry of a run.
#[derive(PartialEq, Eq)]
struct Head {
    entry: Vec<u8>,
    run: usize,
}

impl Head {
    fn advance(&mut self, reader: &mut SpoolReader<'_>) -> io::Result<bool> {
        if reader.is_at_end() {
            return Ok(false);
        }
        self.entry.resize(HEADER, 0);
        reader.read_exact(&mut self.entry)?;
        let [key, value] = lengths(&self.entry);
        self.entry.resize(HEADER + key + value, 0);
        reader.read_exact(&mut self.entry[HEADER..]).map(|()| true)
    }
}

impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        split(&self.entry).0.cmp(split(&other.entry).0).then(self.run.cmp(&other.run))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn lengths(entry: &[u8]) -> [usize; 2] {
    [0, 1].map(|at| u32::from_le_bytes(entry.as_chunks().0[at]) as usize)
}

/// The key and the value of the entry that `bytes` start with.
fn split(bytes: &[u8]) -> (&[u8], &[u8]) {
    let [key, value] = lengths(bytes);
    bytes[HEADER..][..key + value].split_at(key)
}

fn prefix(key: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}

pub(super) fn spill_failed(cause: io::Error) -> crate::Error {
    crate::Error::Spill { directory: std::env::temp_dir(), cause }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_stable_in_memory_in_runs_and_in_merged_runs() {
        let key = |at: u32| vec![(at * 7 % 3) as u8; (at * 31 % 11) as usize];
        let entries: Vec<_> = (0..3000).map(|at| (key(at), at.to_be_bytes().to_vec())).collect();
        let mut expected = entries.clone();
        expected.sort_by(|a, b| a.0.cmp(&b.0));
        for memory in [1 << 20, 10_000, 200] {
            let mut sorter = Sorter::new(memory);
            entries.iter().for_each(|(key, value)| sorter.push(&[key], &[value]).unwrap());
            assert!(sorter.runs.len() < 2 * FAN_IN);
            let mut found = Vec::new();
            let collect = |key: &[u8], value: &[u8]| {
                found.push((key.to_vec(), value.to_vec()));
                Ok(())
            };
            sorter.finish().unwrap().scan(|error| error, collect).unwrap();
            assert_eq!(found, expected);
        }
    }
}
