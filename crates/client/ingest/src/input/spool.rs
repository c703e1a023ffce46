//! Keeps a stream so that it can be read again: in a file without a name, under a key that only this
//! process has. So plaintext never goes to a temporary file.

use std::fmt;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use veildraw_store::{BLOCK_OVERHEAD, Domain, ScratchKey};

use crate::Error;

pub(super) const BLOCK: u64 = 64 << 10;

/// One file serves all streams, each from where the last ended.
#[derive(Default)]
pub(crate) struct Spool(Option<Kept>);

/// Where a stream starts.
#[derive(Clone)]
pub(crate) struct Kept {
    shared: Arc<(File, Domain)>,
    start: u64,
}

/// Adds one stream to a spool.
pub(crate) struct SpoolWriter<'a> {
    first: Kept,
    next: &'a mut Kept,
    block: Vec<u8>,
    len: u64,
}

/// Reads a stream of a spool from its start.
pub(crate) struct SpoolReader<'a> {
    kept: &'a Kept,
    block: Cursor<Vec<u8>>,
    blocks: u64,
    left: u64,
}

impl Spool {
    /// Gives the place of the stream's copy, and its length.
    pub(super) fn keep(
        &mut self,
        name: &Path,
        mut stream: impl Read,
    ) -> Result<(Kept, u64), Error> {
        let failed = |cause| Error::Spool { path: name.into(), cause };
        let mut writer = self.writer().map_err(failed)?;
        let mut block = Vec::new();
        loop {
            block.clear();
            let read = stream.by_ref().take(BLOCK).read_to_end(&mut block);
            if read.map_err(|cause| Error::io(name, cause))? == 0 {
                return writer.finish().map_err(failed);
            }
            writer.write(&block).map_err(failed)?;
        }
    }

    pub(crate) fn writer(&mut self) -> io::Result<SpoolWriter<'_>> {
        let next = match &mut self.0 {
            Some(next) => next,
            none => none.insert(Kept::new()?),
        };
        Ok(SpoolWriter { first: next.clone(), next, block: Vec::new(), len: 0 })
    }
}

impl SpoolWriter<'_> {
    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK as usize - self.block.len()));
            self.block.extend_from_slice(now);
            if self.block.len() as u64 == BLOCK {
                self.flush()?;
            }
            bytes = later;
        }
        Ok(())
    }

    /// Gives the stream's place, and its length.
    pub(crate) fn finish(mut self) -> io::Result<(Kept, u64)> {
        self.flush().map(|()| (self.first, self.len))
    }

    fn flush(&mut self) -> io::Result<()> {
        let (file, domain) = &*self.first.shared;
        let sealed = domain.seal(self.next.start, &self.block).map_err(io::Error::other)?;
        file.write_all_at(&sealed, self.next.start)?;
        self.next.start += sealed.len() as u64;
        self.len += self.block.len() as u64;
        self.block.clear();
        Ok(())
    }
}

impl SpoolReader<'_> {
    pub(crate) fn is_at_end(&self) -> bool {
        self.left == 0 && self.block.position() == self.block.get_ref().len() as u64
    }
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.left > 0 && self.block.position() == self.block.get_ref().len() as u64 {
            let len = self.left.min(BLOCK);
            self.block = Cursor::new(self.kept.block(self.blocks, len as usize)?);
            self.blocks += 1;
            self.left -= len;
        }
        self.block.read(out)
    }
}

impl Kept {
    fn new() -> io::Result<Self> {
        let domain =
            ScratchKey::generate().and_then(|key| key.domain("input")).map_err(io::Error::other)?;
        Ok(Self { shared: Arc::new((tempfile::tempfile()?, domain)), start: 0 })
    }

    /// For a stream of `len` bytes.
    pub(crate) fn reader(&self, len: u64) -> SpoolReader<'_> {
        SpoolReader { kept: self, block: Cursor::default(), blocks: 0, left: len }
    }

    pub(super) fn block(&self, number: u64, len: usize) -> io::Result<Vec<u8>> {
        let ((file, domain), mut sealed) = (&*self.shared, vec![0; len + BLOCK_OVERHEAD]);
        let offset = self.start + number * (BLOCK + BLOCK_OVERHEAD as u64);
        file.read_exact_at(&mut sealed, offset)?;
        domain
            .open(offset, &sealed)
            .ok_or_else(|| io::Error::other("its temporary copy was changed"))
    }
}

impl fmt::Debug for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kept").finish_non_exhaustive()
    }
}
