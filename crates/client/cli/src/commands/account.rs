//! `account` and `calibrate`, which differ only in whether the noise or the ε is given.

use std::path::{Path, PathBuf};

use plotters::prelude::*;
use veildraw::accounting::Accountant;
use veildraw::{Method, Neighbours};
use veildraw_app::account::{self, Accounted, Row, Setting};
use veildraw_app::files::write_new;
use veildraw_app::html::{self, BLUE, GREEN, ORANGE};
use veildraw_app::text::{grouped, rounded, table};
use veildraw_app::values::{Cap, count};
use veildraw_dp::closed;

use crate::arguments::{method, neighbours, one_of};
use crate::failure::{Failure, Result};
use crate::session::Session;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw account --records 60000 --size 600 --noise 6 --epochs 100 --delta 1e-5"
)]
pub(crate) struct Account {
    /// The noise multiplier: the deviation of the noise over the clipping norm
    #[arg(long, value_name = "S", allow_hyphen_values = true)]
    noise: f64,
    #[command(flatten)]
    setting: SettingArguments,
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  veildraw calibrate --method poisson --records 60000 --size 600 --epochs 100 --epsilon 1 --delta 1e-5"
)]
pub(crate) struct Calibrate {
    /// The ε to meet
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    epsilon: f64,
    #[command(flatten)]
    setting: SettingArguments,
}

#[derive(clap::Args)]
struct SettingArguments {
    /// How samples are drawn [default: compare all three]
    #[arg(long, value_parser = method())]
    method: Option<Method>,
    /// The number of records
    #[arg(long, value_name = "N", value_parser = count, allow_hyphen_values = true)]
    records: u64,
    /// The (expected) size of a sample
    #[arg(long, value_name = "M", value_parser = count, allow_hyphen_values = true)]
    size: u64,
    /// The number of noisy steps
    #[arg(long, value_name = "T", value_parser = count, allow_hyphen_values = true, required_unless_present = "epochs")]
    steps: Option<u64>,
    /// In place of --steps: epochs of records / size steps each
    #[arg(long, value_name = "N", value_parser = count, allow_hyphen_values = true, conflicts_with = "steps")]
    epochs: Option<u64>,
    /// The δ at which ε holds
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    delta: f64,
    /// Which datasets ε makes hard to tell apart; zero-out gives the figures that Opacus prints
    #[arg(long, default_value = "replace", value_parser = neighbours())]
    neighbours: Neighbours,
    /// Cut Poisson samples at B rows; `auto` finds the least B that adds under 0.5% to ε
    #[arg(long, value_name = "B|auto", allow_hyphen_values = true)]
    cap: Option<Cap>,
    /// Tight, Rényi, or the paper's methods (for comparison only)
    #[arg(long, default_value = "pld", value_parser = one_of([Accountant::Pld, Accountant::Rdp, Accountant::Classic]))]
    accountant: Accountant,
    /// Plot ε over the epochs in this new HTML or SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

pub(crate) fn account(Account { noise, setting }: Account, session: &Session) -> Result<()> {
    setting.print(&account::account(&setting.request(), noise, &session.context)?, session)
}

pub(crate) fn calibrate(
    Calibrate { epsilon, setting }: Calibrate,
    session: &Session,
) -> Result<()> {
    setting.print(&account::calibrate(&setting.request(), epsilon, &session.context)?, session)
}

impl SettingArguments {
    fn request(&self) -> Setting {
        Setting {
            method: self.method,
            records: self.records,
            size: self.size,
            steps: self.steps,
            epochs: self.epochs,
            delta: self.delta,
            neighbours: Some(self.neighbours),
            cap: self.cap.clone(),
            accountant: Some(self.accountant),
        }
    }

    fn print(&self, accounted: &Accounted, session: &Session) -> Result<()> {
        if let Some(path) = &self.plot {
            self.plot(&accounted.0, path)?;
        }
        session.finish(&accounted.to_json(), &self.text(&accounted.0))
    }

    fn text(&self, rows: &[Row]) -> String {
        let mut cells =
            vec![["method", "neighbours", "noise", "ε for each record"].map(String::from).into()];
        cells.extend(rows.iter().map(|row| {
            vec![
                name(row),
                row.relation(),
                row.noise.to_string(),
                row.guarantee.epsilon.to_string(),
            ]
        }));
        let steps = grouped(rows[0].steps);
        let delta = rounded(self.delta);
        let mut text = format!("{}\nFor {steps} steps, at δ = {delta}.", table(&cells, 2));
        let accountant = self.accountant.closed();
        for Row { method, guarantee, .. } in rows {
            let (is_loose, is_charged) = match accountant {
                closed::Accountant::Pld => (!guarantee.tight, true),
                closed::Accountant::Rdp => (false, true),
                closed::Accountant::Classic => (false, false),
            };
            if is_loose {
                text += &format!(
                    "\nFor {method}, rounding or the size of the grid hides the exact ε. This is a valid bound, by {}.",
                    guarantee.accountant
                );
            }
            if is_charged && guarantee.neighbours != self.neighbours {
                text +=
                    "\nSWO is always charged as replace: a record that enters pushes another out.";
            }
        }
        match accountant {
            closed::Accountant::Pld | closed::Accountant::Rdp => {}
            closed::Accountant::Classic => {
                text += "\nThese are the paper's methods, for comparison only. They take the sensitivity to be C,\n\
                         which understates ε under replace, and so for SWO.";
            }
        }
        text
    }

    fn plot(&self, rows: &[Row], path: &Path) -> Result<()> {
        const POINTS: u64 = 40;
        let steps = rows[0].steps;
        let per_epoch = rows[0].draw.per_epoch() as f64;
        let curve = |row: &Row| -> Result<Vec<(f64, f64)>> {
            let point = |at: u64| {
                // Whole epochs keep a shuffle's staircase from showing as ripples.
                let unit =
                    if steps >= 10 * row.draw.per_epoch() { row.draw.per_epoch() } else { 1 };
                let steps = (steps * at).div_ceil(POINTS).next_multiple_of(unit).min(steps);
                let epsilon = self.request().epsilon_after(row, steps)?;
                Ok::<_, Failure>((steps as f64 / per_epoch, epsilon))
            };
            [Ok((0.0, 0.0))].into_iter().chain((1..=POINTS).map(point)).collect()
        };
        let curves = rows.iter().map(curve).collect::<Result<Vec<_>>>()?;
        let top = rows.iter().map(|row| row.guarantee.epsilon).fold(1e-9, f64::max);
        let ranges = (0.0..steps as f64 / per_epoch, 0.0..top * 1.05);
        let label = format!("ε at δ = {}", rounded(self.delta));
        let svg = html::plot((900, 460), ranges, ["epochs", &label], |chart| {
            for ((row, curve), colour) in rows.iter().zip(curves).zip([BLUE, ORANGE, GREEN]) {
                let style = colour.stroke_width(2);
                let series = chart.draw_series(LineSeries::new(curve, style))?;
                let label = format!("{} ({}), noise {}", name(row), row.relation(), row.noise);
                series
                    .label(label)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
            }
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::UpperLeft).label_font(("sans-serif", 18)).draw()
        })?;
        let file =
            if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
                svg
            } else {
                let text = html::escape(&self.text(rows));
                html::page(
                    "Veildraw: ε over the epochs",
                    &format!("<h1>ε over the epochs</h1>{svg}<pre>{text}</pre>"),
                )
            };
        write_new(path, |out| Ok(out.write_all(file.as_bytes())?))
    }
}

fn name(row: &Row) -> String {
    match row.draw.cap() {
        Some(cap) => format!("{}, cap {cap}", row.method),
        None => row.method.to_string(),
    }
}
