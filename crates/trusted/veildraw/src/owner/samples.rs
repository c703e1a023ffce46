//! Secret samples, in the clear.

use veildraw_sample::Sampler;

use crate::scratch::Scratch;
use crate::vault::{Key, Location, Vault};
use crate::{Error, Method, Options, Result, Sample, Sampling};

/// A stream of secret samples. Dropping it removes its scratch space.
pub struct Samples(pub(super) veildraw_sample::Samples);

impl Samples {
    /// Lends the next sample, or gives `None` after the last.
    pub fn next_sample(&mut self) -> Result<Option<Sample<'_>>> {
        Ok(self.0.next_sample()?)
    }
}

/// These give plaintext or new sealed data to the key holder, and spend no budget.
impl Vault {
    /// Streams secret samples. With [`Algorithm::TwoShuffle`](crate::Algorithm::TwoShuffle), this
    /// is the paper's Algorithm 1 for SWO and Algorithm 2 for Poisson.
    pub fn samples(&self, sampling: &Sampling, options: &Options) -> Result<Samples> {
        self.draw(
            &sampling.sampler(self.data.shape(), &options.near(&self.location))?,
            sampling,
            &self.location,
            options,
        )
    }

    /// The oblivious shuffle: seals the same records, in a secret uniformly random order, as a
    /// new vault.
    pub fn shuffle_to(
        &self,
        destination: impl Into<Location>,
        key: &Key,
        options: &Options,
    ) -> Result<Self> {
        let destination = destination.into().inheriting(&self.location);
        let sampling = Sampling::new(Method::Shuffle, 1);
        let sampler = sampling.sampler(self.data.shape(), &options.near(&destination))?;
        let mut writer = Self::create(destination.clone(), key, self.schema().clone())?;
        let mut samples = self.draw(&sampler, &sampling, &destination, options)?;
        while let Some(sample) = samples.next_sample()? {
            writer.push(sample.bytes())?;
        }
        for table in (0..self.schema().tables().len()).filter(|&at| self.public.get(at).is_some()) {
            writer.write_public(table, |push| self.unseal_table(table, push))?;
        }
        if self.is_padded() {
            writer.pad_to(self.records())?;
        }
        writer.finish()
    }

    /// The paper's Algorithm 2 as published: as many Poisson samples of expected size `size` as
    /// fit in n rows, packed one after another and followed by dummies.
    ///
    /// `visit` gets all n rows in order, each with the number of its sample, or `None` for a dummy.
    /// The result is the number of samples. It and the boundaries between samples are secret: do
    /// nothing at a boundary that the host can see or time. No accountant covers stopping after a
    /// secret number of samples, so use [`samples`](Self::samples) for anything that claims an ε.
    pub fn poisson_packed(
        &self,
        size: u64,
        options: &Options,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<u64> {
        if options.is_hardened() {
            return Err(Error::input("packed samples have no hardened form; use `samples`"));
        }
        let records = self.plaintext()?;
        let scratch = Scratch::new(self, &self.location, options).open()?;
        let seed = options.draw_seed()?;
        Ok(veildraw_sample::poisson_packed(records, size, options.limits, &scratch, &seed, visit)?)
    }

    /// Scratch space goes `near`, unless the options name a place.
    pub(super) fn draw(
        &self,
        sampler: &Sampler,
        sampling: &Sampling,
        near: &Location,
        options: &Options,
    ) -> Result<Samples> {
        let records = self.plaintext()?.until(&options.stop);
        let scratch = Scratch::new(self, near, options).open()?;
        Ok(Samples(sampler.draw(records, scratch, options.draw_seed()?, sampling.epochs)))
    }
}
