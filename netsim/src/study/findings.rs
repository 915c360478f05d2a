//! What the runs of a study saw, pooled into means with confidence intervals.

use serde::Serialize;

use super::case::Metric;

/// What one run saw.
#[derive(Default)]
pub struct Notes {
    points: Vec<(Measure, String, f64, f64)>,
    claims: Vec<(String, &'static str, f64)>,
}

/// What a figure shows, and against what. With nothing `across`, each series has one value.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Measure {
    pub name: String,
    pub unit: &'static str,
    pub across: &'static str,
}

/// A study's results. As JSON, this is `report.json`.
#[derive(Debug, Serialize)]
pub struct Findings {
    pub study: &'static str,
    pub title: &'static str,
    pub method: &'static str,
    pub seed: u64,
    pub runs: usize,
    pub parameters: serde_json::Value,
    pub claims: Vec<Claim>,
    pub figures: Vec<Figure>,
}

/// A change in percent, beside what the paper reports.
#[derive(Debug, Serialize)]
pub struct Claim {
    pub what: String,
    pub paper: &'static str,
    pub percent: Estimate,
}

#[derive(Debug, Serialize)]
pub struct Figure {
    #[serde(flatten)]
    pub measure: Measure,
    pub points: Vec<Point>,
}

#[derive(Debug, Serialize)]
pub struct Point {
    pub series: String,
    pub x: f64,
    #[serde(flatten)]
    pub value: Estimate,
}

/// A mean, and half the width of its 95% confidence interval.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Estimate {
    pub mean: f64,
    pub margin: f64,
}

impl Measure {
    pub fn new(name: impl Into<String>, unit: &'static str, across: &'static str) -> Self {
        Self { name: name.into(), unit, across }
    }
}

impl Notes {
    pub fn point(&mut self, measure: &Measure, series: impl ToString, x: f64, value: f64) {
        if value.is_finite() {
            self.points.push((measure.clone(), series.to_string(), x, value));
        }
    }

    /// A figure with one value for each series.
    pub fn bar(&mut self, name: &str, unit: &'static str, series: impl ToString, value: f64) {
        self.point(&Measure::new(name, unit, ""), series, 0.0, value);
    }

    pub fn metric(&mut self, metric: Metric, series: impl ToString, value: f64) {
        let (name, unit) = metric.label();
        self.bar(name, unit, series, value);
    }

    /// By how much `ours` differs from `baseline`.
    pub fn claim(
        &mut self,
        what: impl Into<String>,
        paper: &'static str,
        ours: f64,
        baseline: f64,
    ) {
        let percent = 100.0 * (ours / baseline - 1.0);
        if percent.is_finite() {
            self.claims.push((what.into(), paper, percent));
        }
    }
}

impl Figure {
    /// Its series, in the order that they were noted.
    pub fn series(&self) -> Vec<(&str, Vec<&Point>)> {
        grouped(self.points.iter().map(|point| (point.series.as_str(), point)))
    }
}

impl Estimate {
    /// By Student's t.
    pub fn of(values: &[f64]) -> Self {
        const FEW: [f64; 4] = [12.706, 4.303, 3.182, 2.776];
        let (count, mean) = (values.len() as f64, super::world::mean(values.iter().copied()));
        let freedom = (count - 1.0).max(1.0);
        // Past the table, Fisher's expansion is within half a percent.
        let t = FEW
            .get(freedom as usize - 1)
            .copied()
            .unwrap_or(1.96 + 2.372 / freedom + 2.823 / freedom.powi(2) + 2.556 / freedom.powi(3));
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom;
        Self { mean, margin: t * (variance / count).sqrt() }
    }
}

pub fn pool(runs: &[Notes]) -> (Vec<Claim>, Vec<Figure>) {
    let claims = runs
        .iter()
        .flat_map(|run| &run.claims)
        .map(|(what, paper, percent)| ((what, *paper), *percent));
    let claim = |((what, paper), values): ((&String, _), Vec<f64>)| Claim {
        what: what.clone(),
        paper,
        percent: Estimate::of(&values),
    };
    let points = runs
        .iter()
        .flat_map(|run| &run.points)
        .map(|(measure, series, x, value)| (measure, ((series, *x), *value)));
    let point = |((series, x), values): ((&String, f64), Vec<f64>)| Point {
        series: series.clone(),
        x,
        value: Estimate::of(&values),
    };
    let figures = grouped(points).into_iter().map(|(measure, points)| Figure {
        measure: measure.clone(),
        points: grouped(points).into_iter().map(point).collect(),
    });
    (grouped(claims).into_iter().map(claim).collect(), figures.collect())
}

fn grouped<K: PartialEq, V>(pairs: impl IntoIterator<Item = (K, V)>) -> Vec<(K, Vec<V>)> {
    let mut groups = Vec::<(K, Vec<V>)>::new();
    for (key, value) in pairs {
        match groups.iter_mut().find(|(known, _)| *known == key) {
            Some((_, values)) => values.push(value),
            None => groups.push((key, vec![value])),
        }
    }
    groups
}
