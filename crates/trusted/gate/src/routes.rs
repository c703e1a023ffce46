//! The routes. `docs/reference/gate-protocol.md` describes each.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use veildraw::{Error, ErrorKind, hosted};
use veildraw_protocol::{
    Attestation, Fingerprint, GrantId, GrantTerms, JobId, LONGEST_MESSAGE, LONGEST_WEIGHTS,
    MOST_PARTIES, Name, Nonce, PublicKey, Request, State, VERSION, binding, first_line, system,
    to_json,
};
use zeroize::Zeroizing;

use crate::body::{Arriving, Body};
use crate::disk::{self, Disk};
use crate::grants::OpenGrant;
use crate::http::{Response, Status};
use crate::jobs::Work;
use crate::refusal::Refusal;
use crate::service::{Owner, Service};
use crate::support::{lock, log};

type Reply = Result<Response, Refusal>;

/// `peer` is the key that the client proved in the handshake.
pub(crate) async fn answer(
    service: &Arc<Service>,
    peer: Option<PublicKey>,
    body: Body<'_>,
) -> Reply {
    let path: Vec<_> = body.head.path.iter().map(String::as_str).collect();
    let method = if body.head.method == "HEAD" { "GET" } else { &body.head.method };
    let caller = || {
        let problem = "this route needs a client certificate with an Ed25519 key";
        peer.ok_or_else(|| Refusal(Status::UNAUTHORIZED, Error::input(problem)))
    };
    let owner = || service.admit(caller()?).map_err(|error| Refusal(Status::FORBIDDEN, error));
    let only = |methods| Ok(Response::empty(Status::METHOD_NOT_ALLOWED).header("allow", methods));
    let unknown =
        || Refusal::not_found("the gate has no such route; use the gate's version of Veildraw");
    // Clients of version 1 cannot read a schema of persons, so their routes show no such vault.
    let (route, with_persons) = match &path[..] {
        ["v2", route @ ..] if matches!(route, ["grants"] | ["schemas", _]) => (Some(route), true),
        path => (path.strip_prefix(&["v1"]), false),
    };
    let route = route.filter(|route| route.last() != Some(&""));
    match (method, route.ok_or_else(unknown)?) {
        ("GET", ["health"]) => Ok(health(service)),
        ("GET", ["evidence", nonce]) => evidence(service, nonce.parse()?).await,
        ("GET", ["vaults", name]) => fingerprint(service, owner()?, name.parse()?).await,
        ("PUT", ["vaults", name, object]) => {
            upload(service, owner()?, name.parse()?, object, body).await
        }
        ("GET", ["grants"]) => Ok(grants(service, caller()?, with_persons)),
        ("POST", ["grants"]) => grant(service, owner()?, body).await,
        ("POST", ["grants", id, "close"]) => close(service, caller()?, id.parse()?).await,
        ("GET", ["schemas", vault]) => schema(service, caller()?, vault.parse()?, with_persons),
        ("POST", ["jobs"]) => submit(service, caller()?, body).await,
        ("GET", ["jobs", id]) => status(service, caller()?, id.parse()?),
        ("DELETE", ["jobs", id]) => cancel(service, caller()?, id.parse()?).await,
        ("GET", ["jobs", id, "wait"]) => wait(service, caller()?, id.parse()?).await,
        ("GET", ["jobs", id, "result", piece]) => {
            result(service, caller()?, id.parse()?, piece).await
        }

        (_, ["health"] | ["evidence" | "vaults" | "schemas", _]) => only("GET,HEAD"),
        (_, ["jobs", _, "wait"] | ["jobs", _, "result", _]) => only("GET,HEAD"),
        (_, ["vaults", _, _]) => only("PUT"),
        (_, ["grants"]) => only("GET,HEAD,POST"),
        (_, ["grants", _, "close"] | ["jobs"]) => only("POST"),
        (_, ["jobs", _]) => only("GET,HEAD,DELETE"),
        _ => Err(unknown()),
    }
}

fn health(service: &Arc<Service>) -> Response {
    let (queued, running) = service.jobs.counts();
    json(
        &json!({ "status": "ok", "tee": service.tee.name(), "queued": queued, "running": running }),
    )
}

async fn evidence(service: &Arc<Service>, nonce: Nonce) -> Reply {
    let claims = to_json(&service.claims);
    let report_data = binding(nonce, &claims);
    let evidence = blocking(service, move |service| service.tee.evidence(report_data)).await?;
    Ok(json(&Attestation { version: VERSION, nonce, claims, evidence, receipt: None }))
}

async fn fingerprint(service: &Arc<Service>, _: Owner, name: Name) -> Reply {
    Ok(json(&blocking(service, move |service| service.disk.fingerprint(&name)).await?))
}

async fn upload(
    service: &Arc<Service>,
    Owner(owner): Owner,
    name: Name,
    object: &str,
    body: Body<'_>,
) -> Reply {
    let mut body = Arriving::new(body, Disk::longest(object)?)?;
    let (upload, mut file) = service.disk.upload(owner, &name, object, body.length)?;
    let mut buffer = Vec::new();
    let mut ended = false;
    while !ended {
        ended = !body.read_into(&mut buffer).await?;
        if ended || buffer.len() >= 128 << 10 {
            let bytes = std::mem::take(&mut buffer);
            let write = move |_: &_| {
                let written = file
                    .write_all(&bytes)
                    .and_then(|()| if ended { file.as_file().sync_all() } else { Ok(()) });
                written.map(|()| file).map_err(disk::failed)
            };
            file = blocking(service, write).await?;
        }
    }
    Ok(json(&upload.finish(file)?))
}

fn grants(service: &Arc<Service>, caller: PublicKey, with_persons: bool) -> Response {
    let grants = lock(&service.grants);
    let shown = grants.visible_to(caller).filter(|open| with_persons || !open.has_persons());
    json(&shown.map(|open| &open.status).collect::<Vec<_>>())
}

async fn grant(service: &Arc<Service>, Owner(owner): Owner, body: Body<'_>) -> Reply {
    let (sealed, _buffer) =
        Arriving::new(body, LONGEST_MESSAGE as u64)?.whole(&service.buffers).await?;
    let add = move |service: &Service| {
        let foreign = || {
            Error::new(
                ErrorKind::Integrity,
                "this grant was made for another gate, or by another owner",
            )
        };
        let opened = service.identity.open("grant", &owner.0, &sealed).ok_or_else(foreign)?;
        let (key, terms) = opened.split_first_chunk().ok_or_else(foreign)?;
        let terms: GrantTerms = parse(terms, "grant")?;
        GrantTerms::check(
            &terms.with,
            terms.fingerprint,
            &terms.analysts,
            &terms.kinds,
            terms.jobs,
        )?;
        if lock(&service.grants).knows((owner, terms.id)) {
            return Ok(());
        }
        let missing = || {
            Error::input(format!("the gate has no vault named {}; upload it first", terms.vault))
        };
        let directory = service.disk.vault(&terms.vault)?.ok_or_else(missing)?;
        let key = Zeroizing::new(*key);
        let vault = hosted::open_granted(directory.into(), key, &terms.fingerprint.0)?;
        let id = terms.id;
        lock(&service.grants)
            .add(owner, terms, vault)
            .inspect(|()| log(&format!("grant {id}: open")))
    };
    Ok(json(&blocking(service, add).await?))
}

async fn close(service: &Arc<Service>, owner: PublicKey, id: GrantId) -> Reply {
    let key = (owner, id);
    let close = move |service: &Service| {
        // An earlier gate may have left a statement. Only its signature makes that worth anything.
        let known = lock(&service.grants).knows(key);
        if !known && let Some(stored) = service.disk.statement(key) {
            return Ok(json(&stored));
        }
        service.admit(owner)?;
        let (statement, was_open) = lock(&service.grants).close(key);
        let signed = service.signer.sign(&statement);
        if was_open {
            log(&format!("grant {id}: closed"));
            // The owner gets the statement in any case, and the copy only spares it a lost reply.
            let _ = service.disk.put_statement(key, &signed);
        }
        Ok(json(&signed))
    };
    Ok(blocking(service, close).await?)
}

fn schema(
    service: &Arc<Service>,
    caller: PublicKey,
    vault: Fingerprint,
    with_persons: bool,
) -> Reply {
    let schema = lock(&service.grants).schema(caller, vault);
    schema
        .filter(|schema| with_persons || schema.tables().is_empty())
        .map(|schema| json(&schema))
        .ok_or_else(|| Refusal::not_found("no open grant of yours is for this vault"))
}

async fn submit(service: &Arc<Service>, analyst: PublicKey, body: Body<'_>) -> Reply {
    // Anyone can make a key, so only someone who may train can take up room with weights.
    let trains = |open: &OpenGrant| {
        open.status.terms.kinds.iter().any(|kind| kind == "train")
            && open.status.why_over().is_none()
    };
    let weights =
        if lock(&service.grants).visible_to(analyst).any(trains) { LONGEST_WEIGHTS } else { 0 };
    let (mut bytes, buffer) =
        Arriving::new(body, (LONGEST_MESSAGE + weights) as u64)?.whole(&service.buffers).await?;
    let line = first_line(&bytes).0;
    if line.len() > LONGEST_MESSAGE {
        return Err(Refusal::too_large(LONGEST_MESSAGE as u64));
    }
    let request: Request = parse(line, "job")?;
    if !(1..=MOST_PARTIES).contains(&request.vaults.len()) {
        return Err(Error::input(format!("name 1 to {MOST_PARTIES} vaults")).into());
    }
    bytes.drain(..bytes.len().min(line.len() + 1));
    if !bytes.is_empty() && request.job.kind() != "train" {
        return Err(
            Error::input("only training takes weights; send this job as one line of JSON").into()
        );
    }
    // A key that nothing can be encrypted to must fail before the charge.
    request.reply_key.seal("result", &[], &[])?;
    let work = move |_: &_| {
        Ok(Work {
            id: request.id(analyst, &bytes),
            analyst,
            request,
            weights: bytes,
            _buffer: buffer,
        })
    };
    let work = blocking(service, work).await?;
    let allowed =
        lock(&service.grants).backing(analyst, work.request.job.kind(), &work.request.vaults);
    Ok(json(&service.jobs.submit(work, allowed.map(drop))?))
}

fn status(service: &Arc<Service>, analyst: PublicKey, id: JobId) -> Reply {
    Ok(json(&service.jobs.status(id, analyst)?))
}

async fn wait(service: &Arc<Service>, analyst: PublicKey, id: JobId) -> Reply {
    Ok(json(&service.jobs.wait(id, analyst, Duration::from_secs(1)).await?))
}

async fn cancel(service: &Arc<Service>, analyst: PublicKey, id: JobId) -> Reply {
    service.jobs.cancel(id, analyst)?.inspect(|&forgotten| service.disk.delete_result(forgotten));
    Ok(json(&service.jobs.wait(id, analyst, Duration::from_secs(1)).await?))
}

async fn result(service: &Arc<Service>, analyst: PublicKey, id: JobId, piece: &str) -> Reply {
    let piece = piece.parse().map_err(|_| Error::input("give the piece as a number"))?;
    let State::Done { bytes, .. } = service.jobs.status(id, analyst)?.state else {
        return Err(Refusal::not_found("this job has no result; ask for its status"));
    };
    Ok(Response::bytes(
        blocking(service, move |service| service.disk.result(id, bytes, piece)).await?,
    ))
}

fn json(value: &impl serde::Serialize) -> Response {
    Response::json(Status::OK, value)
}

fn parse<T: serde::de::DeserializeOwned>(json: &[u8], what: &str) -> Result<T, Error> {
    serde_json::from_slice(json).map_err(|error| {
        Error::input(format!("this {what} cannot be read: {:.600}", error.to_string()))
    })
}

/// Runs work that waits for the disk or the firmware, away from the thread that serves connections.
async fn blocking<T: Send + 'static>(
    service: &Arc<Service>,
    work: impl FnOnce(&Service) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let service = service.clone();
    let work = move || work(&service).map_err(|error| service.disk.for_client(error));
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|_| Err(system("the request failed inside the gate; report this as a bug")))
}
