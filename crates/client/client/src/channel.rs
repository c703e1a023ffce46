//! One request on one connection, tried again while the gate is busy. Every route is idempotent.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::body::{Bytes, Frame, SizeHint};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use veildraw::{Error, Result};
use veildraw_protocol::{DEFAULT_ADDRESS, Identity, PublicKey, integrity, system, tls};
use veildraw_store::Store;

const LONGEST_REPLY: usize = 16 << 20;
const ATTEMPTS: u32 = 10;

/// Requests to one address.
pub struct Channel {
    /// `HOST:PORT`.
    pub address: String,
    /// Its TLS settings.
    pub config: Arc<ClientConfig>,
}

/// The body of a request.
#[derive(Clone, Copy)]
pub enum Body<'a> {
    /// These bytes.
    Bytes(&'a [u8]),
    /// Those of an object of this name and length.
    Object(&'a Arc<dyn Store>, &'a str, u64),
}

/// What the other side answered.
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The body.
    pub bytes: Bytes,
    /// The key that ended the channel.
    pub peer: Option<PublicKey>,
}

impl Channel {
    /// Speaks as `identity`, and only to the holder of `gate` if that is given.
    pub fn new(
        address: &str,
        identity: Option<&Identity>,
        gate: Option<PublicKey>,
    ) -> Result<Self> {
        let address = address.trim().trim_start_matches("https://").trim_end_matches('/');
        if address.contains('/')
            || address.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err())
        {
            return Err(Error::input(format!(
                "{address:?} is not a gate's address; write it like {}",
                DEFAULT_ADDRESS
            )));
        }
        Ok(Self { address: address.into(), config: tls::client(identity, gate)? })
    }

    /// Sends a request, and reads its reply as JSON.
    pub fn json<T: DeserializeOwned>(&self, method: &str, path: &str, body: &[u8]) -> Result<T> {
        self.send(method, path, Body::Bytes(body))?.json()
    }

    /// Gets a route's version 2, which shows vaults of persons too, or from an older gate version 1.
    pub(crate) fn latest<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        match self.send("GET", &format!("/v2/{route}"), Body::Bytes(&[]))? {
            reply if reply.status == 404 => self.json("GET", &format!("/v1/{route}"), &[]),
            reply => reply.json(),
        }
    }

    /// Sends a request. A refusal is a reply, and not an error.
    pub fn send(&self, method: &str, path: &str, body: Body<'_>) -> Result<Reply> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(system)?;
        let mut attempt = 0;
        loop {
            let address = &self.address;
            let source = Source::new(body);
            // The gate accepts a body that comes at 16 KiB a second.
            let patience = Duration::from_secs(30 + (source.left >> 14));
            let exchange = async {
                tokio::time::timeout(patience, self.exchange(method, path, source)).await?
            };
            let error = match runtime.block_on(exchange) {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            if let Some(rustls::Error::InvalidCertificate(_)) =
                error.get_ref().and_then(|inner| inner.downcast_ref())
            {
                return Err(integrity(format!(
                    "{address}: this is not the gate that was attested; it has restarted and lost its grants and jobs, or someone is in between"
                )));
            }
            // A gate that has too many connections drops the new ones.
            let dropped = [
                io::ErrorKind::ConnectionReset,
                io::ErrorKind::UnexpectedEof,
                io::ErrorKind::BrokenPipe,
            ];
            attempt += 1;
            if attempt == ATTEMPTS || !dropped.contains(&error.kind()) {
                return Err(system(format!(
                    "cannot reach a gate at {address}: {error}; check the address, and that veildraw-gate is running"
                )));
            }
            std::thread::sleep(Duration::from_millis(10 << attempt));
        }
    }

    async fn exchange(&self, method: &str, path: &str, body: Source) -> io::Result<Reply> {
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let name = "gate".try_into().map_err(io::Error::other)?;
        let stream =
            tokio_rustls::TlsConnector::from(self.config.clone()).connect(name, socket).await?;
        let peer = tls::peer(stream.get_ref().1);
        let cut = |error| io::Error::new(io::ErrorKind::UnexpectedEof, error);
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(cut)?;
        let request =
            hyper::Request::builder().method(method).uri(path).header("host", &self.address);
        let request =
            request.header("content-length", body.left).body(body).map_err(io::Error::other)?;
        let reply = async {
            let response = sender.send_request(request).await.map_err(cut)?;
            let status = response.status().as_u16();
            let body = Limited::new(response.into_body(), LONGEST_REPLY);
            Ok(Reply {
                status,
                bytes: body.collect().await.map_err(io::Error::other)?.to_bytes(),
                peer,
            })
        };
        let driven = async {
            drop(connection.await);
            std::future::pending().await
        };
        tokio::select! { reply = reply => reply, never = driven => never }
    }
}

impl Reply {
    /// The body of a success, or else the gate's error.
    pub fn ok(self) -> Result<Bytes> {
        if self.status < 300 {
            return Ok(self.bytes);
        }
        let unknown = |_| {
            system(format!(
                "the server answered with HTTP status {}; check that it is a gate of this version",
                self.status
            ))
        };
        Err(serde_json::from_slice(&self.bytes).unwrap_or_else(unknown))
    }

    /// As [`ok`](Self::ok), read as JSON.
    pub fn json<T: DeserializeOwned>(self) -> Result<T> {
        serde_json::from_slice(&self.ok()?).map_err(|error| {
            system(format!(
                "cannot read the gate's reply ({error}); use the gate's version of Veildraw"
            ))
        })
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.status == StatusCode::TOO_MANY_REQUESTS
    }
}

/// A body that is read as it is sent.
struct Source {
    whole: Option<Bytes>,
    object: Option<(Arc<dyn Store>, String, u64)>,
    left: u64,
}

impl Source {
    fn new(body: Body<'_>) -> Self {
        match body {
            Body::Bytes(bytes) => Self {
                whole: Some(Bytes::copy_from_slice(bytes)),
                object: None,
                left: bytes.len() as u64,
            },
            Body::Object(store, name, len) => {
                Self { whole: None, object: Some((store.clone(), name.into(), len)), left: len }
            }
        }
    }

    fn next(&mut self) -> io::Result<Bytes> {
        let Some((store, name, len)) = &self.object else {
            return Ok(self.whole.take().unwrap_or_default());
        };
        let mut piece = vec![0; self.left.min(4 << 20) as usize];
        store
            .read(name, len - self.left, &mut piece)
            .map(|()| piece.into())
            .map_err(io::Error::other)
    }
}

impl hyper::body::Body for Source {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let piece =
            (self.left > 0).then(|| self.next().inspect(|piece| self.left -= piece.len() as u64));
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
