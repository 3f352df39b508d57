//! The README's chart: one stream's rate, for ipxtap and each *peer*, a stack that it is compared
//! with.

use std::fmt::Write;

use crate::row::Row;

const LABEL_WIDTH: f64 = 150.0;
const MAX_BAR_WIDTH: f64 = 400.0;
const ROW_HEIGHT: usize = 28;

/// Returns the chart as SVG. It omits Linux with offloads, whose frames are 40 times as long and
/// whose bar would dwarf the others.
pub fn draw(rows: &[&Row]) -> Option<String> {
    // Each peer was measured beside separate runs of ipxtap. To put all the bars on one scale,
    // compute a peer's bar from ipxtap's rate in the first row and that peer's ratio.
    let ours = rows.first()?.ours.median;
    let peers = rows
        .iter()
        .filter_map(|row| Some((row.peer_name?, ours / row.ratio.as_ref()?.median)));
    let mut bars: Vec<_> = peers
        .filter(|(name, _)| !name.contains("offloads"))
        .collect();
    bars.push(("ipxtap", ours));
    bars.sort_by(|one, other| other.1.total_cmp(&one.1));

    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="620" height="{}" font-family="sans-serif" font-size="14" fill="#24292f">
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="22" font-weight="bold">One TCP stream at MTU 1500, without offloads (Gbit/s)</text>
"##,
        ROW_HEIGHT * bars.len() + 44
    );
    for (place, &(name, rate)) in bars.iter().enumerate() {
        let (top, width) = (36 + ROW_HEIGHT * place, MAX_BAR_WIDTH * rate / bars[0].1);
        let (text_y, colour) = (
            top + 15,
            if name == "ipxtap" {
                "#0969da"
            } else {
                "#afb8c1"
            },
        );
        writeln!(
            svg,
            r#"<text x="{}" y="{text_y}" text-anchor="end">{name}</text>"#,
            LABEL_WIDTH - 8.0
        )
        .ok()?;
        writeln!(
            svg,
            r#"<rect x="{LABEL_WIDTH}" y="{top}" width="{width:.0}" height="20" fill="{colour}"/>"#
        )
        .ok()?;
        writeln!(
            svg,
            r#"<text x="{:.0}" y="{text_y}">{:.1}</text>"#,
            LABEL_WIDTH + width + 8.0,
            rate / 1000.0
        )
        .ok()?;
    }
    Some(svg + "</svg>\n")
}
