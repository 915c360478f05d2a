//! Writes a study's files, and its summary for a terminal.

use std::path::Path;
use std::{fmt, fs};

use strew_node::{Error, Result, printable};

use super::findings::{Claim, Estimate, Figure, Findings};
use super::plot::plot;
use crate::html::{document, escape, table};

impl Findings {
    /// Writes `report.html`, `report.json`, `results.csv`, and each figure as SVG.
    pub fn write(&self, out: &Path) -> Result<()> {
        let plots = self.figures.iter().map(plot).collect::<Result<Vec<_>>>()?;
        let json = serde_json::to_string_pretty(self).map_err(Error::other)?;
        let whole = [
            ("report.html", self.page(&plots)),
            ("report.json", json),
            ("results.csv", self.csv()),
        ];
        let apart = (1..).map(|number: u32| format!("figure-{number}.svg")).zip(plots);
        let mut files = whole.into_iter().map(|(name, text)| (name.to_owned(), text)).chain(apart);
        let written = fs::create_dir_all(out)
            .and_then(|()| files.try_for_each(|(name, text)| fs::write(out.join(name), text)));
        written.map_err(|error| {
            Error::other(error)
                .context(format!("cannot write to {}", printable(&out.to_string_lossy())))
        })
    }

    fn csv(&self) -> String {
        let rows = self.figures.iter().flat_map(|Figure { measure, points }| {
            points.iter().map(move |point| {
                let Estimate { mean, margin } = point.value;
                format!(
                    "\"{}\",\"{}\",\"{}\",\"{}\",{},{mean},{margin}\n",
                    measure.name, measure.unit, point.series, measure.across, point.x
                )
            })
        });
        std::iter::once("measure,unit,series,across,x,mean,margin95\n".to_owned())
            .chain(rows)
            .collect()
    }

    fn page(&self, plots: &[String]) -> String {
        let claims = self
            .claims
            .iter()
            .map(|claim| vec![claim.what.clone(), claim.paper.into(), claim.to_string()]);
        let figures: String = self
            .figures
            .iter()
            .zip(plots)
            .map(|(figure, plot)| {
                let rows =
                    figure.series().into_iter().flat_map(|(_, points)| points).map(|point| {
                        let x = if figure.measure.across.is_empty() {
                            String::new()
                        } else {
                            point.x.to_string()
                        };
                        vec![point.series.clone(), x, point.value.to_string()]
                    });
                let numbers = table(&["", figure.measure.across, figure.measure.unit], rows);
                format!("{plot}<details><summary>The numbers</summary>{numbers}</details>")
            })
            .collect();
        let parameters =
            self.parameters.as_object().into_iter().flatten().map(|(name, value)| {
                vec![format!("--{}", name.replace('_', "-")), value.to_string()]
            });
        let body = format!(
            "<p>{}</p><p>Seed {}. Means of {} runs, with 95% confidence intervals.</p>{}{figures}<h2>Parameters</h2>{}",
            escape(self.method),
            self.seed,
            self.runs,
            table(&["", "Published", "Here"], claims),
            table(&["Option", "Value"], parameters)
        );
        document(self.title, &body)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}; means of {} runs, with 95% confidence intervals", self.title, self.runs)?;
        for Figure { measure, points } in
            self.figures.iter().filter(|figure| figure.measure.across.is_empty())
        {
            writeln!(f, "{} ({})", measure.name, measure.unit)?;
            points
                .iter()
                .try_for_each(|point| writeln!(f, "  {:<34}{}", point.series, point.value))?;
        }
        for claim in &self.claims {
            let published = if claim.paper.is_empty() {
                String::new()
            } else {
                format!(" (published: {})", claim.paper)
            };
            writeln!(f, "{}: {claim}{published}", claim.what)?;
        }
        Ok(())
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:+.1}% ± {:.1}", self.percent.mean, self.percent.margin)
    }
}

/// To three significant digits.
impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = if self.mean == 0.0 {
            0
        } else {
            (2.0 - self.mean.abs().log10().floor()).clamp(0.0, 9.0) as usize
        };
        write!(f, "{:.decimals$} ± {:.decimals$}", self.mean, self.margin)
    }
}
