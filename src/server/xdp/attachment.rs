//! One NIC's program and sockets: made ready with privileges, attached and detached without.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::redirector::{QueueState, Redirector};
use super::socket::{Memory, UmemLayout};
use super::{Filter, Mode, Socket, drivers};
use crate::server::exit::WrongSetting;
use crate::server::host::ethtool::Nic;
use crate::server::host::interface::{Interface, Kind};
use crate::server::host::process;
use crate::server::host::topology::Topology;

/// The kernel frees a BPF link or a queue a moment after it is closed.
pub const RELEASE_TIME: Duration = Duration::from_secs(2);
/// Assumed of a driver that does not give the size of its receive ring.
const DEFAULT_NIC_RING: u32 = 4096;

fn zero_copy_layout(nic: &Nic) -> UmemLayout {
    UmemLayout::zero_copy(if nic.ring == 0 { DEFAULT_NIC_RING } else { nic.ring } as usize)
}

/// A veth never has that mode, and the frames for trying it would fill much of a pod's memory.
fn tries_zero_copy(nic: &Nic, wanted: Mode) -> bool {
    wanted <= Mode::ZeroCopy && nic.driver != "veth"
}

/// What a queue locks in `mode`. Zero-copy keeps memory for copy mode ready, to step down to.
pub fn locked_bytes_per_queue(nic: &Nic, mode: Mode) -> usize {
    UmemLayout::COPY.bytes()
        + if tries_zero_copy(nic, mode) { zero_copy_layout(nic).bytes() } else { 0 }
}

struct Queue {
    number: u32,
    zero_copy: io::Result<Memory>,
    copy: io::Result<Memory>,
}

pub struct Attachment {
    // First, so that it detaches before anything else closes.
    bpf_link: Option<(OwnedFd, Mode)>,
    redirector: Redirector,
    nic: Nic,
    wanted: Mode,
    queues: Vec<Queue>,
    /// Why each faster mode was refused, for the log.
    pub refusals: Vec<String>,
}

impl Attachment {
    /// Loads the program. Like [`Attachment::add_queue`], it leaves the NIC alone.
    pub fn new(interface: &Interface, nic: Nic, wanted: Mode, connections: usize) -> Result<Self> {
        let redirector =
            Redirector::load(connections, drivers::may_take_fragments(interface, &nic))?;
        Ok(Self {
            bpf_link: None,
            redirector,
            nic,
            wanted,
            queues: Vec::new(),
            refusals: Vec::new(),
        })
    }

    /// Attaches to the first `queues` of an interface, for the calling thread to serve.
    pub fn open(interface: &Interface, queues: u32, mode: Mode) -> Result<(Self, Vec<Socket>)> {
        let mut attachment = Self::new(interface, Nic::read(&interface.name), mode, 0)?;
        (0..queues).try_for_each(|queue| attachment.add_queue(queue, None))?;
        let sockets = attachment.attach(interface, Mode::Generic)?;
        Ok((attachment, sockets))
    }

    /// Takes memory for a queue, on the NUMA node of `core`.
    pub fn add_queue(&mut self, number: u32, core: Option<usize>) -> Result<()> {
        ensure!(
            number < Redirector::MAX_QUEUES,
            "cannot serve queue {number}; give --queues below 1024"
        );
        let allocate = || Queue {
            number,
            copy: Memory::new(UmemLayout::COPY),
            zero_copy: match tries_zero_copy(&self.nic, self.wanted) {
                true => Memory::new(zero_copy_layout(&self.nic)),
                false => Err(io::Error::from_raw_os_error(libc::EOPNOTSUPP)),
            },
        };
        let queue = process::on_core(core, allocate)?;
        if let Err(error) = &queue.copy {
            return Err(anyhow!(
                "cannot make a socket for queue {number} ({error}); {}",
                bind_fix(error)
            ));
        }
        self.queues.push(queue);
        Ok(())
    }

    /// What is in use; never `Auto`.
    pub fn mode(&self) -> Option<Mode> {
        self.bpf_link.as_ref().map(|(_, mode)| *mode)
    }

    pub fn queue_state(&self, number: u32) -> QueueState {
        self.redirector.queue(number)
    }

    pub fn set_filter(&mut self, filter: &Filter) {
        self.redirector.set_filter(filter);
    }

    /// Attaches in the best mode that is wanted and works, down to `slowest`, and returns each queue's socket.
    ///
    /// Sockets are bound and filled first. A driver sets its rings up when it gets the program,
    /// and one that finds no frame then may never look again. This way it is also reset only once.
    pub fn attach(&mut self, interface: &Interface, slowest: Mode) -> Result<Vec<Socket>> {
        let (mut mode, mut copy_sockets) = (self.wanted.max(Mode::ZeroCopy), None);
        loop {
            let bound = copy_sockets.take().map_or_else(|| self.bind_all(interface, mode), Ok);
            let mut next = Mode::Copy;
            let refusal = match bound {
                Err(refusal) => refusal,
                Ok(sockets) => match self.link_program(interface, mode) {
                    Ok(bpf_link) => {
                        self.bpf_link = Some((bpf_link, mode));
                        return Ok(sockets);
                    }
                    Err(refusal) => {
                        (next, copy_sockets) =
                            (Mode::Generic, (mode == Mode::Copy).then_some(sockets));
                        refusal
                    }
                },
            };
            let name = &interface.name;
            if self.wanted != Mode::Auto {
                return Err(refusal.into_error(
                    format!("cannot attach to {name} in {mode} mode"),
                    ", or use --xdp-mode auto",
                ));
            } else if next <= mode || next > slowest {
                return Err(refusal.into_error(format!("cannot attach to {name}"), ""));
            }
            self.refusals.push(format!("{name} refused {mode} mode: {}", refusal.why));
            mode = next;
        }
    }

    /// Binds the queue that was added last, once attached.
    pub fn bind_last(&mut self, interface: &Interface) -> Result<Socket> {
        let mode = self.mode().unwrap_or(Mode::Copy);
        let bound = self.bind(self.queues.len() - 1, interface, mode);
        bound.map_err(|refusal| refusal.into_error(format!("cannot serve {}", interface.name), ""))
    }

    /// From here on the kernel gets everything. Attaching again takes copy mode, once the sockets
    /// have been closed.
    pub fn detach(&mut self) {
        (self.bpf_link, self.wanted) = (None, Mode::Copy);
        self.redirector.flows().forget_arrivals();
    }

    fn bind_all(&mut self, interface: &Interface, mode: Mode) -> Result<Vec<Socket>, Refusal> {
        let unasked = drivers::avoids_zero_copy(&self.nic).filter(|_| self.wanted == Mode::Auto);
        let obstacle = drivers::zero_copy_obstacle(interface, &self.nic).or(unasked);
        let bound = match obstacle.filter(|_| mode == Mode::ZeroCopy) {
            Some(why) => Err(Refusal { why, is_lasting: true }),
            None => (0..self.queues.len()).map(|index| self.bind(index, interface, mode)).collect(),
        };
        self.queues.iter_mut().for_each(|queue| queue.zero_copy = Err(used_up()));
        bound
    }

    fn bind(&mut self, index: usize, interface: &Interface, mode: Mode) -> Result<Socket, Refusal> {
        let Queue { number, zero_copy, copy } = &mut self.queues[index];
        let memory = std::mem::replace(
            if mode == Mode::ZeroCopy { zero_copy } else { copy },
            Err(used_up()),
        );
        let bound = memory.and_then(|memory| {
            let socket = retry_while_busy(|| Socket::bind(&memory, &interface.name, *number))?;
            self.redirector.add_socket(*number, &socket).map(|()| socket)
        });
        bound.map_err(|error| Refusal {
            why: format!("queue {number} cannot be opened ({error}); {}", bind_fix(&error)),
            is_lasting: matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | libc::EINVAL)),
        })
    }

    fn link_program(&self, interface: &Interface, mode: Mode) -> Result<OwnedFd, Refusal> {
        retry_while_busy(|| self.redirector.attach(interface.index, mode != Mode::Generic)).map_err(
            |error| {
                let is_taken = matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST));
                let why = match is_taken {
                    true => hook_is_taken(interface),
                    false => format!(
                        "{error}; {}",
                        drivers::native_obstacle(interface, &self.nic)
                            .unwrap_or("the driver may lack XDP, and `dmesg` may say more".into())
                    ),
                };
                Refusal { why, is_lasting: !is_taken }
            },
        )
    }
}

/// Why a mode cannot be had, with the fix.
struct Refusal {
    why: String,
    /// Trying again would not help.
    is_lasting: bool,
}

impl Refusal {
    fn into_error(self, what: String, other_fix: &str) -> anyhow::Error {
        let message = format!("{what}: {}{other_fix}", self.why);
        if self.is_lasting { WrongSetting(message).into() } else { anyhow!(message) }
    }
}

fn used_up() -> io::Error {
    io::Error::other("its memory is used up")
}

fn bind_fix(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::ENOBUFS | libc::ENOMEM) => {
            "raise the locked-memory limit (ulimit -l) or grant CAP_IPC_LOCK"
        }
        Some(libc::EBUSY) => "stop the program that has an AF_XDP socket on it",
        Some(libc::EOPNOTSUPP | libc::EINVAL) => {
            "it takes a driver and a device that have this mode"
        }
        _ => "run `xdp-cache check`, and start again",
    }
}

/// Why the relay must serve `device`, if a program is on it or on the bond above it.
pub fn hook_obstacle(topology: Topology<'_>, device: u32) -> Option<String> {
    let device = topology.get(device)?;
    let bond = device.master.and_then(|master| topology.get(master));
    let mut hooks = [device].into_iter().chain(bond.filter(|master| master.kind == Kind::Bond));
    let taken = hooks.find(|interface| interface.xdp_program.is_some())?;
    Some(format!("the relay serves {}: {}", device.name, hook_is_taken(taken)))
}

fn hook_is_taken(Interface { name, .. }: &Interface) -> String {
    format!(
        "an XDP program is already attached to {name}; stop its owner, which `bpftool link` names, or if it has no link run `ip link set dev {name} xdp off`"
    )
}

fn retry_while_busy<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY)
                    && started.elapsed() < RELEASE_TIME =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}
