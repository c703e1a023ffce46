//! Prints the result of any job.

use veildraw::{Explanation, Forecast, Unit};
use veildraw_app::delivered::{Content, Delivered};
use veildraw_app::summary::{Summary, not_private, score_text, terms_text};
use veildraw_app::text::{SIMULATED, grouped, printable, records_word, rounded, table};
use veildraw_protocol::{Debit, JobStatus, Receipt, State};

use crate::answer::{self, bounds_text, guarantee, source};
use crate::describe::remaining_text;
use crate::failure::{Failure, Result};
use crate::session::{self, Session};
use crate::terminal::note;

/// An answer's rows can be printed `as_csv`, and then its cost goes to standard error.
pub(crate) fn print(delivered: Delivered, as_csv: bool, session: &Session) -> Result<()> {
    let payer = if delivered.receipt.is_some() { "The tightest grant" } else { "The budget" };
    let mut text = match &delivered.content {
        Content::Answer(answer) => {
            let stored = if answer.stored {
                "This is the stored answer, and cost nothing now. "
            } else {
                ""
            };
            let left = remaining_text(&answer.balance);
            format!("{}\n{stored}{payer} has {left} left.", guarantee(answer))
        }
        Content::Exact(_) => {
            "NOT PRIVATE: this answer is for the key holder. Nothing was spent.".into()
        }
        Content::Explanation(explanation) => explanation_text(explanation, payer),
        Content::Model(summary) => model_text(summary),
        Content::TrainingCost { terms, affordable: true } => {
            format!("{}\nNothing was spent.", terms_text(terms))
        }
        Content::TrainingCost { terms, affordable: false } => {
            format!("{}\nNothing was spent. {payer} does not cover it.", terms_text(terms))
        }
        Content::Status(status) => status_text(status),
    };
    text.extend(delivered.receipt.as_ref().map(receipt_text));
    let printed =
        match &delivered.content {
            Content::Answer(answer) if as_csv => session::print(|out| {
                Ok(out.write_all(&answer::csv(&answer.tables, answer.simulated)?)?)
            })
            .map(|()| (answer::notes_text(answer) + &text).lines().for_each(note)),
            Content::Answer(answer) => {
                session.finish(&delivered.to_json(), &(answer::tables_text(answer) + &text))
            }
            Content::Exact(exact) if as_csv => {
                session::print(|out| Ok(out.write_all(&answer::csv(&exact.tables, false)?)?))
                    .map(|()| note(&text))
            }
            Content::Exact(exact) => {
                session.finish(&delivered.to_json(), &(answer::exact_text(&exact.tables) + &text))
            }
            _ => session.finish(&delivered.to_json(), &text),
        };
    let charged = delivered.charged();
    match printed.and(delivered.traced.map_err(Into::into)) {
        Err(Failure::Error(error)) => Err(error.after_charging(charged).into()),
        other => other,
    }
}

pub(crate) fn status_text(status: &JobStatus) -> String {
    let text = match &status.state {
        State::Queued { ahead } => format!("is queued behind {ahead} others"),
        State::Running { step, steps: steps @ 1.. } => {
            format!("is at step {} of {}", grouped(step), grouped(steps))
        }
        State::Running { .. } => "is running".into(),
        State::Done { .. } => "is done; `veildraw submit fetch` gets its result".into(),
        State::Failed { error, charged } => {
            format!(
                "has failed, and was {}: {}",
                if *charged { "charged" } else { "not charged" },
                printable(&error.to_string())
            )
        }
    };
    format!("Job {} {text}.", status.id)
}

fn explanation_text(explanation: &Explanation, payer: &str) -> String {
    let Explanation { forecasts, epsilon, delta, unit, neighbours, affordable, balance, .. } =
        explanation;
    let budget = match (balance, affordable) {
        (None, _) => "The vault has no budget.".into(),
        (Some(balance), true) => format!("{payer} has {} left.", remaining_text(balance)),
        (Some(balance), false) => {
            format!("That cannot be paid. {payer} has {} left.", remaining_text(balance))
        }
    };
    format!(
        "{}The errors are those of 95% intervals, if values spread evenly over their bounds and rows over\n\
         the groups, and each condition keeps half of the rows.\n\
         It would cost ε = {epsilon}, δ = {}, unit: {unit}, neighbours: {neighbours}. Nothing was spent.\n{budget}",
        forecasts.iter().map(|forecast| forecast_text(forecast, *unit)).collect::<String>(),
        rounded(*delta),
    )
}

fn forecast_text(forecast: &Forecast, unit: Unit) -> String {
    let Forecast { question, method, sample_size, samples, sample_epsilon, margins, .. } = forecast;
    let mut rows =
        vec![["", "expected error", "of which noise", "without sampling"].map(String::from).into()];
    rows.extend(margins.iter().map(|margin| {
        let errors = [margin.error, margin.noise, margin.error_without_sampling];
        [margin.name.clone()]
            .into_iter()
            .chain(errors.map(|error| {
                if error.is_nan() { "unknown".into() } else { format!("± {}", rounded(error)) }
            }))
            .collect()
    }));
    let source = if forecast.public {
        "no record, since its answer is public".into()
    } else {
        source(unit, *method, *sample_size, *samples, *sample_epsilon)
    };
    let bounds = bounds_text(&forecast.bounds, &forecast.column_bounds);
    let clipping = match forecast.chooses_clipping {
        true => {
            "It would first choose privately what each person is clipped to. These errors are for the most that\n\
                 a person could add, so the real ones are smaller. Without bounds they are unknown.\n"
        }
        false => "",
    };
    format!(
        "{}\nIt would read {source}.\n{}{bounds}{clipping}\n",
        printable(question),
        table(&rows, 1)
    )
}

fn model_text(summary: &Summary) -> String {
    let score = summary.test().map(|test| format!("{} of the test set.\n", score_text(&test)));
    let warning = if summary.private { "" } else { not_private(&summary.terms) };
    let mut text = format!(
        "{}{}{warning}\nThe model is {}, and its report {}.",
        score.unwrap_or_default(),
        terms_text(&summary.terms),
        summary.model.display(),
        summary.report.display()
    );
    if let Some(balance) = &summary.balance {
        text += &format!("\nThe budget has {} left.", remaining_text(balance));
    }
    text
}

/// Lines that say where a result came from, each after a line break.
fn receipt_text(receipt: &Receipt) -> String {
    let mut text = String::new();
    if let Some(charge) = &receipt.charge {
        let vault = |Debit { name, fingerprint, records, .. }: &Debit| {
            format!("{name} ({fingerprint:.8}, {} {})", grouped(records), records_word(charge.unit))
        };
        let vaults = charge.vaults.iter().map(vault).collect::<Vec<_>>().join(" and ");
        text += &format!("\nJob {} was charged to {vaults}.", receipt.id);
        if charge.vaults.len() > 1 {
            text +=
                "\nThe ε is for each vault, so someone who is in k of them gets k times that ε.";
        }
    }
    if receipt.simulated {
        text += &format!("\n{SIMULATED}");
    }
    text
}
