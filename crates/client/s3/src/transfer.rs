//! Large objects, written in parts and read as streams.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{GetOptions, MultipartId, ObjectStore, ObjectStoreExt};
use tokio::task::JoinHandle;
use veildraw_store::{Error, Medium, ObjectWriter, Span, lock};

use crate::prefix::Prefix;
use crate::session;

/// The parts of one object that are sent while the next is filled.
const IN_FLIGHT: usize = 2;
/// Passing over this many bytes, such as stripes that a job does not read, is quicker than a new request.
const LONGEST_GAP: u64 = 2 << 20;

/// An object that appears whole when it is finished. Dropping it sooner aborts the upload.
pub(crate) struct Upload {
    prefix: Prefix,
    name: String,
    path: Path,
    part_bytes: usize,
    buffer: Vec<u8>,
    id: Option<MultipartId>,
    sending: VecDeque<JoinHandle<object_store::Result<PartId>>>,
    sent: Vec<PartId>,
}

impl Upload {
    pub(crate) fn new(prefix: Prefix, name: &str, expected_len: u64) -> Result<Self, Error> {
        let path = prefix.key(name)?;
        let part_bytes = Medium::part_bytes(expected_len) as usize;
        let buffer = Vec::with_capacity(part_bytes.min(expected_len as usize));
        Ok(Self {
            prefix,
            name: name.into(),
            path,
            part_bytes,
            buffer,
            id: None,
            sending: VecDeque::new(),
            sent: Vec::new(),
        })
    }

    /// Parts have one size but for the last, which some stores insist on.
    fn send_part(&mut self) -> Result<MultipartId, Error> {
        let begin =
            || self.prefix.call("write", &self.name, |s3| s3.client.create_multipart(&self.path));
        let id = self.id.clone().map_or_else(begin, Ok)?;
        self.id = Some(id.clone());
        self.await_parts(IN_FLIGHT - 1)?;
        let s3 = self.prefix.session()?;
        let number = self.sent.len() + self.sending.len();
        let path = self.path.clone();
        let upload = id.clone();
        let part = Bytes::from(std::mem::take(&mut self.buffer));
        let send = async move {
            session::retry(|| s3.client.put_part(&path, &upload, number, part.clone().into())).await
        };
        self.sending.push_back(s3.runtime.spawn(send));
        Ok(id)
    }

    fn await_parts(&mut self, leaving: usize) -> Result<(), Error> {
        while self.sending.len() > leaving
            && let Some(part) = self.sending.pop_front()
        {
            let part = self.prefix.session()?.wait(part).unwrap_or_else(|error| Err(error.into()));
            self.sent.push(part.map_err(|error| {
                session::explain("write", self.prefix.url_of(&self.name), &error)
            })?);
        }
        Ok(())
    }
}

impl ObjectWriter for Upload {
    fn append(&mut self, mut bytes: &[u8]) -> Result<(), Error> {
        while !bytes.is_empty() {
            if self.buffer.len() == self.part_bytes {
                self.send_part()?;
                self.buffer.reserve_exact(self.part_bytes);
            }
            let (now, later) = bytes.split_at(bytes.len().min(self.part_bytes - self.buffer.len()));
            self.buffer.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<(), Error> {
        let check = |prefix: &Prefix| prefix.guard.iter().try_for_each(|guard| guard());
        if self.id.is_none() {
            check(&self.prefix)?;
            let bytes = Bytes::from(std::mem::take(&mut self.buffer));
            return self
                .prefix
                .call("write", &self.name, |s3| s3.client.put(&self.path, bytes.clone().into()))
                .map(drop);
        }
        let last = self.buffer.len();
        let id = self.send_part()?;
        self.await_parts(0)?;
        check(&self.prefix)?;
        let Self { path, sent, .. } = &*self;
        let id = &id;
        let len = ((sent.len() - 1) * self.part_bytes + last) as u64;
        self.prefix.call("write", &self.name, |s3| async move {
            match s3.client.complete_multipart(path, id, sent.clone()).await {
                // If the reply to an earlier attempt was lost, the upload has become the object.
                Err(gone @ object_store::Error::NotFound { .. }) => {
                    match s3.client.head(path).await {
                        Ok(object) if object.size == len => Ok(()),
                        Ok(_) | Err(object_store::Error::NotFound { .. }) => Err(gone),
                        Err(other) => Err(other),
                    }
                }
                other => other.map(drop),
            }
        })?;
        self.id = None;
        Ok(())
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let ours = lock(&self.prefix.session).filter(|session| session.is_ours());
        if let Some((id, s3)) = self.id.as_ref().zip(ours) {
            self.sending.iter().for_each(JoinHandle::abort);
            // What this one attempt leaves behind is for `clean`.
            let _ = s3.wait(s3.client.abort_multipart(&self.path, id));
        }
    }
}

/// One ranged request, which is read a block at a time.
pub(crate) struct Download<'a> {
    prefix: &'a Prefix,
    name: String,
    end: u64,
    flow: Option<Flow>,
}

struct Flow {
    stream: BoxStream<'static, object_store::Result<Bytes>>,
    spare: Bytes,
    next: u64,
}

impl<'a> Download<'a> {
    pub(crate) fn new(prefix: &'a Prefix, name: &str, end: u64) -> Self {
        Self { prefix, name: name.into(), end, flow: None }
    }

    /// Says whether the object was long enough.
    async fn fill(
        &mut self,
        (client, path): (&impl ObjectStore, &Path),
        offset: u64,
        out: &mut [u8],
    ) -> object_store::Result<bool> {
        let is_near = |flow: &Flow| (flow.next..=flow.next + LONGEST_GAP).contains(&offset);
        let mut flow = match self.flow.take().filter(|flow| is_near(flow) && offset < self.end) {
            Some(flow) => flow,
            None => {
                self.end = self.end.max(offset + out.len() as u64);
                let stream = client
                    .get_opts(path, GetOptions::new().with_range(Some(offset..self.end)))
                    .await?
                    .into_stream();
                Flow { stream, spare: Bytes::new(), next: offset }
            }
        };
        let mut filled = 0;
        while filled < out.len() {
            if flow.spare.is_empty() {
                let Some(more) = flow.stream.try_next().await? else { return Ok(false) };
                flow.spare = more;
            }
            let gap = flow.spare.len().min((offset - flow.next) as usize);
            flow.spare.advance(gap);
            flow.next += gap as u64;
            let len = flow.spare.len().min(out.len() - filled);
            flow.spare.copy_to_slice(&mut out[filled..filled + len]);
            filled += len;
        }
        flow.next += filled as u64;
        self.flow = Some(flow);
        Ok(true)
    }
}

impl Span for Download<'_> {
    /// After a fault it asks again from the start of the block, because a task that ran twice may
    /// have replaced the object with the same plaintext under another key.
    fn read(&mut self, offset: u64, out: &mut [u8]) -> Result<(), Error> {
        let s3 = self.prefix.session()?;
        let path = self.prefix.key(&self.name)?;
        let place = self.prefix.url_of(&self.name);
        s3.wait(async {
            let mut attempt = 0;
            loop {
                attempt += 1;
                match self.fill((&s3.client, &path), offset, out).await {
                    Ok(true) => return Ok(()),
                    Ok(false) => return Err(Error::truncated(place)),
                    Err(error) if session::pause_after(attempt, &error).await => {}
                    Err(error) => return Err(session::explain("read", place, &error)),
                }
            }
        })
    }
}
