//! The command line.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::server;
use crate::server::metrics::log;
use crate::tools::compare::{self, demo, reflector, soak};
use crate::tools::{check, load, sim, top};

/// A kernel-bypass cache in front of an unmodified memcached.
///
/// Without a command it attaches to the interface and serves until it is stopped.
#[derive(Parser)]
#[command(
    name = "xdp-cache",
    version,
    args_conflicts_with_subcommands = true,
    args_override_self = true,
    max_term_width = 110
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    appliance: server::Options,
    /// Set for the child that `--standby` starts
    #[arg(long, hide = true)]
    supervised: bool,
    /// The form of log lines
    #[arg(long, value_name = "FORMAT", value_enum, default_value = "text")]
    log_format: log::Format,
    /// The least that is logged: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Show it beside vanilla memcached in a private lab, in under a minute
    Demo,
    /// Report whether this machine is ready, and how to fix what is not; changes nothing
    Check(server::Options),
    /// Watch a running appliance
    Top(top::Options),
    /// Put checked load on a memcached address
    Load(load::Options),
    /// Measure vanilla memcached, the appliance and the limit in a private lab
    Compare(compare::Options),
    /// Simulate replacement policies on Zipf load, a trace or a packet capture
    Sim(sim::Options),
    /// Run checked load through repeated faults in a private lab
    Soak(soak::Options),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man {
        /// The command whose page is wanted
        command: Option<String>,
    },
    /// The reflector that `compare` starts
    #[command(hide = true)]
    Reflect {
        #[arg(long)]
        interface: String,
    },
    /// The privileged child that moves a worker's TCP connections
    #[command(hide = true)]
    TcpHelper {
        #[arg(long)]
        user: Option<String>,
    },
    /// The privileged child that moves TCP connections to and from memcached
    #[command(hide = true)]
    Mover {
        #[arg(long)]
        port: Vec<u16>,
        #[arg(long)]
        user: Option<String>,
    },
    /// The unprivileged child that answers HTTP while the appliance stands by
    #[command(hide = true)]
    StandbyNotice {
        #[arg(long)]
        user: Option<String>,
    },
}

/// Whether a variable is empty, or is not meant for this program. Kubernetes and Docker's links
/// describe a service named xdp-cache with `XDP_CACHE_PORT=tcp://ADDRESS:PORT`.
fn is_to_be_ignored(name: &str) -> bool {
    std::env::var(name)
        .is_ok_and(|value| value.is_empty() || name.ends_with("_PORT") && value.contains("://"))
}

/// Gives each flag a variable: `XDP_CACHE_MAX_AGE`, or `XDP_CACHE_SIM_ENTRIES` for a command's.
fn command() -> clap::Command {
    let with_variable = |prefix: String| {
        move |arg: Arg| {
            // `check` and `top` concern the appliance that the same environment configures.
            let is_shared = prefix == "CHECK_" || (prefix == "TOP_" && arg.get_id() == "metrics");
            let name = format!(
                "XDP_CACHE_{}{}",
                if is_shared { "" } else { &prefix },
                arg.get_id().as_str().to_uppercase()
            );
            match arg.get_action() {
                _ if arg.is_positional() || arg.is_hide_set() || is_to_be_ignored(&name) => arg,
                ArgAction::SetTrue => arg
                    .env(name)
                    .hide_env_values(true)
                    .value_parser(clap::builder::BoolishValueParser::new()),
                _ => arg.env(name).hide_env_values(true),
            }
        }
    };
    Cli::command().mut_args(with_variable(String::new())).mut_subcommands(|command| {
        let prefix = format!("{}_", command.get_name().to_uppercase());
        command.mut_args(with_variable(prefix))
    })
}

/// Runs the command line. An error is one line on standard error.
pub fn main() -> ExitCode {
    let cli = Cli::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit());
    let printed =
        run(cli).and_then(|(text, passed)| match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(passed),
        });
    match printed {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("xdp-cache: {error:#}");
            server::exit::status(&error).into()
        }
    }
}

/// Returns what to print, and whether all was well.
fn run(cli: Cli) -> Result<(String, bool)> {
    let text = match cli.command {
        None => {
            log::init(cli.log_format, cli.log_level);
            let run = match (cli.supervised, cli.appliance.standby) {
                (true, _) => server::run_supervised,
                (false, true) => server::standby::run,
                (false, false) => server::run,
            };
            run(&cli.appliance).map(|()| String::new())
        }
        Some(Command::Check(options)) => return Ok(check::run(&options)),
        Some(Command::Load(options)) => return load::run(&options),
        Some(Command::Demo) => demo::run(),
        Some(Command::Top(options)) => top::run(&options),
        Some(Command::Compare(options)) => compare::run(&options),
        Some(Command::Sim(options)) => sim::run(&options),
        Some(Command::Soak(options)) => soak::run(&options),
        Some(Command::Reflect { interface }) => reflector::run(&interface).map(|()| String::new()),
        Some(Command::TcpHelper { user }) => {
            server::tcp::run_helper(user.as_deref()).map(|()| String::new())
        }
        Some(Command::Mover { port, user }) => {
            server::handover::run_mover(port, user.as_deref()).map(|()| String::new())
        }
        Some(Command::StandbyNotice { user }) => {
            server::standby::run_notice(user.as_deref()).map(|()| String::new())
        }
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "xdp-cache", &mut script);
            Ok(String::from_utf8(script)?)
        }
        Some(Command::Man { command }) => manual(command.as_deref()),
    };
    Ok((text?, true))
}

fn manual(name: Option<&str>) -> Result<String> {
    let mut root = command().disable_help_subcommand(true);
    root.build();
    let subject = name.map_or(Some(&root), |name| root.find_subcommand(name));
    let subject = subject
        .ok_or_else(|| anyhow::anyhow!("there is no such command; see `xdp-cache --help`"))?;
    let mut page = Vec::new();
    clap_mangen::Man::new(subject.clone()).section("8").render(&mut page)?;
    Ok(String::from_utf8(page)?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_flag_has_a_variable_and_is_in_the_manual() {
        let root = super::command();
        root.clone().debug_assert();
        let manual = ["command-line", "policies", "benchmarking"]
            .map(|page| std::fs::read_to_string(format!("docs/{page}.md")).unwrap())
            .concat();
        let flags = root.get_subcommands().chain([&root]).flat_map(clap::Command::get_opts);
        for flag in flags.filter(|flag| !flag.is_hide_set()) {
            assert!(
                flag.get_env().is_some()
                    && manual.contains(&format!("--{}", flag.get_long().unwrap())),
                "{flag}"
            );
        }
    }
}
