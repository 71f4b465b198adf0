//! Streams the requests of a trace file. A file that is damaged or ambiguous is an error, never a
//! different trace.

mod capture;
mod layout;
mod oracle;
mod record;
#[cfg(test)]
mod tests;
mod text;
mod twitter;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, ValueEnum};

pub use record::{Operation, Record, Status, Wants};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum TraceFormat {
    /// Told from the file's name and contents
    #[default]
    Auto,
    /// A key on each line
    Lines,
    /// Comma, semicolon or tab separated, with the key in --column
    Csv,
    /// Twitter's cache-trace CSV
    Twitter,
    /// libCacheSim's oracleGeneral records
    #[value(alias = "oracleGeneral", alias = "oracle")]
    OracleGeneral,
    /// A pcap or pcapng capture of memcached traffic
    Pcap,
}

#[derive(Args, Clone, Debug, Default)]
pub struct TraceOptions {
    /// Replay this file, plain, gzip or zstd; - is standard input
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// The trace's format
    #[arg(long, value_enum, default_value_t)]
    pub format: TraceFormat,
    /// The CSV column that holds the key: its name, or its number from 1
    #[arg(long)]
    pub column: Option<String>,
    /// Rows of title and header before the data, where they cannot be told from it
    #[arg(long, value_name = "N")]
    pub skip_rows: Option<usize>,
    /// memcached's port in a capture
    #[arg(long, value_name = "PORT", default_value_t = 11211)]
    pub capture_port: u16,
}

/// Takes each key, and whether it is written.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8], bool);

/// Takes each key with all that the trace tells of it. An error ends the reading.
pub type RecordSink<'a> = &'a mut dyn FnMut(&[u8], Record) -> Result<()>;

/// What is not wanted is not read, and so cannot be an error.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    Keys,
    All,
}

type Input<'a> = Box<dyn Read + Send + 'a>;

impl TraceOptions {
    pub fn name(&self) -> String {
        match self.trace.as_deref() {
            Some(path) if path.as_os_str() != "-" => path.display().to_string(),
            _ => "standard input".into(),
        }
    }

    /// Reads the whole trace. Returns notes on rows that were taken for titles.
    pub fn read(&self, sink: Sink<'_>) -> Result<Vec<String>> {
        self.read_from(self.open()?, sink).with_context(|| self.name())
    }

    /// The same, with times, sizes, TTLs and memcached's answers.
    pub fn read_records(&self, sink: RecordSink<'_>) -> Result<Vec<String>> {
        self.parse(self.open()?, Detail::All, sink).with_context(|| self.name())
    }

    fn open(&self) -> Result<Input<'static>> {
        Ok(match self.trace.as_deref().filter(|path| path.as_os_str() != "-") {
            Some(path) => Box::new(
                File::open(path)
                    .with_context(|| format!("cannot open {}; check --trace", self.name()))?,
            ),
            None => Box::new(io::stdin()),
        })
    }

    pub fn read_from(&self, input: Input<'_>, sink: Sink<'_>) -> Result<Vec<String>> {
        self.parse(input, Detail::Keys, &mut |key, record| {
            if record.operation != Operation::Flush {
                sink(key, record.operation.is_write());
            }
            Ok(())
        })
    }

    fn parse(&self, input: Input<'_>, detail: Detail, sink: RecordSink<'_>) -> Result<Vec<String>> {
        let (magic, input) = peek(input, 4)?;
        let input: Input<'_> = match magic[..] {
            [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                let mut decoder = zstd::Decoder::new(input)?;
                decoder.window_log_max(31)?;
                Box::new(decoder)
            }
            _ => input,
        };
        let (start, input) = peek(input, 240)?;
        let mut requests = 0_u64;
        let counted: RecordSink<'_> = &mut |key, record| {
            requests += u64::from(record.operation != Operation::Flush);
            sink(key, record)
        };
        let mut notes = Vec::new();
        match self.format {
            TraceFormat::Pcap => capture::read(input, self.capture_port, detail, counted)?,
            TraceFormat::Auto if capture::is_capture(&start) => {
                capture::read(input, self.capture_port, detail, counted)?
            }
            TraceFormat::OracleGeneral => oracle::read(input, counted)?,
            TraceFormat::Auto
                if self.name().contains("oracleGeneral") || oracle::is_likely(&start) =>
            {
                oracle::read(input, counted)?
            }
            _ => notes = text::read(input, &start, self, detail, counted)?,
        }
        ensure!(
            requests > 0,
            "there are no requests in it; check the file, --format and, for a capture, --capture-port"
        );
        Ok(notes)
    }
}

/// The first bytes of `input`, and all of it.
fn peek(mut input: Input<'_>, len: u64) -> Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(len).read_to_end(&mut start).map_err(unreadable)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

fn unreadable(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("it is cut off, damaged or not a file ({error}); get a whole copy")
}
