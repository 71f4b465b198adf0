//! A live view of a running appliance, made from its metrics.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};

use crate::server::metrics::{self, Scrape};
use crate::server::units::{self, Bytes, brief};
use crate::server::{DEFAULT_METRICS, parse_metrics_address};
use crate::tools::report::{TextTable, percent};

#[derive(Args, Clone, Debug)]
pub struct Options {
    /// The appliance's metrics address
    #[arg(long, value_name = "ADDR", default_value_t = DEFAULT_METRICS, value_parser = parse_metrics_address)]
    metrics: SocketAddr,
    /// Time between updates
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = units::duration)]
    interval: Duration,
    /// Show the hottest keys, by sampling reads
    #[arg(long)]
    keys: bool,
    /// Print one update and exit, as when the output is not a terminal
    #[arg(long)]
    once: bool,
}

struct View {
    address: SocketAddr,
    shows_keys: bool,
    last: (Instant, Scrape),
}

/// Returns what is left to print.
pub fn run(options: &Options) -> Result<String> {
    let mut view =
        View { address: options.metrics, shows_keys: options.keys, last: scrape(options.metrics)? };
    let interval = options.interval.max(Duration::from_millis(200));
    if options.once || !io::stdout().is_terminal() {
        std::thread::sleep(interval);
        return view.update();
    }
    terminal::enable_raw_mode()?;
    execute!(
        io::stdout(),
        terminal::EnterAlternateScreen,
        terminal::DisableLineWrap,
        cursor::Hide
    )?;
    let outcome = view.interact(interval);
    execute!(io::stdout(), cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen)?;
    terminal::disable_raw_mode()?;
    outcome.map(|()| String::new())
}

fn scrape(address: SocketAddr) -> Result<(Instant, Scrape)> {
    let scrape = Scrape::fetch(address).with_context(|| {
        format!("no appliance answers at {address}; start it, or give its --metrics address")
    })?;
    Ok((Instant::now(), scrape))
}

impl View {
    fn interact(&mut self, interval: Duration) -> Result<()> {
        loop {
            let text = format!(
                "q quits, k shows or hides the hottest keys\n{}",
                self.update().unwrap_or_else(|error| format!("{error:#}"))
            );
            let mut screen = io::stdout().lock();
            for (row, line) in (0..terminal::size()?.1).zip(text.lines()) {
                queue!(
                    screen,
                    cursor::MoveTo(0, row),
                    crossterm::style::Print(line),
                    Clear(ClearType::UntilNewLine)
                )?;
            }
            queue!(screen, Clear(ClearType::FromCursorDown))?;
            screen.flush()?;
            if event::poll(interval)?
                && let Event::Key(key) = event::read()?
            {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    KeyCode::Char('k') => self.shows_keys = !self.shows_keys,
                    _ => {}
                }
            }
        }
    }

    fn update(&mut self) -> Result<String> {
        let (then, before) = std::mem::replace(&mut self.last, scrape(self.address)?);
        let (now, gauges) = &self.last;
        if gauges.sum("standby", &[]) > 0.0 {
            return Ok(printable(&format!(
                "xdp-cache is {}",
                metrics::get(self.address, "/readyz")?.1
            )));
        }
        let gained = gauges.since(&before);
        let rate = |name: &str, labels: &[(&str, &str)]| {
            brief(gained.sum(name, labels) / (*now - then).as_secs_f64())
        };
        let info = |label: &str| gauges.labels("info", label).into_iter().collect::<String>();
        let gauge = |name: &str| gauges.sum(name, &[]);

        let mut traffic = TextTable::new(&["", "hits/s", "misses/s", "hit ratio", "drops/s"]);
        let mut queues: Vec<&str> = gauges.labels("hits_total", "queue").into_iter().collect();
        queues.sort_by_key(|queue| queue.parse().unwrap_or(u32::MAX));
        for queue in [None].into_iter().chain(queues.into_iter().map(Some)) {
            let labels = Vec::from_iter(queue.map(|queue| ("queue", queue)));
            let name = queue.map_or("all".into(), |queue| {
                if queue == "relay" { queue.into() } else { format!("queue {queue}") }
            });
            let hit_ratio = gained.hit_ratio(&labels).map_or("-".into(), percent);
            traffic.row([
                name,
                rate("hits_total", &labels),
                rate("misses_total", &labels),
                hit_ratio,
                rate("drops_total", &labels),
            ]);
        }
        let mut tcp =
            TextTable::new(&["TCP path", "connections", "new/s", "retransmissions/s", "resets/s"]);
        for path in ["xdp", "relay"] {
            let labels = [("path", path)];
            let rates = ["accepted", "retransmissions", "resets"]
                .map(|what| rate(&format!("tcp_{what}_total"), &labels));
            tcp.row(
                [path.into(), brief(gauges.sum("tcp_connections", &labels))]
                    .into_iter()
                    .chain(rates),
            );
        }
        let mut latency = TextTable::new(&["latency, up to", "p50", "p99", "p99.9"]);
        for kind in ["hit", "miss"] {
            let bound = |quantile: f64| {
                gained
                    .quantile(&format!("{kind}_duration_seconds"), quantile)
                    .map_or("-".into(), |time| format!("{} µs", time.as_micros()))
            };
            latency.row([kind.into()].into_iter().chain([0.5, 0.99, 0.999].map(bound)));
        }
        let mut text = format!(
            "xdp-cache on {} in {} mode, {}: {}\n{} entries in {} of {}; a second: {} writes, {} fills, {} evictions\n\n{traffic}\n\n{tcp}\n\n{latency}\n",
            info("interface"),
            info("xdp_mode"),
            info("policy"),
            metrics::get(self.address, "/readyz")?.1.trim(),
            brief(gauge("entries")),
            Bytes(gauge("entry_bytes") as u64),
            Bytes(gauge("memory_bytes") as u64),
            rate("writes_total", &[]),
            rate("fills_total", &[]),
            rate("evictions_total", &[]),
        );
        if self.shows_keys {
            text += "\nhottest keys, by share of reads\n";
            for line in metrics::get(self.address, "/keys")?.1.lines() {
                let row = line.split_once(' ').and_then(|(share, key)| {
                    Some(format!("{:>7}  {key}", percent(share.parse().ok()?)))
                });
                text += &(row.unwrap_or_else(|| line.into()) + "\n");
            }
        }
        Ok(printable(&text))
    }
}

/// What another program sent must not drive the terminal.
fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\n', "?")
}
