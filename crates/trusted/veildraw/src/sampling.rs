//! Which samples to draw, and what drawing them takes.

use veildraw_sample::{Request, Sampler, Sizes};
use veildraw_store::Shape;

use crate::{Cost, Error, Location, Medium, Method, Options, Result, Vault};

/// The requests that open a vault in S3, and those that sweep, lease and remove scratch space there.
pub(crate) const OPENING: u64 = 1;
pub(crate) const SCRATCH_SPACE: u64 = 4;

/// Which samples to draw. All of it is public.
#[derive(Clone, Debug)]
#[must_use]
pub struct Sampling {
    pub(crate) request: Request,
    pub(crate) epochs: u64,
}

impl Sampling {
    /// One epoch of ⌊n/`size`⌋ samples. For Poisson, `size` is the expected size.
    pub fn new(method: Method, size: u64) -> Self {
        Self { request: Request::new(method, size), epochs: 1 }
    }

    /// One epoch with an SWO sample of each of these sizes.
    pub fn swo_sizes(sizes: impl Into<Vec<u64>>) -> Self {
        let sizes = Sizes::Listed(sizes.into());
        Self { request: Request { sizes, ..Request::new(Method::Swo, 1) }, epochs: 1 }
    }

    /// The number of epochs. Each is drawn afresh.
    pub fn epochs(self, epochs: u64) -> Self {
        Self { epochs, ..self }
    }

    /// The number of samples in each epoch, in place of ⌊n/m⌋.
    pub fn samples(mut self, samples: u64) -> Self {
        self.request.samples = Some(samples);
        self
    }

    /// The length to which Poisson samples are padded. A larger sample keeps a uniformly random
    /// subset. The default is exceeded with probability at most 2⁻⁶⁴.
    pub fn cap(mut self, cap: u64) -> Self {
        self.request.cap = Some(cap);
        self
    }

    /// Predicts the work for `records` records of `width` bytes, without any data.
    pub fn plan(&self, records: u64, width: usize, options: &Options) -> Result<Plan> {
        self.plan_in(options.near(&Location::memory()).medium, records, width, options)
    }

    /// As [`plan`](Self::plan), with the vault and the scratch space in this kind of store.
    pub fn plan_in(
        &self,
        medium: Medium,
        records: u64,
        width: usize,
        options: &Options,
    ) -> Result<Plan> {
        self.plan_shape(medium, Shape::new(records, width), options)
    }

    /// As [`plan`](Self::plan), for a vault where it is. It reads no record.
    pub fn plan_for(&self, vault: &Vault, options: &Options) -> Result<Plan> {
        self.plan_shape(options.near(&vault.location).medium, vault.data.shape(), options)
    }

    fn plan_shape(&self, medium: Medium, shape: Shape, options: &Options) -> Result<Plan> {
        let sampler = self.sampler(shape, &options.in_medium(medium))?;
        let lengths = sampler.lengths();
        let mut cost = sampler.cost();
        if medium == Medium::S3 {
            cost.other_requests += OPENING + if cost.objects > 0 { SCRATCH_SPACE } else { 0 };
        }
        Ok(Plan {
            samples: lengths.count(),
            length: lengths.longest(),
            rows: lengths.total(),
            resident: sampler.is_resident(),
            cost,
        })
    }

    pub(crate) fn request(&self, options: &Options) -> Request {
        Request {
            algorithm: options.chosen_algorithm(),
            medium: options.medium,
            ..self.request.clone()
        }
    }

    pub(crate) fn sampler(&self, shape: Shape, options: &Options) -> Result<Sampler> {
        let request = self.request(options);
        let sampler = Sampler::plan(shape, &request, options.limits)?;
        let rows = sampler.lengths().total().saturating_mul(self.epochs);
        if !(1..=1 << 60).contains(&rows) {
            return Err(Error::input(format!(
                "the count of epochs is {}; give at least 1, and at most 2^60 rows in all",
                self.epochs
            )));
        }
        Ok(sampler)
    }
}

/// What one epoch will take.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The samples in an epoch.
    pub samples: u64,
    /// The public length of the longest sample. For Poisson this is the cap.
    pub length: u64,
    /// The rows of all its samples, padding included.
    pub rows: u64,
    /// Whether the records stay in private memory, so that later epochs read nothing.
    pub resident: bool,
    /// The passes, bytes and requests.
    pub cost: Cost,
}
