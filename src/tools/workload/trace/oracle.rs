//! oracleGeneral: little-endian records of time (4 bytes), id (8), size (4) and next access (8).

use std::io::{BufRead, BufReader, Read};
use std::time::Duration;

use anyhow::Result;

use super::{Input, Operation, Record, RecordSink, unreadable};

const RECORD: usize = 24;

/// A next access is -1, the greatest number, or far below 2^40, which no text looks like.
pub fn is_likely(start: &[u8]) -> bool {
    let records = start.as_chunks::<RECORD>().0;
    !records.is_empty()
        && records
            .iter()
            .all(|record| matches!(record[21..], [0, 0, 0] | [0xff, 0xff, 0xff | 0x7f]))
}

pub fn read(input: Input<'_>, sink: RecordSink<'_>) -> Result<()> {
    let mut input = BufReader::with_capacity(RECORD << 12, input);
    let (mut record, mut number) = ([0; RECORD], 1_u64);
    while !input.fill_buf().map_err(unreadable)?.is_empty() {
        input
            .read_exact(&mut record)
            .map_err(|error| unreadable(format!("record {number}: {error}")))?;
        let [t0, t1, t2, t3, id @ .., s0, s1, s2, s3, _, _, _, _, _, _, _, _] = record;
        let read = Record {
            time: Some(Duration::from_secs(u32::from_le_bytes([t0, t1, t2, t3]).into())),
            value_size: Some(u32::from_le_bytes([s0, s1, s2, s3]) as usize),
            ..Record::of(Operation::GET)
        };
        // In digits, so that it is the same key as in a text form of the trace.
        sink(itoa::Buffer::new().format(u64::from_le_bytes(id)).as_bytes(), read)?;
        number += 1;
    }
    Ok(())
}
