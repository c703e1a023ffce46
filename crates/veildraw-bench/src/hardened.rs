//! Times hardened mode beside the shuffle of `rostl-sort`.

use std::path::Path;
use std::sync::Mutex;

use veildraw::{Key, Options};
use veildraw_dp::Seed;
use veildraw_kernel::oblivious::{Table, Vectors};

use crate::epoch::{METHODS, epoch_with, seal};
use crate::{Result, peer, race};

const RECORDS: u64 = 1_000_000;

pub(crate) fn table(directory: &Path, runs: usize, only: Option<usize>) -> Result<()> {
    println!("| Width | Work | Seconds | × one `rostl-sort` shuffle |\n|---|---|---|---|");
    for width in only.map_or(vec![128, 1024], |width| vec![width]) {
        let times = (0..runs.max(1)).map(|_| peer::shuffle_seconds(RECORDS, width));
        let peer = times.collect::<Result<Vec<_>>>()?.into_iter().fold(f64::INFINITY, f64::min);
        let row = |work: &str, seconds: f64| {
            println!("| {width} B | {work} | {seconds:.2} | {:.2} |", seconds / peer);
        };
        row("`rostl-sort`", peer);
        let paths = Vectors::available().map(|vectors| (vectors, 1));
        for (vectors, threads) in paths.chain([(Vectors::best(), 2)]) {
            let seconds = shuffle(width, vectors, threads, runs)?;
            row(&format!("shuffle in memory, {vectors:?}, {threads} threads"), seconds);
        }

        let place = tempfile::tempdir_in(directory)?;
        let vault = seal(&place.path().join("vault"), &Key::generate()?, RECORDS, width)?;
        // The first holds all rows in memory, as the peer does. The second holds a quarter of the data.
        for memory in [3 * RECORDS * (width as u64 + 32), RECORDS * width as u64 / 4] {
            let options = Options::new().hardened(true).threads(1).memory(memory);
            for method in METHODS {
                let seconds = race(1, &[Box::new(|| epoch_with(&vault, method, &options))])?[0];
                row(&format!("{method} epoch in {} MB", memory / 1_000_000), seconds);
            }
        }
    }
    Ok(())
}

/// As for the peer, the time includes drawing the random keys.
fn shuffle(width: usize, vectors: Vectors, threads: usize, runs: usize) -> Result<f64> {
    let mut table = Table::new(RECORDS as usize, width, vectors)?;
    (0..RECORDS).for_each(|number| table.push(0, &vec![number as u8; width]));
    let state = Mutex::new((table, Seed::fixed(1).stream(0)));
    let once = || {
        let (table, random) = &mut *state.lock().map_err(|error| error.to_string())?;
        table.shuffle(|| random.wide_bits(), threads);
        Ok(())
    };
    Ok(race(runs.min(2), &[Box::new(once)])?[0])
}
