//! Works out, from a text trace's first rows, how they are divided and where the keys begin.

use anyhow::{Result, bail};
use csv::{ByteRecord, ReaderBuilder};

use super::{TraceFormat, TraceOptions, twitter};

const SAMPLE_ROWS: usize = 200;
const MAX_LEADING_ROWS: usize = 5;
/// No delimiter: text has none of these.
const NONE: u8 = 0;
const KEY_NAMES: [&str; 10] =
    ["key", "keys", "cache_key", "id", "obj_id", "object_id", "object", "lbn", "url", "name"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyColumn {
    /// The key's column, among so many.
    Column(usize, usize),
    Twitter,
}

pub struct TextLayout {
    pub delimiter: u8,
    /// Rows before the data, not counting blank ones.
    pub skip: usize,
    pub keys: KeyColumn,
}

pub fn reader(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).quoting(delimiter != NONE);
    builder
}

pub fn is_blank(row: &ByteRecord) -> bool {
    row.as_slice().iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0x1a)
}

fn rows(sample: &[u8], delimiter: u8) -> Vec<ByteRecord> {
    let rows = reader(delimiter).from_reader(sample).into_byte_records().map_while(Result::ok);
    rows.filter(|row| !is_blank(row)).take(SAMPLE_ROWS).collect()
}

/// The number of cells that most rows have, and how many do.
fn usual_width(rows: &[ByteRecord]) -> (usize, usize) {
    let counted = rows
        .iter()
        .map(|row| (rows.iter().filter(|other| other.len() == row.len()).count(), row.len()));
    counted.max().map_or((1, 0), |(count, width)| (width, count))
}

fn cell(row: &ByteRecord, column: usize) -> &[u8] {
    row.get(column).unwrap_or_default().trim_ascii()
}

fn is_number(cell: &[u8]) -> bool {
    let digits = cell.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(cell);
    str::from_utf8(digits).is_ok_and(|text| text.parse::<f64>().is_ok())
}

fn is_key_name(cell: &[u8]) -> bool {
    KEY_NAMES.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(cell))
}

fn filled_cells(row: &ByteRecord) -> usize {
    row.iter().filter(|cell| !cell.trim_ascii().is_empty()).count()
}

/// Counts the title rows, and the header if one ends them.
fn headings(leading: &[ByteRecord], data: &[ByteRecord], width: usize) -> usize {
    let headings = leading.iter().take_while(|row| is_heading(row, data, width));
    let header = headings.clone().position(|row| row.len() == width && filled_cells(row) > 1);
    header.map_or_else(|| headings.count(), |at| at + 1)
}

/// Whether a row is unlike all the `data` below it in a way that only a title or a header is.
fn is_heading(row: &ByteRecord, data: &[ByteRecord], width: usize) -> bool {
    let stands_out = |column: usize| {
        let all = |test: &dyn Fn(&[u8]) -> bool| {
            data.iter().all(|other| other == row || test(cell(other, column)))
        };
        let own = cell(row, column);
        (!own.is_empty() && !is_number(own) && all(&is_number))
            || (own.contains(&b' ') && all(&|cell| !cell.contains(&b' ')))
            || (own.starts_with(b"#") && all(&|cell| !cell.starts_with(b"#")))
            || (is_key_name(own) && all(&|cell| !is_key_name(cell)))
    };
    let is_title = row.len() < width
        || (filled_cells(row) == 1 && data.iter().all(|row| filled_cells(row) > 1));
    let is_header =
        !row.iter().any(|cell| is_number(cell.trim_ascii())) && (0..width).any(stands_out);
    data.iter().any(|other| other != row)
        && twitter::operation(row).is_none()
        && (is_title || is_header)
}

pub fn detect(sample: &[u8], options: &TraceOptions) -> Result<TextLayout> {
    let candidates =
        [b',', b';', b'\t', b'|'].into_iter().filter(|&delimiter| match options.format {
            TraceFormat::Lines => false,
            // Keys are often built with bars, so those divide only what is said to be a table.
            TraceFormat::Auto => delimiter != b'|' || options.column.is_some(),
            _ => true,
        });
    let tables = candidates.filter_map(|delimiter| {
        let rows = rows(sample, delimiter);
        let (width, agreeing) = usual_width(&rows);
        (width > 1 && agreeing * 2 >= rows.len()).then_some((agreeing, width, delimiter))
    });
    let delimiter = tables.max().map_or(NONE, |(_, _, delimiter)| delimiter);
    let rows = rows(sample, delimiter);
    let (width, _) = usual_width(&rows);
    let leading = MAX_LEADING_ROWS.min(rows.len().div_ceil(2));
    let named = |name: &str, rows: &[ByteRecord]| {
        let in_row = |row: &ByteRecord| {
            (0..row.len()).find(|&column| cell(row, column).eq_ignore_ascii_case(name.as_bytes()))
        };
        rows.iter().enumerate().rev().find_map(|(at, row)| Some((at, in_row(row)?)))
    };
    let mut skip =
        options.skip_rows.unwrap_or_else(|| headings(&rows[..leading], &rows[leading..], width));
    let (headings, data) = rows.split_at(skip.min(rows.len()));
    let Some(first) = data.first() else {
        return Ok(TextLayout { delimiter, skip, keys: KeyColumn::Column(0, width) });
    };
    let (line, shown) = headings.last().or(Some(first)).map(describe).unwrap_or_default();
    let filled: Vec<usize> =
        (0..width).filter(|&column| data.iter().any(|row| !cell(row, column).is_empty())).collect();
    let only_filled = filled.first().copied().filter(|_| filled.len() == 1);
    let column = match options.column.as_deref().map(str::trim) {
        _ if options.format == TraceFormat::Twitter => None,
        Some(column) => match (
            column.parse::<usize>(),
            named(column, &rows[..rows.len().min(leading.max(skip))]),
        ) {
            (Ok(number), _) if (1..=width).contains(&number) => Some(number - 1),
            (Err(_), Some((row, column))) => {
                skip = skip.max(row + 1);
                Some(column)
            }
            _ => bail!(
                "line {line}: there is no column {column:?} in {shown}; give --column a name from the header or a number from 1 to {width}"
            ),
        },
        None if options.format == TraceFormat::Auto && twitter::operation(first).is_some() => None,
        None => match named("key", headings).map(|(_, column)| column).or(only_filled) {
            Some(column) => Some(column),
            None => bail!(
                "line {line}: any of {shown} could be the key; choose with --column NAME or NUMBER, or take whole lines with --format lines"
            ),
        },
    };
    Ok(TextLayout {
        delimiter,
        skip,
        keys: column.map_or(KeyColumn::Twitter, |column| KeyColumn::Column(column, width)),
    })
}

/// A row's line, and its first cells in a form that is safe to print.
pub fn describe(row: &ByteRecord) -> (u64, String) {
    let cells: Vec<String> = row
        .iter()
        .take(12)
        .map(|cell| String::from_utf8_lossy(&cell[..cell.len().min(40)]).into())
        .collect();
    (row.position().map_or(0, csv::Position::line), format!("{cells:?}"))
}
