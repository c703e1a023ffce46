//! Plans a stage of DP-SGD.

use std::marker::PhantomData;

use veildraw_schema::Selection;
use veildraw_store::Shape;
use veildraw_train::{Privacy, Sampling};

use super::catalog::Catalog;
use super::plan::{Cost, Mechanism, Plan, Stage};
use super::supply::Supply;
use super::terms::TrainingTerms;
use crate::Result;

/// Steps whose noise and cap have been settled. A job can read their terms, and not change them.
pub(crate) struct GradientSteps<'c> {
    public: &'c Catalog<'c>,
    terms: TrainingTerms,
}

impl<'c> GradientSteps<'c> {
    /// Without `privacy` they add no noise, and only the key holder can run them.
    pub(crate) fn calibrate(
        public: &'c Catalog<'_>,
        sampling: Sampling,
        parameters: u64,
        privacy: Option<Privacy>,
    ) -> Result<Self> {
        let terms = match public.paid_terms {
            // A later version might calibrate otherwise, so a run keeps the terms that it paid for.
            Some(terms) => terms,
            None => TrainingTerms::new(
                sampling,
                public.records(),
                public.unit(),
                parameters,
                privacy,
                public.funds(),
            )?,
        };
        Ok(Self { public, terms })
    }

    pub(crate) fn terms(&self) -> TrainingTerms {
        self.terms
    }

    /// Plans their sampler within `memory`, for the records or their `selection`, or for the rows of
    /// `width` bytes that [`Permit::map_records`](super::Permit::map_records) makes of them.
    pub(crate) fn plan(
        &self,
        description: &str,
        selection: Option<&Selection>,
        width: Option<usize>,
        memory: u64,
    ) -> Result<Plan<'c>> {
        let Self { public, terms } = *self;
        let shape =
            width.map_or(public.shape(selection), |width| Shape::new(public.records(), width));
        let options = public.options.clone().memory(memory);
        let supply = Supply::plan(terms.sampling(&public.funds)?, shape, &options)?;
        let cost = match public.paid_terms {
            Some(_) => Cost::PaidEarlier,
            None => terms
                .bill(supply.accounted()?, &public.funds, description, options.is_private())?
                .map_or(Cost::NotPrivate, Cost::Bill),
        };
        let stages = vec![Stage(Mechanism::Gradient { supply: supply.into(), terms })];
        Ok(Plan { stages, selection: selection.cloned(), cost, catalog: PhantomData })
    }
}
