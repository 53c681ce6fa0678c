//! Draws a report's ratios as bars, in SVG.

use super::report::{Report, Unit};

const WIDTH: f64 = 720.0;
const LINE: f64 = 20.0;
/// Where the bars start, and how long the longest is.
const BARS: (f64, f64) = (260.0, 400.0);

const STYLE: &str = "text{font:13px sans-serif;fill:#1f2328}.title{font-weight:bold}\
    .page{fill:#fff}.better{fill:#2a7f62}.worse{fill:#c2562c}line{stroke:#1f2328;stroke-dasharray:3}\
    @media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}line{stroke:#e6edf3}}";

pub(super) fn draw(report: &Report<'_>) -> String {
    let peers: Vec<_> = report.peers().map(|(_, peer)| peer.to_string()).collect();
    let against = if peers.len() > 1 { "the best of " } else { "" };
    let mut shapes =
        vec![title(LINE, &format!("Standfast as a multiple of {against}{}", peers.join(" and ")))];
    let mut y = LINE;
    for (unit, heading) in [
        (Unit::Rate, "Commands per CPU second: more is better"),
        (Unit::Bytes, "Memory: less is better"),
        (Unit::Milliseconds, "Time: less is better"),
    ] {
        let rows = report.rows().iter().filter(|row| row.unit == unit);
        let bars: Vec<_> = rows.filter_map(|row| Some((&row.name, report.ratio(row)?))).collect();
        let Some(longest) = bars.iter().map(|&(_, ratio)| ratio).reduce(f64::max) else { continue };
        let (scale, top) = (BARS.1 / longest.max(1.0), y + LINE * 2.0);
        shapes.push(title(top - LINE / 4.0, heading));
        y = top;
        for (name, ratio) in bars {
            let is_better = if unit == Unit::Rate { ratio >= 1.0 } else { ratio <= 1.0 };
            let (class, length) = (if is_better { "better" } else { "worse" }, ratio * scale);
            shapes.push(format!(
                r#"<rect class="{class}" x="{}" y="{}" width="{length:.1}" height="14"/>"#,
                BARS.0,
                y + 4.0
            ));
            y += LINE;
            shapes.push(text(r#"text-anchor="end""#, BARS.0 - 8.0, y - 4.0, name));
            let end = BARS.0 + length.max(scale) + 6.0;
            shapes.push(text(r#"class="ratio""#, end, y - 4.0, &format!("{ratio:.2}")));
        }
        let even = BARS.0 + scale;
        shapes
            .push(format!(r#"<line x1="{even:.1}" y1="{top}" x2="{even:.1}" y2="{}"/>"#, y + 4.0));
    }
    let height = y + LINE;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\">\n\
         <style>{STYLE}</style>\n<rect class=\"page\" width=\"100%\" height=\"100%\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

fn title(y: f64, content: &str) -> String {
    text(r#"class="title""#, 10.0, y, content)
}

fn text(attributes: &str, x: f64, y: f64, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!(r#"<text {attributes} x="{x:.1}" y="{y}">{content}</text>"#)
}
