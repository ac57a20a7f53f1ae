//! A report as one page that needs no other file.

use super::report::{Figures, PERCENTILES, Report};

const STYLE: &str = "
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif; }
body { max-width: 860px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; } h2 { font-size: 1.05rem; margin: 2rem 0 0; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
td, th { text-align: right; padding: .3rem .6rem; border-bottom: 1px solid #8884; }
text { fill: currentColor; font-size: 12px; } line { stroke: #8884; }
polyline { fill: none; stroke: currentColor; stroke-width: 2; }
.read { color: #2f7ed8; } .write { color: #d9730d; } .delete { color: #9b59b6; } .wrong { color: #d33; }";
const LEFT: f64 = 60.0;
const WIDTH: f64 = 770.0;
const TOP: f64 = 15.0;
const HEIGHT: f64 = 200.0;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// Ticks and points are fractions of the plot's width and height.
fn chart(
    title: &str,
    across: Vec<(f64, String)>,
    up: Vec<(f64, String)>,
    lines: Vec<(&String, Vec<(f64, f64)>)>,
) -> String {
    let x = |at: f64| LEFT + at * WIDTH;
    let y = |at: f64| TOP + (1.0 - at) * HEIGHT;
    let mut page = format!("<h2>{title}</h2><p>");
    page.extend(lines.iter().map(|(name, _)| format!("<b class='{name}'>— {name}</b> ")));
    page += &format!("</p><svg viewBox='0 0 860 245' role='img' aria-label='{title}'>");
    for (at, label) in up {
        let y = y(at);
        let right = x(1.0);
        page += &format!(
            "<line x1='{LEFT}' x2='{right}' y1='{y}' y2='{y}'/><text x='52' y='{y}' dy='4' text-anchor='end'>{label}</text>"
        );
    }
    page.extend(across.iter().map(|(at, label)| {
        format!("<text x='{}' y='236' text-anchor='middle'>{label}</text>", x(*at))
    }));
    for (name, points) in lines {
        let points: Vec<String> =
            points.iter().map(|point| format!("{:.1},{:.1}", x(point.0), y(point.1))).collect();
        page += &format!("<polyline class='{name}' points='{}'/>", points.join(" "));
    }
    page + "</svg>"
}

fn throughput(report: &Report) -> String {
    // The last second is only part of one.
    let seconds = (report.seconds as usize).max(1);
    let peak =
        report.operations.values().flat_map(|it| &it.by_second).copied().max().unwrap_or(0).max(4)
            as f64;
    let unit = 10f64.powf((peak / 4.0).log10().floor());
    let top = 4.0 * unit * (peak / 4.0 / unit).ceil();
    let line = |figures: &Figures| {
        let count = |second: usize| figures.by_second.get(second).copied().unwrap_or(0) as f64;
        (0..seconds)
            .map(|second| ((second as f64 + 0.5) / seconds as f64, count(second) / top))
            .collect()
    };
    let across = (0..=seconds)
        .step_by(seconds.div_ceil(10))
        .map(|at| (at as f64 / seconds as f64, format!("{at} s")));
    let up = (0..=4).map(|at| f64::from(at) / 4.0).map(|at| (at, format!("{:.0}", at * top)));
    chart(
        "Requests a second",
        across.collect(),
        up.collect(),
        report.operations.iter().map(|(name, it)| (name, line(it))).collect(),
    )
}

fn latency(report: &Report) -> String {
    let power = |figures: &Figures, percentile: f64| figures.at(percentile).max(0.001).log10();
    let low = report.operations.values().map(|it| power(it, 0.0)).fold(0.0, f64::min).floor();
    let high =
        report.operations.values().map(|it| power(it, 100.0)).fold(low + 1.0, f64::max).ceil();
    let places = || {
        PERCENTILES
            .iter()
            .enumerate()
            .map(|(at, &it)| (at as f64 / (PERCENTILES.len() - 1) as f64, it))
    };
    let line = |figures: &Figures| {
        places().map(|(x, it)| (x, (power(figures, it) - low) / (high - low))).collect()
    };
    let up = (low as i32..=high as i32).map(|power| {
        ((f64::from(power) - low) / (high - low), format!("{} ms", 10f64.powi(power)))
    });
    let across = places().map(|(x, percentile)| (x, format!("p{percentile}")));
    chart(
        "Latency by percentile",
        across.collect(),
        up.collect(),
        report.operations.iter().map(|(name, it)| (name, line(it))).collect(),
    )
}

pub fn page(report: &Report) -> String {
    let row = |(at, cells): (usize, &Vec<String>)| {
        let tag = if at == 0 { "th" } else { "td" };
        format!("<tr>{}", cells.iter().map(|cell| format!("<{tag}>{cell}")).collect::<String>())
    };
    let rows: String = report.rows().iter().enumerate().map(row).collect();
    let messages: String =
        report.messages.iter().map(|message| format!("<li>{}", escape(message))).collect();
    let title = escape(&report.title);
    let summary = report.summary();
    let class = if report.wrong > 0 { "wrong" } else { "" };
    format!(
        "<!doctype html><html lang='en'><meta charset='utf-8'><meta name='viewport' content='width=device-width'>\
         <title>{title}</title><style>{STYLE}</style><h1>{title}</h1><p class='{class}'>{summary}</p>\
         <ul>{messages}</ul><table>{rows}</table>{}{}</html>\n",
        throughput(report),
        latency(report),
    )
}
