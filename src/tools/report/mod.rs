//! Results for people: tables for the terminal, and self-contained HTML pages with SVG charts.
//! All text is escaped on its way into a page.

mod chart;

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use comfy_table::CellAlignment;
use indicatif::{ProgressBar, ProgressStyle};

pub use chart::{Axis, Chart, Series};

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// Writes a result file.
pub fn save(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, contents)
        .with_context(|| format!("cannot write {}; choose another place", path.display()))
}

/// Fails now, not after a long run, if [`save`] would. What is in the file stays.
pub fn check_writable(path: &Path) -> Result<()> {
    let existed = path.exists();
    std::fs::File::options()
        .append(true)
        .create(true)
        .open(path)
        .with_context(|| format!("cannot write {}; choose another place", path.display()))?;
    Ok(if existed { Ok(()) } else { std::fs::remove_file(path) }?)
}

/// A progress bar on standard error, if that is a terminal.
pub fn progress(total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() {
        "{bar:30} {percent:>3}% {elapsed} {msg}"
    } else {
        "{spinner} {human_pos} {elapsed} {msg}"
    };
    let bar = total
        .map_or_else(ProgressBar::new_spinner, ProgressBar::new)
        .with_finish(indicatif::ProgressFinish::AndClear);
    bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
    bar.enable_steady_tick(Duration::from_millis(250));
    bar
}

/// Rows under a header. The first column names the row; the rest are figures.
pub struct TextTable {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
    /// Rows that stand out in a page.
    highlighted: Vec<usize>,
}

impl TextTable {
    pub fn new(header: &[&str]) -> Self {
        Self {
            header: header.iter().map(|&name| name.into()).collect(),
            rows: Vec::new(),
            highlighted: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub fn highlight_last_row(&mut self) {
        self.highlighted.extend(self.rows.len().checked_sub(1));
    }
}

impl std::fmt::Display for TextTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut table = comfy_table::Table::new();
        table
            .load_style(comfy_table::presets::NOTHING)
            .set_header(&self.header)
            .add_rows(&self.rows);
        table
            .column_iter_mut()
            .skip(1)
            .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        f.write_str(&table.trim_fmt())
    }
}

pub struct HtmlPage {
    title: String,
    body: String,
}

// Writing to a String cannot fail.
impl HtmlPage {
    pub fn new(title: &str, summary: &str) -> Self {
        Self {
            title: escape(title),
            body: format!("<h1>{}</h1>\n<p>{}</p>\n", escape(title), escape(summary)),
        }
    }

    pub fn section(&mut self, heading: &str, explanation: &str) {
        let _ = writeln!(self.body, "<h2>{}</h2>\n<p>{}</p>", escape(heading), escape(explanation));
    }

    pub fn table(&mut self, table: &TextTable) {
        let row = |tag: &str, cells: &[String], is_highlighted: bool| {
            format!(
                "<tr{}>{}</tr>\n",
                if is_highlighted { " class=\"highlight\"" } else { "" },
                cells
                    .iter()
                    .map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)))
                    .collect::<String>()
            )
        };
        let rows: String = table
            .rows
            .iter()
            .enumerate()
            .map(|(at, cells)| row("td", cells, table.highlighted.contains(&at)))
            .collect();
        let _ = writeln!(
            self.body,
            "<div class=\"scroll\"><table>\n{}{rows}</table></div>",
            row("th", &table.header, false)
        );
    }

    pub fn charts(&mut self, charts: impl IntoIterator<Item = Chart>) {
        let _ = writeln!(
            self.body,
            "<div class=\"charts\">\n{}</div>",
            charts.into_iter().map(|chart| chart.svg()).collect::<String>()
        );
    }

    pub fn html(&self) -> String {
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
             <link rel=\"icon\" href=\"data:,\">\n<title>{}</title>\n<style>\n{}</style>\n<main>\n{}</main>\n</html>\n",
            self.title,
            include_str!("page.css"),
            self.body
        )
    }
}
