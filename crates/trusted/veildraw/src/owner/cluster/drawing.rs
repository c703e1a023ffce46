//! One stored epoch from many workers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use veildraw_dp::{Seed, closed};
use veildraw_sample::{ClusterSampler, Limits, Request, SharedInputs};
use veildraw_store::{BLOCK_OVERHEAD, Domain, EpochKey, Id, Shape, Store, VaultKey, digest};
use zeroize::Zeroizing;

use super::{other_key, other_version, read};
use crate::owner::epoch::{EpochManifest, sample_store};
use crate::sampling::{OPENING, SCRATCH_SPACE};
use crate::vault::{Claim, Key, Location, Packing, Records, Vault};
use crate::{Algorithm, Error, Medium, Options, Plan, Result, Sampling};

/// The requests that claim a destination in S3, write its manifest, and give the claim up.
const CLAIMING: u64 = 8;

#[derive(Serialize, Deserialize)]
struct Order {
    terms: OrderTerms,
    /// A secret for the cells' keys, and any fixed seed.
    #[serde(with = "hex")]
    sealed: Vec<u8>,
}

/// All of it is public.
#[derive(Serialize, Deserialize)]
struct OrderTerms {
    vault: (String, Id),
    shape: Shape,
    stripes: Vec<usize>,
    pieces: Vec<u64>,
    epoch: (String, Id),
    /// Whether the epoch has to survive a crash.
    durable: bool,
    scratch: String,
    request: Request,
    memory: u64,
    workers: usize,
    /// A digest of the layout. Each worker plans again, and must come to the same one.
    #[serde(with = "hex")]
    layout: [u8; 32],
}

/// The driver's side. Dropping it removes the scratch space, and an epoch that is unfinished.
pub struct Drawing {
    order: Order,
    worker: Worker,
    manifest: EpochManifest,
    store: Arc<dyn Store>,
    /// It goes before the scratch space, which it may be in.
    claim: Option<Claim>,
    _scratch: Arc<dyn Store>,
}

impl Drawing {
    /// Plans one epoch for so many `workers`, each with the memory in `options`. Without a
    /// `destination`, the epoch is in the scratch space, and goes with it.
    pub fn begin(
        (vault, key): (&Vault, &Key),
        destination: Option<Location>,
        (sampling, workers): (&Sampling, usize),
        options: &Options,
    ) -> Result<Self> {
        let near =
            options.scratch.as_ref().or(destination.as_ref()).unwrap_or(&vault.location).clone();
        let request = sampling.request(&options.near(&near));
        let limits = Limits { threads: workers, ..options.limits };
        let sampler = ClusterSampler::plan(vault.data.shape(), &request, limits)?;
        let claimed = destination.as_ref().map(|place| place.claim("epoch")).transpose()?;
        let (scratch, scratch_place) = near.scratch()?;
        // The first object makes the scratch space, and takes its lock or its lease.
        scratch.create("begun", 0)?.finish()?;
        let place = destination.clone().unwrap_or_else(|| scratch_place.join("epoch"));
        let (store, claim) = claimed.map_or_else(|| place.claim("epoch"), Ok)?;

        let terms = OrderTerms {
            vault: (vault.location.address()?, vault.id),
            shape: vault.data.shape(),
            stripes: vault.schema().stripes(),
            pieces: vault.pieces.clone(),
            epoch: (place.address()?, Id::generate()?),
            durable: destination.is_some(),
            scratch: scratch_place.address()?,
            request,
            memory: limits.memory,
            workers,
            layout: fingerprint(&sampler),
        };
        let fixed = options.fixed_seed();
        let secrets = Zeroizing::new(
            [
                &veildraw_store::random_secret()?[..],
                &[fixed.is_some().into()],
                &fixed.unwrap_or(0).to_le_bytes(),
            ]
            .concat(),
        );
        let order = Order {
            sealed: terms.domain(vault.data.key(vault.key_holder()?))?.seal(0, &secrets)?,
            terms,
        };
        let worker = Worker::new(&order, key)?;
        let one_epoch = sampling.clone().epochs(1);
        let mut manifest =
            EpochManifest::new(vault, &one_epoch, sampler.lengths(), Algorithm::Direct, options);
        manifest.part_samples = worker.packing().part_samples;
        Ok(Self { order, worker, manifest, store, claim: Some(claim), _scratch: scratch })
    }

    /// What each task is given.
    pub fn order(&self) -> String {
        serde_json::json!(self.order).to_string()
    }

    /// Where the epoch is.
    pub fn place(&self) -> &str {
        &self.order.terms.epoch.0
    }

    /// Which epoch has to be there.
    pub fn id(&self) -> String {
        self.order.terms.epoch.1.to_string()
    }

    /// How many samples it has.
    pub fn samples(&self) -> u64 {
        self.worker.sampler.lengths().count()
    }

    /// The name of each stage in order, and its count of tasks.
    pub fn stages(&self) -> Vec<(String, u64)> {
        self.worker
            .sampler
            .stages()
            .into_iter()
            .map(|(stage, tasks)| (format!("{stage:?}"), tasks))
            .collect()
    }

    /// Call it when every task of a stage has ended. After the last, the epoch exists.
    pub fn end_stage(&mut self, number: usize) -> Result<()> {
        let stages = self.worker.sampler.stages();
        let (stage, _) = *stages.get(number).ok_or_else(other_version)?;
        self.worker.sampler.tidy(stage, &self.worker.shared())?;
        if number + 1 == stages.len()
            && let Some(claim) = self.claim.take()
        {
            self.manifest.write(
                &*self.store,
                &claim,
                self.order.terms.epoch.1,
                &self.worker.epoch_key,
            )?;
        }
        Ok(())
    }
}

/// Runs one task of one stage. Running it again, or twice at once, changes no sample.
pub fn draw_task(order: &str, key: &Key, (stage, task): (usize, u64)) -> Result<()> {
    let order: Order = read(order)?;
    let worker = Worker::new(&order, key)?;
    let OrderTerms { epoch, durable, scratch, shape, .. } = &order.terms;
    let (stage, _) = worker
        .sampler
        .stages()
        .get(stage)
        .copied()
        .filter(|&(_, tasks)| task < tasks)
        .ok_or_else(other_version)?;
    let lengths = worker.sampler.lengths();
    let store = Location::from(&epoch.0).shared(*durable)?;
    let stored = sample_store(store, &worker.epoch_key, shape.width, lengths, worker.packing())?;
    let mut part = None;
    let own = || Ok(Location::from(scratch).scratch()?.0);
    worker.sampler.run((stage, task), worker.shared(), own, |sample| match &mut part {
        None => part.insert(stored.part(sample.number(), lengths.count())?).push(&sample),
        Some(part) => part.push(&sample),
    })?;
    part.map_or(Ok(()), |part| part.finish())
}

/// Predicts the work of [`Drawing`], the storing of the samples included, and each stage's tasks.
pub fn plan(
    (sampling, workers): (&Sampling, usize),
    medium: Medium,
    (records, width): (u64, usize),
    options: &Options,
) -> Result<(Plan, Vec<u64>)> {
    let limits = Limits { threads: workers, ..options.limits };
    let sampler = ClusterSampler::plan(
        Shape::new(records, width),
        &sampling.request(&options.in_medium(medium)),
        limits,
    )?;
    let lengths = sampler.lengths();
    let each = sampler.group_samples();
    let mut cost = sampler.cost();
    let blocks = Packing::new(width, lengths.longest()).blocks(lengths.longest());
    let bytes = lengths
        .longest()
        .saturating_mul(width as u64 + 1)
        .saturating_add(blocks * BLOCK_OVERHEAD as u64);
    let writes = |samples: u64| {
        if samples > 0 { medium.writes(samples.saturating_mul(bytes), samples * blocks) } else { 0 }
    };
    cost.bytes_written = cost.bytes_written.saturating_add(bytes.saturating_mul(lengths.count()));
    cost.write_requests += lengths.count() / each * writes(each) + writes(lengths.count() % each);
    if medium == Medium::S3 {
        // The task that draws a permutation has scratch space of its own. Two more requests begin
        // the shared space and open the finished epoch.
        let spaces = match sampling.request.method.closed() {
            closed::Method::Shuffle => 2,
            closed::Method::Poisson | closed::Method::Swo => 1,
        };
        cost.other_requests += OPENING + spaces * SCRATCH_SPACE + CLAIMING + 2;
    }
    let plan = Plan {
        samples: lengths.count(),
        length: lengths.longest(),
        rows: lengths.total(),
        resident: false,
        cost,
    };
    Ok((plan, sampler.stages().into_iter().map(|(_, tasks)| tasks).collect()))
}

/// An order that has been opened.
struct Worker {
    sampler: ClusterSampler,
    data: veildraw_store::Array,
    scratch: Arc<dyn Store>,
    epoch_key: EpochKey,
    secret: Zeroizing<[u8; 32]>,
    fixed: Option<u64>,
}

impl Worker {
    fn new(Order { terms, sealed }: &Order, key: &Key) -> Result<Self> {
        let vault_key = key.secret.vault_key(terms.vault.1)?;
        let secrets =
            Zeroizing::new(terms.domain(&vault_key)?.open(0, sealed).ok_or_else(other_key)?);
        let (secret, rest) = secrets.split_first_chunk().ok_or_else(other_version)?;
        let fixed =
            rest.last_chunk().filter(|_| rest[0] == 1).map(|bytes| u64::from_le_bytes(*bytes));
        let sampler = ClusterSampler::plan(
            terms.shape,
            &terms.request,
            Limits { memory: terms.memory, threads: terms.workers },
        )?;
        let store = Location::from(&terms.vault.0).store("vault")?;
        let records =
            Records::stored(store, vault_key, terms.shape, &terms.stripes, &terms.pieces)?;
        let records =
            records.filter(|_| fingerprint(&sampler) == terms.layout).ok_or_else(other_version)?;
        let data = records.open(&key.holder()).clone();
        let scratch = Location::from(&terms.scratch).shared(false)?;
        let epoch_key = key.secret.epoch_key(terms.epoch.1)?;
        Ok(Self { sampler, data, scratch, epoch_key, secret: Zeroizing::new(*secret), fixed })
    }

    /// The seed is that of the first epoch in one process.
    fn shared(&self) -> SharedInputs<'_> {
        let seed = self.fixed.map_or_else(
            || Seed::new(Zeroizing::new(digest(&[b"seed", &*self.secret]))),
            Seed::fixed,
        );
        SharedInputs {
            data: &self.data,
            scratch: &self.scratch,
            seed: seed.child(0),
            secret: &self.secret,
        }
    }

    /// Each group's task writes one object.
    fn packing(&self) -> Packing {
        Packing::new(self.data.shape().width, self.sampler.lengths().longest())
            .in_parts_of(self.sampler.group_samples())
    }
}

impl OrderTerms {
    /// The secrets open only with these very terms, so one seed cannot serve two plans.
    fn domain(&self, key: &VaultKey) -> Result<Domain, Error> {
        Ok(key.domain(&format!(
            "order {}",
            hex::encode(digest(&[serde_json::json!(self).to_string().as_bytes()]))
        ))?)
    }
}

fn fingerprint(sampler: &ClusterSampler) -> [u8; 32] {
    digest(&[format!("{sampler:?}").as_bytes()])
}
