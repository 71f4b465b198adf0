//! memcached's own statistics and timeouts stay true of its clients.

use crate::support::*;

/// The hits that memcached itself has served, which `stats slabs` still shows.
pub fn hits_in_memcached(tcp: &mut Tcp) -> u64 {
    let slabs = tcp.ask("stats slabs\r\n");
    slabs.lines().filter_map(|line| line.split_once(":get_hits ")?.1.parse::<u64>().ok()).sum()
}
