//! Whoever the firewall, IPsec or routing shuts out stays out, and everyone else is served.

use std::io::ErrorKind;
use std::thread::sleep;

use super::side::*;
use crate::support::*;

/// Something on the server's host that keeps the lab's client from being answered.
struct Barrier<'a> {
    add: &'a str,
    remove: &'a str,
    families: &'a [&'a str],
    /// It stops only the replies, so that requests still have their effect.
    is_outbound: bool,
}

impl<'a> Barrier<'a> {
    fn inbound(add: &'a str, remove: &'a str) -> Self {
        Self { add, remove, families: &BOTH_FAMILIES, is_outbound: false }
    }

    fn outbound(add: &'a str, remove: &'a str) -> Self {
        Self { is_outbound: true, ..Self::inbound(add, remove) }
    }

    fn assert_holds(&self) {
        at_once(["from the start", "added later"], |when| match when {
            "added later" => Setup::default().on_both(|side| self.add_and_remove(side)),
            _ => Setup { server: self.add, ..Setup::default() }.on_both(|side| {
                self.assert_shut_out(side, &mut []);
                side.change(self.remove);
                self.assert_admitted(side);
            }),
        });
    }

    fn add_and_remove(&self, side: &Side) {
        let borrowed = |to: &&str| side.borrowed(&side.lab.client, to);
        let mut open: Vec<Tcp> = self.families.iter().map(borrowed).collect();
        side.change(self.add);
        self.assert_shut_out(side, &mut open);
        side.change(self.remove);
        // The open connections were only held up, so they now get their replies.
        for tcp in &mut open {
            expect(tcp, &format!("STORED\r\n{}", found(SHORT.0, SHORT.1)));
        }
        side.borrow(&mut open[0]);
    }

    fn assert_shut_out(&self, side: &Side, open: &mut [Tcp]) {
        let (client, mut local) = (&side.lab.client, side.local());
        // The reads below would be hits, which need nothing of the kernel.
        (0..2).for_each(|_| get(&mut local, SHORT.0, SHORT.1));
        let (write, read) = (set("written", "v"), format!("get {}\r\n", SHORT.0));
        open.iter_mut().for_each(|tcp| tcp.send(format!("{write}{read}")));
        let sockets: Vec<Udp> = self.families.iter().map(|to| Udp::connect(client, to)).collect();
        for request in [&read, &write] {
            sockets.iter().for_each(|udp| udp.send(1, request));
        }
        for to in self.families {
            let attempt = || std::net::TcpStream::connect_timeout(&address(to), millis(100));
            assert!(client.enter(attempt).is_err(), "a connection to {to} was accepted");
        }
        sleep(millis(100));
        for tcp in open {
            tcp.0.set_nonblocking(true).unwrap();
            let outcome = tcp.0.peek(&mut [0]).map_err(|error| error.kind());
            assert_eq!(outcome, Err(ErrorKind::WouldBlock), "an open connection heard something");
            tcp.0.set_nonblocking(false).unwrap();
        }
        for udp in sockets {
            assert_eq!(udp.receive(millis(1)).as_deref().map(text), None, "a reply by UDP");
        }
        if self.is_outbound {
            eventually("the write", || local.ask("get written\r\n") == found("written", "v"));
        } else {
            assert_eq!(local.ask("get written\r\n"), "END\r\n", "a write got in");
        }
    }

    fn assert_admitted(&self, side: &Side) {
        for to in self.families {
            side.borrowed(&side.lab.client, to);
        }
        eventually("datagrams to take the fast path", || {
            for to in self.families {
                let udp = Udp::connect(&side.lab.client, to);
                assert_eq!(udp.heat(SHORT.0), found(SHORT.0, SHORT.1));
            }
            side.appliance.is_none() || side.hits_by_workers("udp") > 0.0
        });
    }
}

/// The commands for both of the client's addresses, each in place of `CLIENT`.
fn for_client(command: &str) -> String {
    [("ip -4", "192.0.2.1"), ("ip -6", "2001:db8::1")]
        .map(|(ip, client)| format!("{ip} {}\n", command.replace("CLIENT", client)))
        .concat()
}

/// Policies for TCP and UDP alone, since neighbour discovery has to go on.
fn ipsec_policies(selector: &str, rest: &str) -> String {
    ["tcp", "udp"]
        .map(|protocol| for_client(&format!("xfrm policy add {selector} proto {protocol} {rest}")))
        .concat()
}

const DEMAND_ESP: &str = "tmpl proto esp mode transport";
const NO_POLICIES: &str = "ip xfrm policy flush";
const NO_RULES: &str = "nft flush ruleset";

#[test]
fn an_ipsec_policy_that_demands_esp_keeps_out_clients_that_speak_in_the_clear() {
    let add = ipsec_policies("src CLIENT", &format!("dir in {DEMAND_ESP}"));
    Barrier::inbound(&add, NO_POLICIES).assert_holds();
}

#[test]
fn an_outbound_ipsec_policy_lets_no_reply_leave_in_the_clear() {
    let add = ipsec_policies("dst CLIENT", &format!("dir out {DEMAND_ESP}"));
    Barrier::outbound(&add, NO_POLICIES).assert_holds();
}

#[test]
fn a_rule_that_drops_requests_stops_even_an_open_connection() {
    let add = chain("filter", "input", "iifname NIC th dport 11211 drop");
    Barrier::inbound(&add, NO_RULES).assert_holds();
}

#[test]
fn a_rule_that_drops_replies_stops_even_an_open_connection() {
    let add = chain("filter", "output", "oifname NIC th sport 11211 drop");
    Barrier::outbound(&add, NO_RULES).assert_holds();
}

#[test]
fn a_blackhole_route_to_the_client_stops_its_replies() {
    let [add, remove] =
        ["add", "delete"].map(|verb| for_client(&format!("route {verb} blackhole CLIENT")));
    Barrier::outbound(&add, &remove).assert_holds();
}

#[test]
fn a_routing_rule_that_prohibits_memcacheds_port_stops_its_replies() {
    let [add, remove] = ["add", "delete"]
        .map(|verb| for_client(&format!("rule {verb} to CLIENT sport 11211 prohibit")));
    Barrier::outbound(&add, &remove).assert_holds();
}

#[test]
fn a_reverse_path_filter_keeps_out_a_source_that_is_routed_elsewhere() {
    let server = "sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.NIC.rp_filter=1
        ip link add other up type veth peer name other-end
        ip link set other-end up
        ip route add 192.0.2.1 dev other
        ip link set NIC address 02:00:00:00:00:02";
    // The filter stops ARP too, and the client would then send nothing.
    let client = "ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev NIC";
    Setup { server, client, ..Setup::default() }.on_both(|side| {
        let remove = "ip route delete 192.0.2.1";
        let barrier = Barrier { families: &[SERVER_V4], ..Barrier::inbound(server, remove) };
        barrier.assert_shut_out(side, &mut []);
        side.change(remove);
        barrier.assert_admitted(side);
    });
}

#[test]
fn a_rule_for_another_port_disturbs_nobody() {
    Setup::default().on_both(|side| {
        let mut open = BOTH_FAMILIES.map(|to| side.borrowed(&side.lab.client, to));
        side.change(&chain("filter", "input", "tcp dport 22 drop"));
        open.iter_mut().for_each(|tcp| side.borrow(tcp));
        side.borrowed(&side.lab.client, SERVER_V4);
    });
}

const SECOND_ADDRESS: &str = "ip address add 192.0.2.77/24 dev NIC";

#[test]
fn a_firewalled_host_needs_no_flags() {
    let rules = "policy drop ; iifname lo accept ; ct state established accept ; \
        ip saddr 192.0.2.1 tcp dport 11211 accept";
    let server = &chain("filter", "input", rules);
    Setup { server, client: SECOND_ADDRESS, ..Setup::default() }.on_both(|side| {
        let client = &side.lab.client;
        let mut tcp = side.borrowed(client, SERVER_V4);
        assert!(try_connect(client, "192.0.2.77:0", SERVER_V4, millis(200)).is_none());
        let udp = Udp::connect(client, SERVER_V4);
        udp.send(1, format!("get {}\r\n", SHORT.0));
        assert_eq!(udp.receive(millis(200)), None);
        // The firewall must still know the connection when the kernel has it again.
        store(&mut tcp, "long", &value(100_000));
        get(&mut tcp, "long", &value(100_000));
    });
}

#[test]
fn a_given_allow_still_limits_whose_connections_are_borrowed() {
    let appliance = "--allow 192.0.2.77";
    Setup { client: SECOND_ADDRESS, appliance, ..Setup::default() }.on_both(|side| {
        let from = |source| try_connect(&side.lab.client, source, SERVER_V4, TIMEOUT).unwrap();
        side.assert_never_borrowed(&mut from("192.0.2.1:0"));
        side.borrow(&mut from("192.0.2.77:0"));
    });
}
