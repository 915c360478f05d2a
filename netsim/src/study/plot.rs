//! Draws a figure: lines or bars, with whiskers for the confidence intervals.

use plotters::prelude::*;
use strew_node::{Error, Result};

use super::findings::{Figure, Point};

const SIZE: (u32, u32) = (900, 340);
const LEGEND_AT: u32 = 640;
/// Okabe and Ito's, which stay apart for colour-blind readers.
const COLOURS: [(u8, u8, u8); 8] = [
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (0, 0, 0),
    (150, 150, 150),
];

pub fn plot(figure: &Figure) -> Result<String> {
    let mut svg = String::new();
    draw(figure, &mut svg).map_err(Error::other)?;
    Ok(svg)
}

fn draw(figure: &Figure, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
    let (series, is_bars) = (figure.series(), figure.measure.across.is_empty());
    let (least, most) =
        extent(figure.points.iter().map(|point| point.value.mean).filter(|&mean| mean > 0.0));
    let is_log = !is_bars && most > 30.0 * least;
    let height = |value: f64| if is_log { value.max(least / 2.0).log10() } else { value.max(0.0) };
    let (_, highest) =
        extent(figure.points.iter().map(|point| point.value.mean + point.value.margin));
    let top = height(highest.min(2.0 * most).max(1e-9) * if is_log { 1.5 } else { 1.08 });
    let (first, last) = if is_bars {
        (-0.5, series.len() as f64 - 0.5)
    } else {
        extent(figure.points.iter().map(|point| point.x))
    };
    let pad = ((last - first) / 30.0).max(0.01);

    let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let (left, legend) =
        area.titled(&figure.measure.name, ("sans-serif", 20))?.split_horizontally(LEGEND_AT);
    let mut chart = ChartBuilder::on(&left)
        .margin(8)
        .x_label_area_size(42)
        .y_label_area_size(76)
        .build_cartesian_2d(first - pad..last + pad, height(0.0)..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .x_labels(if is_bars { 0 } else { 10 })
        .y_labels(6)
        .x_desc(figure.measure.across)
        .y_desc(figure.measure.unit)
        .x_label_formatter(&|&x| label(x))
        .y_label_formatter(&|&y| label(if is_log { 10_f64.powf(y) } else { y }))
        .label_style(("sans-serif", 15))
        .draw()?;
    for (at, (name, points)) in series.iter().enumerate() {
        let (red, green, blue) = COLOURS[at % COLOURS.len()];
        let colour = RGBColor(red, green, blue);
        let x = |point: &Point| if is_bars { at as f64 } else { point.x };
        let centres = points.iter().map(|point| (x(point), height(point.value.mean)));
        if is_bars {
            chart.draw_series(
                centres.map(|(x, y)| {
                    Rectangle::new([(x - 0.35, 0.0), (x + 0.35, y)], colour.filled())
                }),
            )?;
        } else {
            chart.draw_series(
                LineSeries::new(centres, colour.filled().stroke_width(2)).point_size(2),
            )?;
        }
        let whisker = |point: &&Point| {
            let ends = [-1.0, 1.0].map(|side| {
                (x(point), height(point.value.mean + side * point.value.margin).min(top))
            });
            PathElement::new(ends, if is_bars { BLACK } else { colour })
        };
        chart.draw_series(points.iter().map(whisker))?;
        let row = 14 + 22 * at as i32;
        legend.draw(&Rectangle::new([(4, row), (16, row + 12)], colour.filled()))?;
        legend.draw(&Text::new(*name, (24, row), ("sans-serif", 16)))?;
    }
    Ok(area.present()?)
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values
        .map(|value| (value, value))
        .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
        .unwrap_or((1.0, 1.0))
}

/// To three significant digits.
fn label(value: f64) -> String {
    format!("{value:.2e}").parse().unwrap_or(value).to_string()
}
