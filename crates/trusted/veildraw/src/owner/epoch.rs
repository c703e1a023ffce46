//! Stored samples for the key holder.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use veildraw_sample::{Lengths, Sizes};
use veildraw_schema::Schema;
use veildraw_store::manifest::{Kind, Unverified};
use veildraw_store::{EpochKey, Id, Store};

use crate::vault::{Claim, Key, Location, Packing, SampleStore, Vault, manifest, unit_of};
use crate::{Algorithm, Error, Method, Options, Result, Sample, Sampling, Unit};

const SAMPLES: &str = "samples";

/// The samples of one or more epochs, sealed in an untrusted store.
pub struct Epoch {
    id: Id,
    location: Location,
    manifest: EpochManifest,
    stored: SampleStore,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EpochManifest {
    /// The id of the vault that the samples come from, and its count of records.
    vault: String,
    records: u64,
    schema: Schema,
    method: Method,
    algorithm: Algorithm,
    /// The (expected) size of every sample, or the size of each.
    sizes: Vec<u64>,
    cap: Option<u64>,
    /// In each epoch.
    samples: u64,
    epochs: u64,
    private: bool,
    block_rows: usize,
    pub(super) part_samples: u64,
}

impl Vault {
    /// Draws samples and stores them, padding included. This is for the key holder, and spends no
    /// budget. A directory must be missing or empty.
    pub fn sample_to(
        &self,
        destination: impl Into<Location>,
        key: &Key,
        sampling: &Sampling,
        options: &Options,
    ) -> Result<Epoch> {
        let location = destination.into().inheriting(&self.location);
        let id = Id::generate()?;
        let sampler = sampling.sampler(self.data.shape(), &options.near(&location))?;
        let manifest =
            EpochManifest::new(self, sampling, sampler.lengths(), sampler.algorithm(), options);
        let key = key.secret.epoch_key(id)?;
        let (store, claim) = location.claim("epoch")?;
        let width = self.schema().width();
        let stored = sample_store(store, &key, width, sampler.lengths(), manifest.packing())?;
        let epoch = Epoch { id, location, manifest, stored };

        let samples = self.draw(&sampler, sampling, &epoch.location, options)?;
        epoch.stored.write(samples.0, epoch.samples())?;
        epoch.manifest.write(&*epoch.stored.store, &claim, id, &key)?;
        Ok(epoch)
    }
}

impl Epoch {
    /// Opens stored samples, and authenticates their manifest.
    pub fn open(location: impl Into<Location>, key: &Key) -> Result<Self> {
        let location = location.into();
        let sealed = location.manifest("epoch")?;
        match sealed.kind {
            Kind::Epoch => Self::from_manifest(location, key, sealed),
            Kind::Vault => {
                // The kind is the host's word until the manifest has opened.
                Vault::from_manifest(location.clone(), key, sealed)?;
                Err(Error::input(format!(
                    "{location}: this is a vault; draw an epoch from it with `veildraw sample`"
                )))
            }
        }
    }

    /// Its public, random identity. A host can put another epoch of the same key in its place, so
    /// whoever is told where an epoch is should be told this too.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// The schema of its records.
    pub fn schema(&self) -> &Schema {
        &self.manifest.schema
    }

    /// What each of them is.
    pub fn unit(&self) -> Unit {
        unit_of(self.schema())
    }

    /// The id of the vault that it was drawn from.
    pub fn vault_id(&self) -> &str {
        &self.manifest.vault
    }

    /// The number of records in that vault.
    pub fn vault_records(&self) -> u64 {
        self.manifest.records
    }

    /// How the samples are distributed.
    pub fn method(&self) -> Method {
        self.manifest.method
    }

    /// How they were drawn.
    pub fn algorithm(&self) -> Algorithm {
        self.manifest.algorithm
    }

    /// The (expected) size of every sample, or the size of each sample of an epoch.
    pub fn sizes(&self) -> &[u64] {
        &self.manifest.sizes
    }

    /// The length to which Poisson samples are padded.
    pub fn cap(&self) -> Option<u64> {
        self.manifest.cap
    }

    /// The number of epochs.
    pub fn epochs(&self) -> u64 {
        self.manifest.epochs
    }

    /// The number of samples in all epochs.
    pub fn samples(&self) -> u64 {
        self.manifest.samples * self.manifest.epochs
    }

    /// The bytes that the samples take in the store.
    pub fn sealed_bytes(&self) -> u64 {
        self.stored.sealed_len(0..self.manifest.samples).saturating_mul(self.manifest.epochs)
    }

    /// False if the samples came from a fixed seed.
    pub fn is_private(&self) -> bool {
        self.manifest.private
    }

    /// Authenticates every sample.
    pub fn verify(&self) -> Result<()> {
        self.unseal(|_| Ok(()))
    }

    /// Lends one sample to `visit`. Only that sample is read.
    pub fn read<T>(&self, number: u64, visit: impl FnOnce(Sample<'_>) -> T) -> Result<T> {
        if number >= self.samples() {
            let location = &self.location;
            let last = self.samples() - 1;
            return Err(Error::input(format!(
                "{location}: the samples are 0 to {last}, not {number}"
            )));
        }
        self.stored.read_one(number, visit)
    }

    /// Lends every sample to `visit`, in order.
    pub fn unseal<E: From<Error>>(
        &self,
        visit: impl FnMut(Sample<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.stored.read(0..self.samples(), visit)
    }

    pub(super) fn from_manifest(location: Location, key: &Key, sealed: Unverified) -> Result<Self> {
        let id = sealed.id;
        let key = key.secret.epoch_key(id)?;
        let manifest: EpochManifest =
            manifest::read(&location, sealed, &key.domain(manifest::ROLE)?)?;
        let lengths = match manifest.sizes[..] {
            [size] => Lengths::equal(manifest.samples, manifest.cap.unwrap_or(size)),
            _ => Lengths::listed(&manifest.sizes),
        };
        let sane = |lengths: &Lengths| {
            lengths.count() == manifest.samples
                && (1..=1 << 60).contains(&lengths.total().saturating_mul(manifest.epochs))
                && manifest.packing().is_sane(manifest.schema.width())
        };
        let lengths = lengths.filter(sane).ok_or_else(|| manifest::malformed(&location))?;
        let store = location.store("epoch")?;
        let stored =
            sample_store(store, &key, manifest.schema.width(), &lengths, manifest.packing())?;
        Ok(Self { id, location, manifest, stored })
    }
}

impl EpochManifest {
    pub(super) fn new(
        vault: &Vault,
        sampling: &Sampling,
        lengths: &Lengths,
        algorithm: Algorithm,
        options: &Options,
    ) -> Self {
        let Packing { block_rows, part_samples } =
            Packing::new(vault.schema().width(), lengths.longest());
        let method = sampling.request.method;
        Self {
            vault: vault.id(),
            records: vault.records(),
            schema: vault.schema().clone(),
            method,
            algorithm,
            sizes: match &sampling.request.sizes {
                Sizes::Each(size) => vec![*size],
                Sizes::Listed(sizes) => sizes.clone(),
            },
            cap: method.has_random_size().then(|| lengths.longest()),
            samples: lengths.count(),
            epochs: sampling.epochs,
            private: options.is_private(),
            block_rows,
            part_samples,
        }
    }

    /// Makes the epoch exist.
    pub(super) fn write(
        &self,
        store: &dyn Store,
        claim: &Claim,
        id: Id,
        key: &EpochKey,
    ) -> Result<()> {
        claim.confirm()?;
        manifest::write(store, Kind::Epoch, id, &key.domain(manifest::ROLE)?, &self.schema, self)
            .map(drop)
    }

    fn packing(&self) -> Packing {
        Packing { block_rows: self.block_rows, part_samples: self.part_samples }
    }
}

pub(super) fn sample_store(
    store: Arc<dyn Store>,
    key: &EpochKey,
    width: usize,
    lengths: &Lengths,
    packing: Packing,
) -> Result<SampleStore> {
    Ok(SampleStore {
        store,
        domain: key.domain(SAMPLES)?,
        prefix: SAMPLES.into(),
        width,
        lengths: lengths.clone(),
        packing,
    })
}

impl fmt::Debug for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Epoch({}, {} samples)", self.location, self.samples())
    }
}
