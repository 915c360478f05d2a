//! Forecasts a part's reads in the next window.
//!
//! The grey-Markov forecast is Li et al.'s: GM(1,1), corrected by a Markov chain over its relative
//! residuals. On real traffic a moving average often does better, so whichever has erred less is used.

use std::collections::VecDeque;

pub(crate) const REMEMBERED: usize = 8;
/// The states of the chain: equal bands between the least and the greatest residual.
const STATES: usize = 3;
const SMOOTHING: f64 = 0.5;

/// The reads of recent windows, and how well each forecast has done on them.
#[derive(Debug, Clone, Default)]
pub struct History {
    reads: VecDeque<f64>,
    average: f64,
    average_error: f64,
    grey_error: f64,
}

impl History {
    /// Closes a window.
    pub fn record(&mut self, reads: f64) {
        let blend = |old: f64, new: f64| old + SMOOTHING * (new - old);
        self.grey_error = blend(self.grey_error, (self.grey() - reads).abs());
        self.average_error = blend(self.average_error, (self.average - reads).abs());
        self.average = if self.reads.is_empty() { reads } else { blend(self.average, reads) };
        if self.reads.len() == REMEMBERED {
            self.reads.pop_front();
        }
        self.reads.push_back(reads);
    }

    pub fn forecast(&self) -> f64 {
        if self.grey_error < self.average_error { self.grey() } else { self.average }
    }

    /// The past, present and forecast windows, blended.
    pub fn heat(&self) -> f64 {
        let mut recent = self.reads.iter().rev().copied();
        let present = recent.next().unwrap_or(0.0);
        0.2 * recent.next().unwrap_or(present) + 0.4 * present + 0.4 * self.forecast()
    }

    /// The reads in all the windows that are remembered.
    pub fn total(&self) -> f64 {
        self.reads.iter().sum()
    }

    /// The same, but for a burst: the busiest window counts for no more than the next, or one read.
    pub(crate) fn steady_total(&self) -> f64 {
        let (mut most, mut next) = (0.0_f64, 1.0_f64);
        for &reads in &self.reads {
            next = next.max(reads.min(most));
            most = most.max(reads);
        }
        self.total() - (most - next).max(0.0)
    }

    /// Whether nothing has been read for as long as is remembered.
    pub fn is_cold(&self) -> bool {
        self.reads.len() == REMEMBERED && self.reads.iter().all(|&reads| reads == 0.0)
    }

    fn grey(&self) -> f64 {
        grey_markov(&self.reads.iter().copied().collect::<Vec<_>>())
    }
}

/// The next value of a series of counts. With fewer than four, or none that fits, it is the last.
fn grey_markov(series: &[f64]) -> f64 {
    let last = series.last().copied().unwrap_or(0.0);
    // The model needs positive values, so everything is shifted up by one.
    let shifted: Vec<f64> = series.iter().map(|value| value + 1.0).collect();
    let Some(fitted) = fit_grey(&shifted) else { return last };
    let residuals: Vec<f64> = (1..shifted.len()).map(|at| shifted[at] / fitted(at) - 1.0).collect();
    let next = fitted(shifted.len()) * (1.0 + likely_residual(&residuals)) - 1.0;
    // An exponential fitted to a burst can promise anything.
    let most = 4.0 * series.iter().copied().fold(0.0, f64::max);
    if next.is_finite() { next.clamp(0.0, most) } else { last }
}

/// GM(1,1): least squares for x(k) + a·z(k) = b, where z is the running sum's midpoint.
fn fit_grey(series: &[f64]) -> Option<impl Fn(usize) -> f64> {
    let (&first, rest) = series.split_first().filter(|_| series.len() >= 4)?;
    let midpoints = rest
        .iter()
        .scan(first, |sum, &value| Some(std::mem::replace(sum, *sum + value) + value / 2.0));
    let pairs: Vec<(f64, f64)> = midpoints.zip(rest.iter().copied()).collect();
    let mean = |term: fn(f64, f64) -> f64| {
        pairs.iter().map(|&(z, x)| term(z, x)).sum::<f64>() / pairs.len() as f64
    };
    let (mean_z, mean_x) = (mean(|z, _| z), mean(|_, x| x));
    let a = -(mean(|z, x| z * x) - mean_z * mean_x) / (mean(|z, _| z * z) - mean_z * mean_z);
    let b = mean_x + a * mean_z;
    let fitted = move |at: usize| {
        if a.abs() < 1e-9 { b } else { (first - b / a) * (1.0 - a.exp()) * (-a * at as f64).exp() }
    };
    (fitted(1) > 0.0).then_some(fitted)
}

/// The expected next residual: each state's midpoint, weighted by how often it followed the present state.
fn likely_residual(residuals: &[f64]) -> f64 {
    let least = residuals.iter().copied().fold(f64::INFINITY, f64::min);
    let band = (residuals.iter().copied().fold(least, f64::max) - least) / STATES as f64;
    let state = |residual: f64| (((residual - least) / band) as usize).min(STATES - 1);
    let present = residuals.last().map(|&residual| state(residual));
    let followers: Vec<usize> = residuals
        .windows(2)
        .filter(|pair| Some(state(pair[0])) == present)
        .map(|pair| state(pair[1]))
        .collect();
    followers.iter().map(|&state| least + band * (state as f64 + 0.5)).sum::<f64>()
        / followers.len().max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(series: &[f64]) -> History {
        let mut history = History::default();
        series.iter().for_each(|&reads| history.record(reads));
        history
    }

    #[test]
    fn grey_follows_growth_and_the_chain_follows_a_swing() {
        assert!((grey_markov(&[100.0, 120.0, 144.0, 172.8, 207.4]) - 248.8).abs() < 3.0);
        assert!((grey_markov(&[7.0; 6]) - 7.0).abs() < 1e-6);
        assert!(grey_markov(&[10.0, 30.0, 10.0, 30.0, 10.0, 30.0, 10.0]) > 22.0);
        assert_eq!(
            [grey_markov(&[]), grey_markov(&[0.0; 8]), grey_markov(&[3.0])],
            [0.0, 0.0, 3.0]
        );
    }

    #[test]
    fn the_forecast_that_has_erred_less_is_used() {
        let growth: Vec<f64> = (0..10).map(|window| 10.0 * 1.3_f64.powi(window)).collect();
        assert!(after(&growth).forecast() > growth[9]);
        let burst = after(&[0.0, 0.0, 0.0, 0.0, 40.0, 0.0]);
        assert_eq!(burst.forecast(), burst.average);
    }
}
