//! A request goes where the server's NAT rules send it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::side::*;
use crate::support::*;

/// Checks that `rule` leads new clients to another memcached, on port 11212.
fn assert_diverted(rule: &str) {
    let script = &chain("nat", "prerouting", rule);
    at_once(["from the start", "added later"], |when| {
        let server = if when == "added later" { "" } else { script };
        Setup { server, ..Setup::default() }.on_both(|side| {
            let (lab, other) = (side.lab, "127.0.0.1:11212");
            let _other = custom_memcached(&lab.server, "-t 1 -p 11212 -U 11212", listens(other));
            Tcp::connect(&lab.server, other).set(SHORT.0, "other");
            (0..2).for_each(|_| get(&mut side.local(), SHORT.0, SHORT.1));
            if server.is_empty() {
                side.change(script);
            }
            for to in BOTH_FAMILIES {
                let mut tcp = side.connect(to);
                (0..20).for_each(|_| get(&mut tcp, SHORT.0, "other"));
                assert_eq!(Udp::connect(&lab.client, to).heat(SHORT.0), found(SHORT.0, "other"));
            }
        })
    });
}

#[test]
fn a_redirect_leads_to_the_other_memcached() {
    assert_diverted("meta l4proto { tcp, udp } th dport 11211 redirect to :11212");
}

#[test]
fn a_dnat_leads_to_the_other_memcached() {
    let matches = "meta l4proto { tcp, udp } th dport 11211";
    assert_diverted(&format!(
        "{matches} dnat ip to 192.0.2.2:11212 ; {matches} dnat ip6 to [2001:db8::2]:11212"
    ));
}

/// Serves two clients as a service mesh's proxy would, with a password in place of TLS: it passes
/// on one request from a client that has it, and hangs up on any other.
fn proxy(listener: &TcpListener, mut memcached: Tcp) {
    for client in listener.incoming().take(2).map(Result::unwrap) {
        let mut lines = BufReader::new(&client).lines().map(Result::unwrap);
        if lines.next().unwrap() == "password" {
            let reply = memcached.ask(lines.next().unwrap() + "\r\n");
            (&client).write_all(reply.as_bytes()).unwrap();
        }
    }
}

#[test]
fn a_service_meshs_proxy_cannot_be_bypassed() {
    let server = &chain("nat", "prerouting", "meta l4proto tcp redirect to :15006");
    Setup { server, ..Setup::default() }.on_both(|side| {
        let listener = side.lab.server.enter(|| TcpListener::bind("0.0.0.0:15006")).unwrap();
        let memcached = side.local();
        std::thread::spawn(move || proxy(&listener, memcached));
        for (greeting, expected) in [("", ""), ("password\r\n", &found(SHORT.0, SHORT.1))] {
            let mut tcp = side.connect(SERVER_V4);
            tcp.send(format!("{greeting}get {}\r\n", SHORT.0));
            assert_eq!(text(&tcp.read_until(b"END\r\n")), expected);
        }
    });
}

#[test]
fn a_connection_that_is_translated_on_its_way_to_memcached_stays_with_the_kernel() {
    let matches = "meta l4proto { tcp, udp }";
    let to_memcached = format!(
        "{matches} th dport 11311 redirect to :11211 ; ip daddr 203.0.113.5 dnat ip to 192.0.2.2"
    );
    let server = &(chain("nat", "prerouting", &to_memcached)
        + &chain("nat", "input", "ip saddr 192.0.2.77 snat ip to 192.0.2.1"));
    let client = "ip address add 192.0.2.77/24 dev NIC";
    Setup { server, client, ..Setup::default() }.on_both(|side| {
        let client = &side.lab.client;
        for (source, to) in [
            ("[::]:0", "[2001:db8::2]:11311"),
            ("0.0.0.0:0", "203.0.113.5:11211"),
            ("192.0.2.77:0", SERVER_V4),
        ] {
            side.assert_never_borrowed(&mut try_connect(client, source, to, TIMEOUT).unwrap());
            let udp = Udp::bound(client, source, address(to));
            assert_eq!(udp.heat(SHORT.0), found(SHORT.0, SHORT.1));
        }
        // The same rules leave this one as it is.
        side.borrowed(client, SERVER_V4);
    });
}
