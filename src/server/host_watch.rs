//! Follows the interface, its addresses and the firewall, and keeps the redirector in step.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use tracing::{info, warn};

use super::{AccessPolicy, Options};
use crate::server::backend::Endpoint;
use crate::server::host::firewall::Firewall;
use crate::server::host::interface::{self, Interface};
use crate::server::metrics::Status;
use crate::server::xdp::{Filter, Redirector};

pub struct HostWatch {
    redirector: Redirector,
    interface: Interface,
    endpoints: Vec<Endpoint>,
    allow: Vec<IpNet>,
    firewall: Firewall,
    applied: Option<Result<Filter, String>>,
    status: Arc<Status>,
}

impl HostWatch {
    pub fn new(
        redirector: Redirector,
        interface: Interface,
        endpoints: Vec<Endpoint>,
        options: &Options,
        status: Arc<Status>,
    ) -> Result<Self> {
        let firewall =
            Firewall::watch().context("cannot read the firewall's rules; run as root")?;
        Ok(Self {
            redirector,
            interface,
            endpoints,
            allow: options.allow.clone(),
            firewall,
            applied: None,
            status,
        })
    }

    /// Fails if the interface is gone.
    pub fn check(&mut self) -> Result<()> {
        // A listing that a change interrupted is taken again at the next check.
        let (Ok(interfaces), Ok(addresses)) = (Interface::all(), interface::addresses()) else {
            return Ok(());
        };
        let name = &self.interface.name;
        let Some(now) = interfaces.into_iter().find(|other| other.index == self.interface.index)
        else {
            bail!("the interface {name} was removed; start again once it is back");
        };
        match (self.interface.is_up, now.is_up) {
            (true, false) => warn!(interface = name, "the link is down; waiting for it"),
            (false, true) => info!(interface = name, "the link is up"),
            _ => {}
        }
        self.interface = now;
        let firewall = self.firewall.input_rules();
        let (interface, endpoints, allow) = (&self.interface, &self.endpoints, &self.allow);
        let filter = AccessPolicy {
            interface,
            addresses: &addresses,
            endpoints,
            allow,
            firewall: firewall.as_deref(),
        }
        .filter();
        if self.applied.as_ref() != Some(&filter) {
            self.redirector.set_filter(filter.as_ref().unwrap_or(&Filter::default()));
            match &filter {
                Ok(filter) => {
                    let allowed = filter
                        .sources
                        .iter()
                        .filter(|(_, allowed)| *allowed)
                        .map(|(net, _)| net.to_string());
                    info!(sources = allowed.collect::<Vec<_>>().join(" "), "the fast path is open");
                }
                Err(why) => warn!("nobody takes the fast path: {why}"),
            }
        }
        let health = &mut self.status.state().health;
        (health.link_up, health.fast_path_open) = (self.interface.is_up, filter.is_ok());
        self.applied = Some(filter);
        Ok(())
    }
}
