//! Sets the appliance up in an order that leaves nothing behind on failure, and takes it down.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam_channel::bounded;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use tracing::{info, warn};

use super::backend::{Address, Connector};
use super::backend_watch::BackendWatch;
use super::event_loop::{ConnectionLimit, Context, TICK};
use super::fast_path::FastPath;
use super::host::process;
use super::metrics::{self, Status};
use super::permits::Permits;
use super::preflight::{self, Backend};
use super::relay::{Listeners, Relay, Steering};
use super::tcp::{Directory, Sockets};
use super::threads::Threads;
use super::xdp::Borrowing;
use super::{DEFAULT_METRICS, Options, control};
use crate::cache::Table;
use crate::engine::{ReplyLimiter, Shared};

/// How long a stop waits for the next connection to come to the end of a command, and for them all.
const STOP_PATIENCE: Duration = Duration::from_secs(2);
const MAX_STOP_TIME: Duration = Duration::from_secs(30);

/// Runs until a signal or a fault that cannot be waited out.
pub fn run(options: &Options) -> Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, signalled.clone())?;
    }
    process::limit_free_heap();
    let (findings, plan) = preflight::run(options);
    let mut plan =
        plan.ok_or_else(|| findings.failure().unwrap_or_else(|| anyhow!("run `xdp-cache check`")))?;
    let _claims = preflight::claim(&plan.backend)?;
    let steering = Arc::new(Steering::load()?);
    let connector = connector(&plan.backend, &steering);
    let (probe, settings) = preflight::handshake(&connector)?;
    let Backend { steered, endpoints, mover, .. } = plan.backend;

    let ports = endpoints.iter().map(|endpoint| endpoint.address.port()).collect();
    let limiter = ReplyLimiter::new(ports, options.reply_limit);
    let shared =
        Arc::new(Shared::new(Table::new(plan.geometry, rand::random())?, limiter, options.max_age));
    let workers: usize = plan.devices.iter().map(|device| device.workers.len()).sum();
    let (reports, inbox) = bounded(4 * (workers + plan.relays.len()));
    let context = Arc::new(Context {
        shared,
        connector,
        reports,
        started: Instant::now(),
        unhealthy_links: 0.into(),
        connections: ConnectionLimit::new(plan.max_connections),
    });
    let status =
        Arc::new(Status::new(context.clone(), plan.interface.name.clone(), plan.relays.len()));

    let mut threads = Threads::default();
    let directory = Arc::new(Directory::new(options.allow.clone(), mover.map(Arc::new)));
    if let Some(mover) = directory.mover.clone() {
        let shared = context.shared.clone();
        threads.add("mover".into(), None, move || {
            mover.wait();
            // The connections that it held can write to memcached again.
            let _off_for_good = shared.table.pause();
            Err(anyhow!("the process that moves connections has ended"))
        });
    }
    let (permits, host_watch) = Permits::open()?;
    threads.add("host".into(), None, {
        let directory = directory.clone();
        move || host_watch.run(|| directory.wake_all())
    });
    let (borrow_after, user) = (options.borrow_after, options.user.clone());
    let borrowing = Borrowing { directory: directory.clone(), permits, borrow_after, user };
    let mut fast_path = FastPath::new(
        plan.interface,
        plan.devices,
        endpoints.clone(),
        plan.kernel_policy,
        options,
        (status.clone(), borrowing.into()),
        &mut threads,
    )?;
    let listeners =
        Listeners::open(&endpoints, steered.as_deref().unwrap_or_default(), plan.relays.len())?;
    if let Some(listener) = metrics_listener(options)? {
        let status = status.clone();
        threads.add("metrics".into(), None, move || {
            metrics::serve(listener, status);
            Ok(())
        });
    }
    let steering_link = steering.attach(&listeners[0])?;
    context.shared.observe_backend({
        let steering = steering.clone();
        move |is_down| steering.refuse(is_down)
    });
    for (number, (listeners, &core)) in listeners.into_iter().zip(&plan.relays).enumerate() {
        let sockets = Sockets::new(directory.clone(), None, borrow_after);
        let relay = Relay::new(context.clone(), number, listeners, sockets)?;
        threads.add(format!("relay-{number}"), core, move || Ok(relay.run()?));
    }
    let watch =
        BackendWatch::new(probe, &settings, steered, options, directory.clone(), status.clone())?;
    threads.add("backend".into(), None, move || watch.run());

    fast_path.start(options.queues.is_none().then_some(&mut plan.placement), &mut threads)?;
    plan.user.as_ref().map(|user| process::keep_only(&[], Some(user))).transpose()?;
    let failures = threads.start()?;
    findings.warnings().for_each(|warning| warn!("{warning}"));
    let mode = status.state().health.mode;
    info!(
        interface = status.interface,
        xdp_mode = %status.mode(),
        queues_on_cores = %fast_path.workers(),
        serving = endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
        backend = %context.connector.address(),
        memcached = settings.version,
        policy = %plan.geometry.policy,
        small_entries = plan.geometry.entries(16, 32),
        "{}",
        if mode.is_some() { "attached" } else { "attached the relay alone" }
    );
    let outcome = control::run(&status, &mut fast_path, &inbox, &failures, &signalled);

    // Hits must end before any write can go round the relay.
    let _off_for_good = context.shared.table.pause();
    drop(steering_link);
    // systemd may not be there to be told.
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    fast_path.close();
    let (moved, closed) = hand_over(&directory, &context);
    fast_path.detach();

    info!(moved, closed, "detached; memcached answers by itself");
    outcome
}

/// Waits while the threads answer what clients have already sent, and hand their connections to
/// memcached if they can. Returns how many connections have moved, and how many have not.
fn hand_over(directory: &Directory, context: &Context) -> (u64, u64) {
    let started = Instant::now();
    directory.begin_stop();
    sleep(TICK);
    let Some(mover) = &directory.mover else { return (0, context.connections.open() as u64) };
    // It takes long if there are many connections, and stops for those that will not move.
    let (mut fewest, mut progress_at) = (usize::MAX, started);
    while let open @ 1.. = context.connections.open()
        && progress_at.elapsed() < STOP_PATIENCE
        && started.elapsed() < MAX_STOP_TIME
    {
        if open < fewest {
            (fewest, progress_at) = (open, Instant::now());
        }
        sleep(TICK / 20);
    }
    let report = mover.finish().unwrap_or_default();
    if let Some(cause) = &report.cause {
        warn!(count = report.closed, %cause, "some connections could not move to memcached");
    }
    (report.given, report.closed + context.connections.open() as u64)
}

/// Our own connections to a steered memcached must not be steered back to us.
fn connector(backend: &Backend, steering: &Arc<Steering>) -> Arc<Connector> {
    let exempt = match (&backend.address, &backend.steered) {
        (Address::Tcp(address), Some(_)) => {
            let (ip, steering) = (address.ip(), steering.clone());
            Some(Box::new(move |port, is_own| steering.exempt(ip, port, is_own)) as _)
        }
        _ => None,
    };
    Connector::new(backend.address.clone(), exempt)
}

/// A default address that is taken is no reason not to serve.
fn metrics_listener(options: &Options) -> Result<Option<TcpListener>> {
    match preflight::metrics_listener(options.metrics.unwrap_or(DEFAULT_METRICS)) {
        Err(error) if options.metrics.is_none() => {
            warn!("no metrics are served: {error}");
            Ok(None)
        }
        bound => bound.map(Some),
    }
}
