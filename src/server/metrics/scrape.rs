//! Reads a running appliance's routes, for `top`, the benchmarks and the tests.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PAGE: u64 = 16 << 20;

/// The status and body of a route.
pub fn get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    let mut page = String::new();
    stream.take(MAX_PAGE).read_to_string(&mut page)?;
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    match (response.parse(page.as_bytes()), response.code) {
        (Ok(httparse::Status::Complete(head)), Some(status)) => Ok((status, page[head..].into())),
        _ => Err(io::Error::other("the answer is not HTTP")),
    }
}

/// The samples of a metrics page: name without its prefix, labels, value.
#[derive(Clone, Debug, Default)]
pub struct Scrape(Vec<(String, String, f64)>);

impl Scrape {
    pub fn fetch(address: SocketAddr) -> io::Result<Self> {
        let (_, page) = get(address, "/metrics")?;
        let samples = page.lines().filter_map(|line| {
            let (series, value) = line.strip_prefix("xdp_cache_")?.rsplit_once(' ')?;
            let (name, labels) = series.split_at(series.find('{').unwrap_or(series.len()));
            Some((name.into(), labels.into(), value.parse().ok()?))
        });
        Some(Self(samples.collect()))
            .filter(|scrape| !scrape.0.is_empty())
            .ok_or_else(|| io::Error::other("it is not xdp-cache"))
    }

    fn samples<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a str, f64)> {
        self.0
            .iter()
            .filter(move |(own, _, _)| own == name)
            .map(|(_, labels, value)| (labels.as_str(), *value))
    }

    /// The sum of a metric's samples that have all these labels.
    pub fn sum(&self, name: &str, wanted: &[(&str, &str)]) -> f64 {
        let matching = self.samples(name).filter(|(labels, _)| {
            wanted.iter().all(|&(key, value)| label(labels, key) == Some(value))
        });
        matching.fold(0.0, |sum, (_, value)| sum + value)
    }

    /// The values that a label takes in a metric.
    pub fn labels<'a>(&'a self, name: &'a str, key: &str) -> BTreeSet<&'a str> {
        self.samples(name).filter_map(|(labels, _)| label(labels, key)).collect()
    }

    /// What the counters have gained since `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let before = |name: &str, labels: &str| {
            earlier.samples(name).find(|(own, _)| *own == labels).map_or(0.0, |(_, value)| value)
        };
        Self(
            self.0
                .iter()
                .map(|(name, labels, value)| {
                    (name.clone(), labels.clone(), (value - before(name, labels)).max(0.0))
                })
                .collect(),
        )
    }

    /// `None` without reads.
    pub fn hit_ratio(&self, labels: &[(&str, &str)]) -> Option<f64> {
        let hits = self.sum("hits_total", labels);
        Some(hits / (hits + self.sum("misses_total", labels))).filter(|ratio| ratio.is_finite())
    }

    /// The bound of the bucket that holds a histogram's quantile.
    pub fn quantile(&self, name: &str, quantile: f64) -> Option<Duration> {
        let wanted = self.sum(&format!("{name}_count"), &[]) * quantile;
        let buckets = format!("{name}_bucket");
        let (labels, _) =
            self.samples(&buckets).find(|&(_, count)| count > 0.0 && count >= wanted)?;
        Duration::try_from_secs_f64(label(labels, "le")?.parse().ok()?).ok()
    }
}

fn label<'a>(labels: &'a str, key: &str) -> Option<&'a str> {
    labels
        .split(['{', ',', '}'])
        .find_map(|pair| pair.strip_prefix(key)?.strip_prefix("=\"")?.strip_suffix('"'))
}
