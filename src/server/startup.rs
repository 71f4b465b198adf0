//! Sets the appliance up in an order that leaves nothing behind on failure, and takes it down.

use std::net::TcpListener;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use crossbeam_channel::bounded;
use sd_notify::NotifyState;
use tracing::{info, warn};

use super::backend::{Address, Connector};
use super::backend_watch::BackendWatch;
use super::bpf::Diverter;
use super::control::Control;
use super::event_loop::{ConnectionLimit, Context, TICK};
use super::fast_path::FastPath;
use super::host::process;
use super::manager::{self, Manager, Message};
use super::metrics::{self, Status};
use super::permits::Permits;
use super::preflight::{self, Backend, InterfacePlan};
use super::relay::{Listeners, Relay, Steering};
use super::tcp::{Directory, Sockets};
use super::threads::{PREFAULT_THREAD, Threads};
use super::units::Bytes;
use super::watchdog::Watchdog;
use super::xdp::Borrowing;
use super::{DEFAULT_METRICS, Options};
use crate::cache::Table;
use crate::engine::{ReplyLimiter, Shared};

/// How long a stop waits for the next connection to come to the end of a command, and for them all.
const STOP_PATIENCE: Duration = Duration::from_secs(2);
const MAX_STOP_TIME: Duration = Duration::from_secs(30);

/// Runs until a signal or a fault that cannot be waited out.
pub fn run(options: &Options) -> Result<()> {
    serve(options, &Manager::Systemd.into(), None)
}

/// Runs as one attempt of `--standby`, whose supervisor reports any failure.
pub fn run_supervised(options: &Options) -> Result<()> {
    let (manager, listener) = Manager::supervisor()?;
    // It was started as /proc/self/exe, and `ps` would call it `exe`.
    nix::sys::prctl::set_name(c"xdp-cache")?;
    let (manager, mut options) = (Arc::new(manager), options.clone());
    // The checks would find that address taken, by the supervisor.
    options.metrics.take_if(|_| listener.is_some());
    match serve(&options, &manager, listener) {
        Err(error) if manager.tell_supervisor(&Message::Failed(format!("{error:#}"))) => Ok(()),
        outcome => outcome,
    }
}

/// `listener` is the metrics socket, if it is open already.
fn serve(options: &Options, manager: &Arc<Manager>, listener: Option<TcpListener>) -> Result<()> {
    let signalled = manager::stop_flag()?;
    process::limit_free_heap();
    let (findings, plan) = preflight::run(options);
    let mut plan =
        plan.ok_or_else(|| findings.failure().unwrap_or_else(|| anyhow!("run `xdp-cache check`")))?;
    manager.tell_supervisor(&Message::SettingUp);
    let _claims = preflight::claim(&plan.backend)?;
    let steering = Arc::new(Steering::load()?);
    let connector = connector(&plan.backend, &steering, options);
    let (probe, settings) = preflight::handshake(&connector)?;
    let Backend { steered, endpoints, mover, .. } = plan.backend;

    let ports = endpoints.iter().map(|endpoint| endpoint.address.port()).collect();
    let limiter = ReplyLimiter::new(ports, options.reply_limit);
    let shared =
        Arc::new(Shared::new(Table::map(plan.geometry, rand::random())?, limiter, options.max_age));
    plan.buffer_limit.inspect(|&limit| shared.set_buffer_limit(limit));
    let workers: usize = plan.interfaces.iter().map(InterfacePlan::workers).sum();
    let (reports, inbox) = bounded(4 * (workers + plan.relays.len()));
    let context = Arc::new(Context {
        shared,
        connector,
        reports,
        started: Instant::now(),
        unhealthy_backends: 0.into(),
        connections: ConnectionLimit::new(plan.refuses_beyond),
    });
    let names: Vec<&str> = plan.interfaces.iter().map(|plan| &*plan.interface.name).collect();
    let status = Arc::new(Status::new(context.clone(), names.join(" "), plan.relays.len()));

    let (mut threads, watchdog) = (Threads::default(), Watchdog::default());
    threads.add("watchdog".into(), None, {
        let (watchdog, manager, signalled) = (watchdog.clone(), manager.clone(), signalled.clone());
        move || watchdog.run(&manager, &signalled)
    });
    // This can take seconds, for a large table or in a virtual machine, and nothing has to wait for it.
    threads.add(PREFAULT_THREAD.into(), None, {
        let shared = context.shared.clone();
        move || {
            shared.table.prefault();
            Ok(())
        }
    });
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
        let (directory, status) = (directory.clone(), status.clone());
        move || host_watch.run(|| status.state().health.host_rounds += 1, || directory.wake_all())
    });
    let (borrow_after, user) = (options.borrow_after, options.user.clone());
    let diverter = Diverter::attach()?;
    let borrowing =
        Borrowing { directory: directory.clone(), permits, diverter, borrow_after, user };
    let mut fast_path = FastPath::new(
        plan.interfaces,
        plan.max_connections,
        endpoints.clone(),
        plan.kernel_policy,
        options,
        (status.clone(), borrowing.into()),
        &mut threads,
    )?;
    let own_endpoints = steered.clone().unwrap_or_default();
    let listeners = Listeners::open(&endpoints, &own_endpoints, plan.relays.len())?;
    if let Some(listener) =
        listener.map_or_else(|| metrics_listener(options), |own| Ok(Some(own)))?
    {
        let status = status.clone();
        threads.add("metrics".into(), None, move || Ok(metrics::serve(&listener, &status, None)?));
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
    // Another user than root was given its capabilities for the set-up alone.
    if plan.user.is_some() || !nix::unistd::geteuid().is_root() {
        process::keep_only(&[], plan.user.as_ref())?;
    }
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
        memory = %Bytes(plan.geometry.bytes() as u64),
        max_connections = plan.max_connections,
        small_entries = plan.geometry.entries(16, 32),
        "{}",
        if mode.is_some() { "attached" } else { "attached the relay alone" }
    );
    let outcome = Control {
        status: &status,
        fast_path: &mut fast_path,
        manager,
        watchdog: &watchdog,
        socket_memory: plan.socket_memory,
        room: Some(plan.max_connections).filter(|&room| room < plan.refuses_beyond),
        steered: &own_endpoints,
    }
    .run(&inbox, &failures, &signalled);

    // Hits must end before any write can go round the relay.
    let _off_for_good = context.shared.table.pause();
    drop(steering_link);
    manager.tell_systemd(&[NotifyState::Stopping]);
    fast_path.close();
    watchdog.allow_stop();
    if let Err(cause) = &outcome {
        warn!("stopping: {cause:#}");
    }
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
fn connector(backend: &Backend, steering: &Arc<Steering>, options: &Options) -> Arc<Connector> {
    let exempt = match (&backend.address, &backend.steered) {
        (Address::Tcp(address), Some(_)) => {
            let (ip, steering) = (address.ip(), steering.clone());
            Some(Box::new(move |port, is_own| steering.exempt(ip, port, is_own)) as _)
        }
        _ => None,
    };
    Connector::new(backend.address.clone(), exempt, options.accept_later_memcached)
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
