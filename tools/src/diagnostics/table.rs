//! Prints results as a table with aligned columns, or as JSON.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

/// Prints rows in columns under `headings`. A heading that starts with `>` aligns to the right.
pub fn print<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let first = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> = std::iter::once(first).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let mut out = BufWriter::new(io::stdout().lock());
    for row in rows {
        let cell =
            |((text, width), heading): ((&String, usize), &str)| match heading.starts_with('>') {
                true => format!("{text:>width$}"),
                false => format!("{text:<width$}"),
            };
        let cells: Vec<_> = row.iter().zip(widths).zip(headings).map(cell).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    out.flush()
}

pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    writeln!(io::stdout(), "{}", serde_json::to_string_pretty(value)?)
}

/// Formats an optional cell, with a dash for `None`.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}
