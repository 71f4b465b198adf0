//! Verified mixed load through one fault after another.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use nix::sys::signal::Signal;

use super::pool::{Pool, Requests};
use crate::server::units::{self, Bytes};
use crate::tools::lab::{self, Appliance, Lab, Process, SERVER};
use crate::tools::load::{self, Generator, Keyspace, Transport, ValueSize};
use crate::tools::report::percent;

/// Its clients take the relay, and the others the workers.
const LOOPBACK: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), SERVER.port());
const KEYS: u32 = 2000;
const MEMCACHED: &str = "-t 2 -m 256";
/// Connections are borrowed as often as can be, so that the faults meet them in mid-move.
const APPLIANCE: &str = "--memory 8M --take-over --borrow-after 0";
const OPERATIONS: &str = "get:0.9,set:0.05,gat:0.02,touch:0.01,add:0.02";
/// Some of the last go to the log of large values.
const SIZES: [ValueSize; 5] = [
    ValueSize(32, 32),
    ValueSize(900, 1100),
    ValueSize(16, 300),
    ValueSize(1500, 2500),
    ValueSize(16, 4400),
];
const HEALTHY_HIT_RATIO: f64 = 0.7;
const RECOVERY_LIMIT: Duration = Duration::from_secs(20);
const FAULT_TIME: Duration = Duration::from_secs(4);
const POOL_CONNECTIONS: usize = 8;
const POOL_PAUSE: Duration = Duration::from_millis(10);
/// Room for the session pools, which keep their high-water mark.
const MEMORY_SLACK: u64 = 8 << 20;

#[derive(Args, Clone, Debug)]
pub struct Options {
    /// Keep going for this long; every fault is tried at least once
    #[arg(long, value_name = "TIME", default_value = "20m", value_parser = units::duration)]
    duration: Duration,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    MemcachedKilled,
    MemcachedStopped,
    LinkFlap,
    PacketLoss,
    StalledClients,
    ApplianceStopped,
    ApplianceKilled,
}

const FAULTS: [Fault; 7] = [
    Fault::MemcachedKilled,
    Fault::MemcachedStopped,
    Fault::LinkFlap,
    Fault::PacketLoss,
    Fault::StalledClients,
    Fault::ApplianceStopped,
    Fault::ApplianceKilled,
];
/// The faults at the end of that list, which replace the appliance's process.
const RESTARTS: usize = 2;
/// Most cycles leave the appliance running, or a leak could not show.
const CYCLES_PER_APPLIANCE: usize = 12;

struct Servers<'a> {
    lab: &'a Lab,
    binary: PathBuf,
    memcached: Process,
    appliance: Appliance<'a>,
}

/// Fails at the first stale or wrong reply, leak, or failure to recover. Returns the summary.
pub fn run(options: &Options) -> Result<String> {
    lab::require_tools(&[("nft", "nftables")])?;
    let (lab, binary, keyspace) =
        (&Lab::new(2)?, std::env::current_exe()?, &Keyspace::new(KEYS, 16));
    // Or a connection whose reset was lost would stay open for the usual two hours.
    for setting in ["time", "intvl"] {
        lab.server
            .enter(|| std::fs::write(format!("/proc/sys/net/ipv4/tcp_keepalive_{setting}"), "1"))?;
    }
    let memcached = lab.memcached(MEMCACHED, None)?;
    lab.client.enter(|| load::preload(SERVER, keyspace, SIZES[0]))?;
    let findings =
        lab.server.command(&binary, None).args(["check", "--max-connections", "100"]).output()?;
    let moves_connections = String::from_utf8_lossy(&findings.stdout).contains("ok    handover");
    if !moves_connections {
        eprintln!("Connections cannot outlast a stop or a kill here; `xdp-cache check` says why.");
    }
    let mut servers = Servers {
        lab,
        memcached,
        appliance: Appliance::start(&lab.server, &binary, APPLIANCE, None)?,
        binary,
    };
    let (started, mut checked, mut faults) = (Instant::now(), 0, 0);
    let (mut baseline, mut most_growth, mut slowest) = (None, 0, Duration::ZERO);
    let mut outlasted = 0;
    let schedule = (0..).flat_map(|cycle: usize| {
        &FAULTS
            [..FAULTS.len() - RESTARTS * usize::from(!cycle.is_multiple_of(CYCLES_PER_APPLIANCE))]
    });
    for &fault in schedule {
        if faults >= FAULTS.len() && started.elapsed() >= options.duration {
            break;
        }
        let size = SIZES[crate::tools::workload::mix(faults as u64) as usize % SIZES.len()];
        let pool = if moves_connections { servers.pool_to_outlast(fault)? } else { None };
        let mut inject = || under_load(lab, keyspace, size, FAULT_TIME, || servers.inject(fault));
        if let Some(mut pool) = pool {
            let (replies, tally) = pool.during(inject)?;
            ensure!(
                tally.errors == 0,
                "{} long-lived connections failed at {fault:?}",
                tally.errors
            );
            (checked, outlasted) = (checked + replies + tally.answered, outlasted + 1);
        } else {
            checked += inject()?;
        }
        let (cleared, mut hit_ratio, at_first) = (Instant::now(), 0.0, servers.appliance.scrape()?);
        while hit_ratio < HEALTHY_HIT_RATIO {
            ensure!(
                cleared.elapsed() < RECOVERY_LIMIT,
                "the hit ratio stayed at {} after {fault:?}:\n{}",
                percent(hit_ratio),
                servers.appliance.process.log()
            );
            let before = servers.appliance.scrape()?;
            checked += under_load(lab, keyspace, size, Duration::from_millis(500), || Ok(()))?;
            hit_ratio = servers.appliance.scrape()?.since(&before).hit_ratio(&[]).unwrap_or(0.0);
        }
        let gained = servers.appliance.settled_scrape()?.since(&at_first);
        ensure!(
            gained.sum("tcp_borrows_total", &[]) > 0.0
                && gained.sum("hits_total", &[("queue", "relay")]) > 0.0,
            "after {fault:?} the workers borrowed no connection, or the relay served none"
        );
        slowest = slowest.max(cleared.elapsed());
        let (memory, descriptors) =
            servers.idle_usage(baseline.map_or(u64::MAX, |(memory, _)| memory + MEMORY_SLACK))?;
        let (first_memory, first_descriptors) = *baseline.get_or_insert((memory, descriptors));
        (faults, most_growth) = (faults + 1, most_growth.max(memory.saturating_sub(first_memory)));
        let values = format!("{}-{}", size.0, size.1);
        eprintln!(
            "{:>5}s {:<17} values {values:<10} hits {}, {} resident, {descriptors} descriptors",
            started.elapsed().as_secs(),
            format!("{fault:?}"),
            percent(hit_ratio),
            Bytes(memory)
        );

        // A scrape's own connection may still be open.
        ensure!(
            descriptors <= first_descriptors + 2,
            "descriptors grew from {first_descriptors} to {descriptors}"
        );
    }
    Ok(format!(
        "{faults} faults survived in {} s; {checked} replies checked, 0 stale, 0 wrong; long-lived connections outlasted {outlasted} stops and kills; slowest recovery {:.1} s; memory grew by {} at most\n",
        started.elapsed().as_secs(),
        slowest.as_secs_f64(),
        Bytes(most_growth)
    ))
}

/// Runs reads and writes on both transports and both TCP paths beside `meanwhile`, and returns the replies checked.
fn under_load(
    lab: &Lab,
    keyspace: &Keyspace,
    value_size: ValueSize,
    duration: Duration,
    meanwhile: impl FnOnce() -> Result<()>,
) -> Result<u64> {
    let drive = |transport: Transport, is_local: bool, multi_get: u16, rate: u64| -> Result<u64> {
        let (from, to) = if is_local { (&lab.server, LOOPBACK) } else { (&lab.client, SERVER) };
        let base = load::Options {
            keys: KEYS.into(),
            operations: Some(OPERATIONS.parse().map_err(anyhow::Error::msg)?),
            absent: 0.05,
            flows: 16,
            unhurried: true,
            warm_up: Duration::ZERO,
            ..load::Options::against(to)
        };
        let options = load::Options {
            transport,
            multi_get,
            value_size,
            duration,
            rate: Some(rate),
            seed: rand::random(),
            ..base
        };
        let outcome = from.enter(|| Generator::open(&options, keyspace)?.run(&mut || {}))?;
        ensure!(
            outcome.stale + outcome.wrong == 0,
            "{} stale and {} wrong replies over {transport:?}",
            outcome.stale,
            outcome.wrong
        );
        Ok(outcome.answered)
    };
    thread::scope(|scope| {
        let loads = [
            (Transport::Udp, false, 1, 10_000),
            (Transport::Tcp, false, 4, 3000),
            (Transport::Tcp, true, 4, 1000),
        ]
        .map(|(transport, is_local, width, rate)| {
            scope.spawn(move || drive(transport, is_local, width, rate))
        });
        meanwhile()?;
        loads
            .into_iter()
            .map(|load| load.join().map_err(|_| anyhow!("the generator failed"))?)
            .sum()
    })
}

impl Servers<'_> {
    /// Opens the connections that must see no error through a fault, if there are any such.
    fn pool_to_outlast(&self, fault: Fault) -> Result<Option<Pool>> {
        let (lab, mut pool) = (self.lab, Pool::new(POOL_PAUSE));
        match fault {
            Fault::ApplianceStopped => {
                for (from, to) in [(&lab.client, SERVER), (&lab.server, LOOPBACK)] {
                    pool.connect(from, to, POOL_CONNECTIONS, Requests::ReadsAndIncrements)?;
                }
            }
            Fault::ApplianceKilled => {
                pool.connect(&lab.client, SERVER, POOL_CONNECTIONS, Requests::Reads)?;
                // No other client is connected between faults, so the metric counts just these.
                pool.during(|| {
                    lab::wait_until("the long-lived connections to be borrowed", || {
                        let borrowed =
                            self.appliance.scrape()?.sum("tcp_connections", &[("path", "xdp")]);
                        Ok(borrowed == POOL_CONNECTIONS as f64)
                    })
                })?;
            }
            _ => return Ok(None),
        }
        Ok(Some(pool))
    }

    /// Injects a fault, then clears it.
    fn inject(&mut self, fault: Fault) -> Result<()> {
        let (lab, second) = (self.lab, Duration::from_secs(1));
        sleep(second / 2);
        match fault {
            Fault::MemcachedKilled => {
                self.memcached.signal(Signal::SIGKILL)?;
                sleep(second);
                self.memcached = lab.memcached(MEMCACHED, None)?;
            }
            Fault::MemcachedStopped => {
                self.memcached.signal(Signal::SIGSTOP)?;
                sleep(second * 11 / 4);
                self.memcached.signal(Signal::SIGCONT)?;
            }
            Fault::ApplianceStopped => {
                self.appliance.process.stop()?;
                sleep(second / 2);
                self.appliance = Appliance::start(&lab.server, &self.binary, APPLIANCE, None)?;
            }
            Fault::ApplianceKilled => {
                self.appliance.process.signal(Signal::SIGKILL)?;
                sleep(second);
                self.appliance = Appliance::start(&lab.server, &self.binary, APPLIANCE, None)?;
            }
            Fault::LinkFlap => {
                lab.server.run(&format!("ip link set {} down", lab.interface))?;
                sleep(second);
                lab.server.run(&format!("ip link set {} up", lab.interface))?;
                lab.server.run("ip route replace default via 192.0.2.1")?;
            }
            Fault::PacketLoss => {
                let chain = |hook: &str| {
                    format!(
                        "chain {hook} {{ type filter hook {hook} priority 0 ; numgen random mod 10 == 0 drop ; }} ;"
                    )
                };
                lab.client.run(&format!(
                    "nft table inet loss {{ {} {} }}",
                    chain("input"),
                    chain("output")
                ))?;
                sleep(2 * second);
                lab.client.run("nft delete table inet loss")?;
            }
            Fault::StalledClients => {
                let never_read = "get xc:0000000000000 xc:0000000000001\r\n".repeat(1000);
                let stall = |request: &str| {
                    lab.client.enter(|| {
                        TcpStream::connect(SERVER).and_then(|mut stream| {
                            stream.write_all(request.as_bytes()).map(|()| stream)
                        })
                    })
                };
                let requests =
                    ["set xc:0000000000000 0 0 1000\r\nhalf a value", "get xc:00", &never_read];
                let _stalled =
                    requests.repeat(5).into_iter().map(stall).collect::<Result<Vec<_>, _>>()?;
                sleep(2 * second);
            }
        }
        Ok(())
    }

    /// The appliance's memory and descriptors, once it holds nothing for anyone.
    fn idle_usage(&self, memory_limit: u64) -> Result<(u64, usize)> {
        for name in ["holds", "frames_sending", "sessions", "buffered_bytes"] {
            lab::wait_until(&format!("{name} to fall to 0"), || {
                Ok(self.appliance.scrape()?.sum(name, &[]) == 0.0)
            })?;
        }
        lab::wait_until("a burst's memory to be given back", || {
            Ok(self.appliance.process.resident_bytes()? < memory_limit)
        })?;
        Ok((self.appliance.process.resident_bytes()?, self.appliance.process.descriptors()?))
    }
}
