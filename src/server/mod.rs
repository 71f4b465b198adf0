//! The appliance as a whole: set-up in an order that leaves nothing behind on failure, the
//! threads, and the control loop.
//!
//! ```text
//! queue-N   one for each queue, pinned: AF_XDP frames to the engine and back
//! relay-N   one for each core in use: TCP, and the UDP that the redirector passed
//! backend   asks memcached how it is set up and who else is connected to it
//! metrics   the HTTP routes
//! main      adds up reports, follows the interface and the firewall, and stops the rest
//! ```

mod access;
pub mod backend;
mod backend_watch;
pub mod event_loop;
pub mod host;
mod host_watch;
pub mod metrics;
mod options;
mod plan;
pub mod relay;
mod threads;
pub mod units;
pub mod xdp;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use crossbeam_channel::{Receiver, bounded, select};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::{info, warn};

pub use access::{AccessPolicy, MIN_MTU};
pub use options::{DEFAULT_METRICS, Options, parse_metrics_address};
pub use plan::{backend_address, endpoints, geometry, handshake, workers};

use crate::cache::Table;
use crate::engine::{ReplyLimiter, Shared};
use crate::server::backend::{Address, Connector};
use crate::server::event_loop::{Context, Report, TICK};
use crate::server::relay::{Listeners, Relay, Steering};
use crate::server::xdp::{Redirector, Worker};
use backend_watch::BackendWatch;
use host::{interface, process};
use host_watch::HostWatch;
use metrics::Status;
use plan::Plan;
use threads::Threads;

const HOST_CHECK_INTERVAL: Duration = Duration::from_millis(250);

const TRIM_INTERVAL: Duration = Duration::from_secs(5);

/// Runs until a signal or a fault that cannot be waited out.
pub fn run(options: &Options) -> Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }
    let mut plan = Plan::new(options)?;
    let (address, steering) =
        (backend_address(options.backend.as_ref(), options.port)?, Arc::new(Steering::load()?));
    let local_ip = match address {
        Address::Tcp(address) if interface::is_local(address.ip())? => Some(address.ip()),
        _ => None,
    };
    let exempter = steering.clone();
    let connector = Connector::new(
        address,
        local_ip.map(|ip| Box::new(move |port, is_own| exempter.exempt(ip, port, is_own)) as _),
    );
    let (mut probe, settings) = handshake(&connector)?;
    let own_endpoints = if local_ip.is_some() { probe.sockets()?.endpoints } else { Vec::new() };
    let endpoints = endpoints(&own_endpoints, options)?;

    let mut redirector = Redirector::attach(&plan.interface, options.xdp_mode)?;
    // Some drivers change their number of queues when a program is attached.
    plan.choose_queues(options)?;
    let _claims = plan::claim(&endpoints, &connector)?;
    let limiter = ReplyLimiter::new(
        endpoints.iter().map(|endpoint| endpoint.address.port()).collect(),
        options.reply_limit,
    );
    let shared =
        Arc::new(Shared::new(Table::new(plan.geometry, rand::random())?, limiter, options.max_age));
    let (reports, inbox) = bounded(4 * (plan.workers.len() + plan.relays.len()));
    let context = Arc::new(Context {
        shared,
        connector,
        reports,
        started: Instant::now(),
        unhealthy_links: 0.into(),
    });

    let mut threads = Threads::default();
    for &(queue, core) in &plan.workers {
        let mut socket = redirector.open(queue)?;
        if options.busy_poll {
            socket.enable_busy_poll().context(
                "cannot switch busy polling on, which takes Linux 5.11; leave --busy-poll out",
            )?;
        }
        let worker = Worker::new(context.clone(), queue, socket)?;
        threads.add(format!("queue-{queue}"), Some(core), move || Ok(worker.run()?));
    }
    let taken: Vec<u16> =
        own_endpoints.iter().filter(|own| !own.udp).map(|own| own.address.port()).collect();
    let listeners = Listeners::open(&endpoints, &taken, plan.relays.len())?;
    let http = metrics_listener(options)?;
    let status =
        Arc::new(Status::new(context.clone(), plan.interface.name.clone(), redirector.mode()));
    let mut host = HostWatch::new(
        redirector,
        plan.interface.clone(),
        endpoints.clone(),
        options,
        status.clone(),
    )?;
    let steering_link = steering.attach(&listeners[0])?;
    for (number, (listeners, &core)) in listeners.into_iter().zip(&plan.relays).enumerate() {
        let relay = Relay::new(
            context.clone(),
            number,
            listeners,
            steering.clone(),
            plan.max_connections.div_ceil(plan.relays.len()),
        )?;
        threads.add(format!("relay-{number}"), core, move || Ok(relay.run()?));
    }
    let watch = BackendWatch::new(
        probe,
        &settings,
        local_ip.map(|_| own_endpoints),
        options,
        steering.clone(),
        status.clone(),
    )?;
    threads.add("backend".into(), None, move || watch.run());
    if let Some(listener) = http {
        let status = status.clone();
        threads.add("metrics".into(), None, move || {
            metrics::serve(listener, status);
            Ok(())
        });
    }
    plan.user.as_ref().map(process::become_user).transpose()?;

    let failures = threads.start()?;
    info!(
        interface = plan.interface.name,
        xdp_mode = %status.mode,
        queues_on_cores = ?plan.workers,
        serving = endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
        backend = %context.connector.address(),
        memcached = settings.version,
        policy = %plan.geometry.policy,
        small_entries = plan.geometry.entries(16, 32),
        "attached"
    );
    let outcome = control(&status, &mut host, &inbox, &failures, &signalled);

    // Hits must end before any write can go round the relay.
    let _off_for_good = context.shared.table.pause();
    drop((host, steering_link));
    // systemd may not be there to be told.
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    // What clients have already sent is answered in this time.
    thread::sleep(TICK);

    info!("detached; memcached answers by itself");
    outcome
}

fn control(
    status: &Status,
    host: &mut HostWatch,
    inbox: &Receiver<Report>,
    failures: &Receiver<anyhow::Error>,
    signalled: &AtomicBool,
) -> Result<()> {
    let (mut checked_at, mut announced): (Option<Instant>, Option<String>) = (None, None);
    let trims = crossbeam_channel::tick(TRIM_INTERVAL);
    while !signalled.load(Relaxed) {
        if checked_at.is_none_or(|at| at.elapsed() >= HOST_CHECK_INTERVAL) {
            host.check()?;
            checked_at = Some(Instant::now());
            // Ready means serving: a start must not time out because old connections linger.
            let now = status.not_ready().unwrap_or_else(|| "caching".into());
            if announced.replace(now.clone()).as_ref() != Some(&now) {
                let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status(&now)]);
            }
        }
        select! {
            recv(inbox) -> report => status.absorb(report?),
            // A removed interface fails its workers too, and is the better explanation.
            recv(failures) -> failure => return host.check().and(Err(failure?)),
            recv(trims) -> _ => process::trim_heap(),
            default(TICK) => {}
        }
    }
    Ok(())
}

/// A default address that is taken is no reason not to serve.
fn metrics_listener(options: &Options) -> Result<Option<TcpListener>> {
    let address = options.metrics.unwrap_or(DEFAULT_METRICS);
    match TcpListener::bind(address) {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if options.metrics.is_none() => {
            warn!(%address, %error, "no metrics are served; give --metrics another address");
            Ok(None)
        }
        Err(error) => Err(anyhow!(
            "cannot serve metrics on {address} ({error}); give --metrics another address"
        )),
    }
}

#[cfg(feature = "internals")]
pub mod internals {
    pub use super::DEFAULT_METRICS;
    pub use super::host::interface::Interface;
    pub use super::metrics::{Scrape, get as http_get};
    pub use super::xdp::{BATCH, Frame, Responder};
}
