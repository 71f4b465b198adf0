//! Line and stacked-area charts as SVG.

use std::fmt::Write;

use super::escape;

const WIDTH: f64 = 600.0;
const LEFT: f64 = 68.0;
const RIGHT: f64 = 576.0;
const TOP: f64 = 36.0;
const BOTTOM: f64 = 280.0;
const LEGEND_TOP: f64 = 342.0;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] =
    ["#d55e00", "#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#444444"];
const DASHES: [&str; 3] = ["none", "7 3", "2 3"];

#[derive(Clone, Copy)]
pub struct Axis {
    pub title: &'static str,
    pub logarithmic: bool,
    pub label: fn(f64) -> String,
}

impl Axis {
    pub const fn linear(title: &'static str, label: fn(f64) -> String) -> Self {
        Self { title, logarithmic: false, label }
    }

    pub const fn log(title: &'static str, label: fn(f64) -> String) -> Self {
        Self { title, logarithmic: true, label }
    }

    fn shows(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !self.logarithmic)
    }

    /// Round values from at or below the least of `values` to at or above the greatest.
    fn ticks(&self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        let (low, high) = values
            .fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
        if self.logarithmic {
            let (low, high) = if low > high { (1.0, 10.0) } else { (low, high) };
            let steps: &[f64] = if high / low < 200.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
            let all: Vec<f64> = (-9..18)
                .flat_map(|power| steps.iter().map(move |step| step * 10_f64.powi(power)))
                .collect();
            let first =
                all.iter().rposition(|&tick| tick <= low * 1.001).unwrap_or(0).min(all.len() - 2);
            let last = all.iter().position(|&tick| tick >= high / 1.001).unwrap_or(all.len() - 1);
            return all[first..=last.max(first + 1)].to_vec();
        }
        let (low, high) = (low.min(0.0), high.max(0.0));
        let span = if high > low { high - low } else { 1.0 };
        let unit = 10_f64.powf((span / 6.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().find(|step| step * unit * 6.0 >= span).unwrap_or(10.0)
                * unit;
        let first = (low / step).floor() as i64;
        (first..=((high / step - 1e-9).ceil() as i64).max(first + 1))
            .map(|index| index as f64 * step)
            .collect()
    }

    /// Where `value` lies between the first tick and the last, from 0 to 1.
    fn place(&self, ticks: &[f64], value: f64) -> f64 {
        let scale = |value: f64| if self.logarithmic { value.ln() } else { value };
        (scale(value) - scale(ticks[0])) / (scale(ticks[ticks.len() - 1]) - scale(ticks[0]))
    }
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
    stacked: bool,
}

impl Chart {
    pub fn lines(title: &str, x: Axis, y: Axis, mut series: Vec<Series>) -> Self {
        for series in &mut series {
            series.points.retain(|&(along, up)| x.shows(along) && y.shows(up));
            series.points.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        series.retain(|series| !series.points.is_empty());
        Self { title: title.into(), x, y, series, stacked: false }
    }

    /// Each series, with the same x values as the others, lies on top of the one before.
    pub fn stacked(title: &str, x: Axis, y: Axis, mut series: Vec<Series>) -> Self {
        for index in 1..series.len() {
            let (below, above) = series.split_at_mut(index);
            above[0]
                .points
                .iter_mut()
                .zip(&below[index - 1].points)
                .for_each(|(point, under)| point.1 += under.1);
        }
        Self { stacked: true, ..Self::lines(title, x, y, series) }
    }

    // Writing to a String cannot fail.
    pub fn svg(&self) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (x_ticks, y_ticks) = (
            self.x.ticks(points().map(|point| point.0)),
            self.y.ticks(points().map(|point| point.1)),
        );
        let x = |value: f64| LEFT + self.x.place(&x_ticks, value) * (RIGHT - LEFT);
        let y = |value: f64| BOTTOM - self.y.place(&y_ticks, value) * (BOTTOM - TOP);
        let longest = self.series.iter().map(|series| series.name.len()).max().unwrap_or(0);
        let column_width = 46.0 + 8.0 * longest as f64;
        let columns = (((RIGHT - LEFT) / column_width) as usize).max(1);
        let height = LEGEND_TOP + 18.0 * self.series.len().div_ceil(columns) as f64;
        let (title, middle) = (escape(&self.title), LEFT.midpoint(RIGHT));
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" aria-label=\"{title}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#1c2430\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
             <text x=\"{LEFT}\" y=\"20\" font-size=\"14\" font-weight=\"bold\">{title}</text>\n\
             <text x=\"{middle}\" y=\"{}\" text-anchor=\"middle\">{}</text>\n\
             <text transform=\"translate(13 {}) rotate(-90)\" text-anchor=\"middle\">{}</text>\n",
            BOTTOM + 38.0,
            self.x.title,
            TOP.midpoint(BOTTOM),
            self.y.title
        );
        for &tick in &y_ticks {
            let (at, label) = (y(tick), (self.y.label)(tick));
            let _ = writeln!(
                svg,
                "<path d=\"M{LEFT} {at:.1}H{RIGHT}\" stroke=\"#e2e6ec\"/><text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>",
                LEFT - 6.0,
                at + 4.0
            );
        }
        for &tick in &x_ticks {
            let (at, label) = (x(tick), (self.x.label)(tick));
            let _ = writeln!(
                svg,
                "<path d=\"M{at:.1} {TOP}V{BOTTOM}\" stroke=\"#e2e6ec\"/><text x=\"{at:.1}\" y=\"{}\" text-anchor=\"middle\">{label}</text>",
                BOTTOM + 18.0
            );
        }
        for (index, series) in self.series.iter().enumerate().rev() {
            let (name, colour) = (escape(&series.name), COLOURS[index % COLOURS.len()]);
            let stroke = format!(
                "stroke=\"{colour}\" stroke-dasharray=\"{}\"",
                DASHES[index / COLOURS.len() % DASHES.len()]
            );
            let path: String = series
                .points
                .iter()
                .map(|point| format!("{:.1},{:.1} ", x(point.0), y(point.1)))
                .collect();
            if self.stacked {
                let (first, last) =
                    (x(series.points[0].0), x(series.points[series.points.len() - 1].0));
                let _ = writeln!(
                    svg,
                    "<polygon points=\"{first:.1},{BOTTOM} {path}{last:.1},{BOTTOM}\" fill=\"{colour}\"><title>{name}</title></polygon>"
                );
            } else {
                let _ = writeln!(
                    svg,
                    "<polyline points=\"{path}\" fill=\"none\" {stroke} stroke-width=\"2\"><title>{name}</title></polyline>"
                );
            }
            for &(along, up) in
                series.points.iter().filter(|_| !self.stacked && series.points.len() <= 16)
            {
                let tip = format!("{name}: {} at {}", (self.y.label)(up), (self.x.label)(along));
                let _ = writeln!(
                    svg,
                    "<circle cx=\"{:.1}\" cy=\"{:.1}\" r=\"3.5\" fill=\"{colour}\"><title>{tip}</title></circle>",
                    x(along),
                    y(up)
                );
            }
            let (left, top) = (
                LEFT + (index % columns) as f64 * column_width,
                LEGEND_TOP + (index / columns) as f64 * 18.0,
            );
            let _ = writeln!(
                svg,
                "<path d=\"M{left} {}h22\" {stroke} stroke-width=\"4\"/><text x=\"{}\" y=\"{top}\">{name}</text>",
                top - 4.0,
                left + 28.0
            );
        }
        svg + "</svg>\n"
    }
}
