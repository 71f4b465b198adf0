//! How memcached is set up, and the options with which it cannot be fronted.

use super::stats::Stats;
use crate::protocol::Dialect;

/// memcached's clock starts this many seconds before its uptime does.
const CLOCK_HEAD_START: i64 = 60;
/// memcached takes one such buffer to read into, and one for every so many replies.
const BUFFER_SIZE: i64 = 16 << 10;
const REPLIES_PER_BUFFER: i64 = 13;

pub(super) const NEEDS_AUTHENTICATION: &str =
    "it requires authentication, which cached replies would skip; run it without -Y and -S";

/// What the appliance must know of how memcached is set up.
#[derive(Clone, Debug)]
pub struct Settings {
    pub version: String,
    pub dialect: Dialect,
    pub unix_time: i64,
    /// Its `-c`.
    pub max_connections: u32,
    /// Seconds until a delayed `flush_all` that is still to strike.
    pub flush_in: Option<u64>,
}

impl Settings {
    /// From `stats`, `stats settings` and the dialect that probing showed; or why this memcached
    /// cannot be fronted, and the fix.
    pub fn of(general: &Stats, settings: &Stats, probed: Dialect) -> Result<Self, &'static str> {
        let is_on = |name: &str| settings.text(name).is_some_and(|value| value != "no");
        let buffer_limit = settings.number("read_buf_mem_limit").filter(|&limit| limit != 0);
        if is_on("ssl_enabled") {
            return Err("it has TLS on, and writes inside TLS cannot be seen; run it without -Z");
        } else if is_on("auth_enabled_sasl") || is_on("auth_enabled_ascii") {
            return Err(NEEDS_AUTHENTICATION);
        } else if is_on("proxy_enabled") {
            return Err(
                "it is a proxy for other servers; run xdp-cache beside each of those instead",
            );
        } else if buffer_limit.is_some_and(|limit| !has_room_for_batches(limit, settings)) {
            return Err(
                "its read_buf_mem_limit is too low for a batch of requests, and it would hang up on one; raise that limit, or lower -R or -t",
            );
        }
        let number =
            |name: &str| settings.number(name).and_then(|number| u32::try_from(number).ok());
        let item_size_max = number("item_size_max")
            .ok_or("it does not report its settings; point --backend at memcached itself")?;
        let clock = general.number("uptime").unwrap_or(0).saturating_add(CLOCK_HEAD_START);
        let ahead = settings.number("oldest").unwrap_or(0).saturating_sub(clock);
        Ok(Self {
            version: general.text("version").unwrap_or("?").escape_default().to_string(),
            dialect: Dialect {
                item_size_max: item_size_max as usize,
                idle_timeout: number("idle_timeout").unwrap_or(0),
                speaks_binary: speaks_binary(settings)?,
                extstore: general.text("get_extstore").is_some(),
                limits_buffers: buffer_limit.is_some(),
                ..probed
            },
            max_connections: number("maxconns").unwrap_or(u32::MAX),
            unix_time: general.number("time").map_or(0, |time| time.clamp(0, u32::MAX.into())),
            flush_in: u32::try_from(ahead).ok().map(|seconds| u64::from(seconds) + 1),
        })
    }
}

/// Each listener takes the protocol that `-l proto[…]` gives it, or else that of `-B`.
fn speaks_binary(settings: &Stats) -> Result<bool, &'static str> {
    let default = settings.text("binding_protocol").unwrap_or("negotiating");
    let listeners = settings.text("inter").unwrap_or_default().split([',', ';']);
    let mut protocols = listeners.map(|listener| {
        let named = listener.strip_prefix("proto[").and_then(|rest| rest.split_once(']'));
        // memcached takes the start of a name for all of it.
        let name = named.map_or(default, |(name, _)| name);
        ["ascii", "binary"].into_iter().find(|known| known.starts_with(name))
    });
    let first = protocols.next().flatten();
    if protocols.any(|other| other != first) {
        return Err(
            "its listeners speak different protocols, but all clients share the connections to one; take proto[...] out of -l, so that each listener speaks both",
        );
    }
    Ok(first != Some("ascii"))
}

/// Whether each of memcached's threads can hold the replies to a full batch on two connections, a
/// text one and a binary one. Requests that it has no buffer for close the connection.
fn has_room_for_batches(limit: i64, settings: &Stats) -> bool {
    let number = |name: &str| settings.number(name).unwrap_or(0).clamp(0, u32::MAX.into());
    let needed = 2 * (2 + number("reqs_per_event") / REPLIES_PER_BUFFER) * BUFFER_SIZE;
    limit / number("num_threads").max(1) >= needed
}
