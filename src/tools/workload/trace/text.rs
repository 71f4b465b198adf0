//! Text traces: a key on each line, or a table.

use std::io::{self, Read};

use anyhow::{Result, anyhow, bail, ensure};
use csv::ByteRecord;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::layout::{self, KeyColumn, describe};
use super::{
    Detail, Input, Operation, Record, RecordSink, TraceOptions, peek, twitter, unreadable,
};

const SAMPLE: usize = 64 << 10;
const MAX_LINE: usize = 1 << 20;

pub fn read(
    input: Input<'_>,
    start: &[u8],
    options: &TraceOptions,
    detail: Detail,
    sink: RecordSink<'_>,
) -> Result<Vec<String>> {
    // A byte-order mark overrides this guess.
    let encoding = match start {
        [1..=0x7f, 0, 1..=0xff, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=0x7f, 0, 1..=0xff, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let (mut sample, input) = peek(
        Box::new(Lines { input: decoded.chain(&b"\n"[..]), len: 0, after_return: false }),
        SAMPLE as u64,
    )?;
    if let Some(at) = memchr::memchr(0, &sample) {
        let line = 1 + memchr::memchr_iter(b'\n', &sample[..at]).count();
        bail!(
            "line {line}: a NUL byte shows that it is not text in UTF-8 or UTF-16; save it as that, or name its format with --format"
        );
    }
    if sample.len() == SAMPLE {
        sample.truncate(memchr::memrchr(b'\n', &sample).unwrap_or(SAMPLE));
    }
    let layout = layout::detect(&sample, options)?;
    let mut reader = layout::reader(layout.delimiter).buffer_capacity(SAMPLE).from_reader(input);
    let (mut row, mut headings, mut notes, mut joined) =
        (ByteRecord::new(), Vec::new(), Vec::new(), Vec::new());
    while reader
        .read_byte_record(&mut row)
        .map_err(|error| unreadable(format!("line {}: {error}", reader.position().line())))?
    {
        if layout::is_blank(&row) {
            continue;
        }
        // The reader has just passed the row's newline.
        let line = || reader.position().line() - 1;
        if headings.len() < layout.skip {
            notes.push(format!(
                "line {}: took {} for a heading; --skip-rows overrides that",
                line(),
                describe(&row).1
            ));
            headings.push(row.clone());
            continue;
        }
        // Files that were joined repeat their header.
        if row.len() > 1 && headings.last() == Some(&row) {
            continue;
        }
        let (key, record) = match layout.keys {
            KeyColumn::Column(column, width)
                if row.len() >= width && row.iter().skip(width).all(<[u8]>::is_empty) =>
            {
                (row.get(column).unwrap_or_default(), Record::of(Operation::GET))
            }
            KeyColumn::Column(_, width) => bail!(
                "line {}: {} has {} cells where the rows before have {width}; fix or remove it",
                line(),
                describe(&row).1,
                row.len()
            ),
            KeyColumn::Twitter => {
                let Some(operation) = twitter::operation(&row) else {
                    bail!(
                        "line {}: {} is not time, key, key size, value size, client, operation, TTL; fix or remove it",
                        line(),
                        describe(&row).1
                    );
                };
                let record = match detail {
                    Detail::Keys => Record::of(operation),
                    Detail::All => twitter::record(&row, operation).map_err(|error| {
                        anyhow!(
                            "line {}: {}: {error}; fix or remove the row",
                            line(),
                            describe(&row).1
                        )
                    })?,
                };
                (twitter::key(&row, &mut joined), record)
            }
        };
        let key = key.strip_prefix("\u{feff}".as_bytes()).unwrap_or(key).trim_ascii();
        ensure!(
            !key.is_empty() && !key.contains(&b'\n'),
            "line {}: the key in {} is empty or has an unclosed quote; fix or remove the row",
            line(),
            describe(&row).1
        );
        sink(key, record)?;
    }
    Ok(notes)
}

/// Turns every line ending into `\n`, so that lines are counted rightly, and bounds their length.
struct Lines<R> {
    input: R,
    len: usize,
    after_return: bool,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = self.input.read(buffer)?;
            let mut kept = read;
            if self.after_return || memchr::memchr(b'\r', &buffer[..read]).is_some() {
                kept = 0;
                for at in 0..read {
                    let byte = buffer[at];
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += usize::from(
                        !(std::mem::replace(&mut self.after_return, byte == b'\r')
                            && byte == b'\n'),
                    );
                }
            }
            self.len =
                memchr::memrchr(b'\n', &buffer[..kept]).map_or(self.len + kept, |at| kept - at);
            if self.len > MAX_LINE {
                return Err(io::Error::other("a line is over 1 MiB long"));
            } else if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}
