//! The modes in which XDP and AF_XDP can run.

use std::fmt;

use clap::ValueEnum;

/// How frames reach the workers, the fastest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Mode {
    /// The best that works
    #[default]
    Auto,
    /// The driver writes into the workers' memory
    ZeroCopy,
    /// The driver runs the program, and the kernel copies
    Copy,
    /// Any driver, after a socket buffer is built
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
