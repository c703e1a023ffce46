//! Checks a request to train, and plans its steps.

use veildraw_sample::format_bytes;
use veildraw_train::{Engine, Sizing, Trainer};

use super::request::Train;
use super::session::Session;
use super::trained::Trained;
use crate::run::{Catalog, GradientSteps, Job, Needs, Permit, Plan, Runner};
use crate::{Error, Model, Options, Result, TrainingTerms, Vault};

/// A [`Train`] as the runner sees it.
pub(super) struct Training<'a>(pub(super) &'a Train);

impl<'a> Job for Training<'a> {
    type Ready = Session<'a>;
    type Output = Trained;

    /// Planning refuses the models that have none.
    fn has_hardened_form(&self) -> bool {
        true
    }

    fn plan<'c>(&self, public: &'c Catalog<'_>) -> Result<(Plan<'c>, Session<'a>)> {
        let train = self.0;
        let recipe = &train.recipe.0;
        let options = public.options();
        let mut model = veildraw_train::Model::for_vault(recipe, public.schema())?;
        options.is_hardened().then(|| model.check_hardened()).transpose()?;
        if options.is_hardened() && !train.with_privacy {
            return Err(Error::input(
                "without noise, the optimizer would work on secrets; train with privacy, or leave out --hardened",
            ));
        }
        if let Some(test) = &train.test {
            test.check()?;
            Model::labelled(&model, test.schema(model.table())?)?;
            if test.vault_id() == public.vault_id() {
                return Err(Error::input(
                    "the test set is the vault itself, so its scores would not be private; evaluate the model afterwards",
                ));
            }
        }
        let privacy = train.with_privacy.then(|| recipe.privacy()).transpose()?;
        let parameters = model.trained_parameters() as u64;
        let steps = GradientSteps::calibrate(public, recipe.sampling(), parameters, privacy)?;
        let terms = steps.terms();

        let views = model.views_to_keep().filter(|&views| terms.epochs > views as u64);
        let width = views.map(|views| model.feature_width(views));
        let plan = |memory| steps.plan(&terms.description(), model.selection(), width, memory);
        let (sizing, plan) = fit(&model, &terms, options, plan)?;
        model.start(train.weights.as_deref(), options.draw_seed()?.child(u64::MAX >> 1))?;
        let trainer = Trainer::new(model, Engine::new(sizing)?, terms.clipping(), terms.steps);
        options.is_hardened().then(|| trainer.engine.harden());
        let private = terms.guarantee.is_some() && options.is_private();
        Ok((plan, Session { train, terms, trainer, views, private }))
    }

    fn needs(&self, session: &Session<'a>) -> Needs {
        let model = &session.trainer.model;
        let features = |records, views| records * model.feature_width(views) as u64;
        let kept = session.views.map_or(0, |views| features(session.terms.records, views));
        let test = self.0.test.as_ref().map_or(0, |test| features(test.slots(model.table()), 1));
        // The model is written while its last checkpoint is still there.
        let result = 2 * session.terms.parameters * size_of::<f32>() as u64;
        Needs { scratch: kept + test, result, ..Needs::default() }
    }

    fn run(&self, session: Session<'a>, permit: Permit) -> Result<Trained> {
        session.run(permit)
    }
}

impl Train {
    /// Its terms, and whether they could be paid for.
    pub(in crate::jobs) fn explain(&self, runner: &Runner<'_>) -> Result<(TrainingTerms, bool)> {
        let job = Training(self);
        let public = runner.preview(&job)?;
        let (plan, session) = job.plan(&public)?;
        Ok((session.terms, runner.affords(&plan)?))
    }

    pub(in crate::jobs) fn run(&self, runner: &Runner<'_>) -> Result<Trained> {
        runner.run(&Training(self))
    }
}

/// A digest of all that a resumed run must have in common with the one that was paid for.
pub(super) fn digest(vault: &Vault, train: &Train, options: &Options) -> [u8; 32] {
    // A hardened run is never taken up without that mode, nor the other way round.
    let flags = [
        train.with_privacy.into(),
        u8::from(options.is_private()) | u8::from(options.is_hardened()) << 1,
    ];
    veildraw_store::digest(&[
        vault.id().as_bytes(),
        train.recipe.to_toml().as_bytes(),
        train.weights.as_deref().unwrap_or_default(),
        &flags,
    ])
}

/// Shares private memory between the model and the samples, with as many threads as fit.
/// `plan` is told the memory that the model leaves.
fn fit<'c>(
    model: &veildraw_train::Model,
    terms: &TrainingTerms,
    options: &Options,
    plan: impl Fn(u64) -> Result<Plan<'c>>,
) -> Result<(Sizing, Plan<'c>)> {
    let memory = options.limits.memory;
    let sizings = std::iter::successors(Some(options.limits.threads), |&threads| {
        (threads > 1).then_some(threads / 2)
    });
    let sizings = sizings.map(|threads| Sizing::new(model, terms.length(), threads));
    if terms.guarantee.is_some() && sizings.clone().any(|sizing| sizing.rounding() > 0.25) {
        return Err(Error::input(
            "a sample this large cannot be summed exactly enough; give a sampling.size of at most 300000",
        ));
    }
    if let Some(found) = sizings
        .clone()
        .find_map(|sizing| Some((sizing, plan(memory.checked_sub(sizing.memory(model))?).ok()?)))
    {
        return Ok(found);
    }
    let for_model = sizings.map(|sizing| sizing.memory(model)).min().unwrap_or(0);
    // If the samples are refused whatever the memory, that is the error to give.
    plan(1 << 50)?;
    let for_samples =
        (20..50).map(|power| 1 << power).find(|&left| plan(left).is_ok()).unwrap_or(1 << 50);
    let [model, both] = [for_model, for_model + for_samples]
        .map(|bytes| format_bytes(bytes.next_multiple_of(1 << 20)));
    Err(Error::input(format!(
        "the model needs {model} of private memory, and with its samples {both}; raise --memory, or make the model or the samples smaller"
    )))
}
