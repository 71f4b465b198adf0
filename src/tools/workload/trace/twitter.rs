//! A row of Twitter's cache traces: time, key, key size, value size, client, operation and TTL.

use std::time::Duration;

use anyhow::{Context, Result};
use csv::ByteRecord;

use super::{Operation, Record, Status};

const COLUMNS: usize = 7;

/// A spreadsheet may add empty cells at the end.
fn width(row: &ByteRecord) -> usize {
    let empty = row.iter().rev().take_while(|cell| cell.is_empty()).count();
    (row.len() - empty).max(row.len().min(COLUMNS))
}

/// `None` for a row of any other kind.
pub fn operation(row: &ByteRecord) -> Option<Operation> {
    Some(match row[width(row).checked_sub(COLUMNS)? + 5].trim_ascii() {
        b"get" => Operation::GET,
        b"gets" => Operation::GETS,
        b"set" => Operation::Set,
        b"add" => Operation::Add,
        b"replace" => Operation::Replace,
        b"cas" => Operation::Cas,
        b"append" | b"prepend" => Operation::Append,
        b"delete" => Operation::Delete,
        b"incr" | b"decr" => Operation::Modify,
        _ => return None,
    })
}

/// Keys may hold commas, unquoted, so the cells behind the key are counted from the row's end.
pub fn key<'a>(row: &ByteRecord, joined: &'a mut Vec<u8>) -> &'a [u8] {
    joined.clear();
    (1..width(row) - 5)
        .for_each(|column| joined.extend([&row[column], b","].into_iter().flatten()));
    &joined[..joined.len() - 1]
}

/// For a row that has this [`operation`].
pub fn record(row: &ByteRecord, operation: Operation) -> Result<Record> {
    let number = |column: usize, name: &str| {
        let cell = String::from_utf8_lossy(&row[column]);
        // Files that were joined may each have a byte-order mark.
        let number = cell.trim_start_matches('\u{feff}').trim().parse::<f64>().ok();
        number
            .filter(|&number| (0.0..=u32::MAX.into()).contains(&number))
            // In 4.000 the point may be a thousands separator.
            .filter(|number| {
                column == 0 || (number.fract() == 0.0 && !cell.trim().ends_with(".000"))
            })
            .with_context(|| format!("its {name} is not a plain number of bytes or seconds"))
    };
    let end = width(row);
    let value_size = number(end - 4, "value size")? as usize;
    // A read that missed has a value size of 0.
    let status = if value_size == 0 { Status::Missing } else { Status::Done };
    Ok(Record {
        time: Some(Duration::from_secs_f64(number(0, "time")?)),
        key_size: Some(number(end - 5, "key size")? as usize),
        value_size: Some(value_size).filter(|&size| size > 0 || operation.stores()),
        exptime: number(end - 1, "TTL")? as i64,
        status: (!operation.is_write()).then_some(status),
        ..Record::of(operation)
    })
}
