//! Permits against a real kernel: who gets one, and what takes it away.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use xdp_cache::internals::{Interface, Permit, Permits};

use crate::support::*;

const NEIGHBOUR: &str = "192.0.2.1:4000";
const NEIGHBOUR_V6: &str = "[2001:db8::1]:4000";
const REMOTE: &str = "198.51.100.1:4000";

struct Host<'a> {
    lab: &'a Lab,
    device: u32,
    permits: Arc<Permits>,
    calls: Arc<AtomicU64>,
}

fn drop_privileges() {
    caps::clear(None, caps::CapSet::Effective).unwrap();
}

impl<'a> Host<'a> {
    fn new(lab: &'a Lab) -> Self {
        let calls = Arc::new(AtomicU64::new(0));
        let permits = lab.server.enter(|| {
            let ((permits, watch), calls) = (Permits::open().unwrap(), calls.clone());
            drop_privileges();
            // It ends when the lab's veth goes.
            std::thread::spawn(move || {
                watch.run(|| (), || _ = calls.fetch_add(1, SeqCst)).unwrap()
            });
            permits
        });
        Self { lab, device: interface(&lab.server, lab).index, permits, calls }
    }

    /// Runs lines that are separated by ` && `, in which `NIC` stands for the lab's veth.
    fn run(&self, lines: &str) {
        for line in lines.split(" && ") {
            self.lab.server.run(&line.replace("NIC", &self.lab.interface)).unwrap();
        }
    }

    fn grant(&self, peer: &str) -> Option<Permit> {
        let local = if address(peer).is_ipv4() { SERVER } else { address(SERVER_V6) };
        self.lab.server.enter(|| {
            drop_privileges();
            self.permits.grant(self.device, local, address(peer))
        })
    }

    /// A permit that has outlasted the notifications of earlier changes.
    #[track_caller]
    fn permit(&self, peer: &str) -> Permit {
        let mut permit = None;
        eventually(&format!("a permit for {peer}"), || {
            let has_lasted = permit.as_ref().is_some_and(Permit::is_valid);
            if !has_lasted {
                permit = self.grant(peer);
            }
            has_lasted
        });
        permit.unwrap()
    }

    #[track_caller]
    fn assert_revoked_by(&self, permit: &Permit, change: &str) {
        let before = (self.permits.revocations(), self.calls.load(SeqCst));
        self.run(change);
        eventually(&format!("a revocation after `{change}`"), || {
            !permit.is_valid()
                && self.permits.revocations() > before.0
                && self.calls.load(SeqCst) > before.1
        });
    }
}

fn resolve(lab: &Lab) {
    for ip in ["192.0.2.1", "2001:db8::1"] {
        lab.server.run(&format!("ping -c 1 -W 5 {ip}")).unwrap();
    }
}

#[test]
fn a_permit_has_the_kernels_next_hop_and_only_that_neighbours_change_revokes_it() {
    let lab = lab!();
    let host = Host::new(&lab);
    assert!(host.grant("192.0.2.9:4000").is_none(), "nobody has that address");
    resolve(&lab);
    let macs = [&lab.server, &lab.client].map(|side| interface(side, &lab).mac.unwrap());
    for peer in [NEIGHBOUR, NEIGHBOUR_V6, REMOTE] {
        let permit = host.permit(peer);
        assert_eq!([permit.source_mac, permit.next_hop_mac], macs);
        assert!(permit.tags.is_empty());
    }
    let mapped = ["[::ffff:192.0.2.2]:11211", "[::ffff:192.0.2.1]:4000"].map(address);
    assert!(host.permits.grant(host.device, mapped[0], mapped[1]).is_some());
    assert!(host.permits.grant(host.device + 1, SERVER, address(NEIGHBOUR)).is_none());
    host.run("ip neighbour add fe80::1 dev NIC lladdr 02:00:00:00:00:01");
    assert!(host.grant("[fe80::1]:4000").is_none());

    let bystander = host.permit(NEIGHBOUR);
    let entry = "192.0.2.9 dev NIC";
    for change in [
        format!("ip neighbour replace {entry} lladdr 02:00:00:00:00:0a"),
        format!("ip neighbour replace {entry} nud failed"),
        format!("ip neighbour delete {entry}"),
    ] {
        host.run(&format!("ip neighbour replace {entry} lladdr 02:00:00:00:00:09"));
        let permit = host.permit("192.0.2.9:4000");
        assert_eq!(permit.next_hop_mac, [2, 0, 0, 0, 0, 9]);
        host.run("ip neighbour change 192.0.2.1 dev NIC nud stale");
        host.run("ip link add spare up type veth && ip link delete spare");
        host.assert_revoked_by(&permit, &change);
    }
    assert!(bystander.is_valid());

    host.run("ip route add 203.0.113.0/24 via inet6 2001:db8::1");
    assert_eq!(host.permit("203.0.113.1:4000").next_hop_mac, macs[1]);
}

#[test]
fn a_change_of_the_host_revokes_permits_and_new_ones_follow_the_kernel() {
    let lab = lab!();
    resolve(&lab);
    let host = Host::new(&lab);
    host.run("nft table inet t { set banned { type ipv4_addr ; } ; }");
    for harmless in [
        "nft add element inet t banned { 203.0.113.1 }",
        "ip route add 203.0.113.0/24 via 192.0.2.1",
        "ip -6 rule add to 2001:db8:9::/64 prohibit",
        "ip nexthop add id 1 via 192.0.2.1 dev NIC",
        "ip address add 192.0.2.7/24 dev NIC",
        "ip link set NIC mtu 1280",
        "ip xfrm policy add src 192.0.2.2 dst 198.51.100.1 proto udp dir out action block",
        "ip xfrm policy add src 198.51.100.1 dst 192.0.2.2 dir fwd action block",
        "ip rule add fwmark 1 prohibit",
    ] {
        host.assert_revoked_by(&host.permit(REMOTE), harmless);
    }
    let esp = "tmpl proto esp mode transport";
    let inbound = "src 198.51.100.0/24 dst 192.0.2.2 proto tcp dport 11211 dir in";
    for (change, undo) in [
        ("ip route add blackhole 198.51.100.1", "ip route delete 198.51.100.1"),
        ("ip route add 198.51.100.1 dev lo", "ip route delete 198.51.100.1"),
        (
            "ip route add 198.51.100.1 encap ip id 1 dst 192.0.2.1 via 192.0.2.1",
            "ip route delete 198.51.100.1",
        ),
        (
            "ip rule add pref 9 to 198.51.100.1 ipproto tcp sport 11211 dport 4000 prohibit",
            "ip rule delete pref 9",
        ),
        (
            &format!("ip xfrm policy add {inbound} {esp}"),
            &format!("ip xfrm policy delete {inbound}"),
        ),
        (
            "ip xfrm policy add src 192.0.2.2 dst 198.51.100.1 dir out action block",
            "ip xfrm policy flush",
        ),
    ] {
        host.assert_revoked_by(&host.permit(REMOTE), change);
        host.permit(NEIGHBOUR);
        assert!(host.grant(REMOTE).is_none(), "{change}");
        host.run(undo);
    }
    // These leave no IPv4 peer with a permit.
    for (change, undo) in [
        (
            "nft table ip t { chain c { type route hook output priority 0 ; meta mark set 1 ; } ; }",
            "nft flush ruleset",
        ),
        ("ip rule add pref 9 uidrange 7-7 prohibit", "ip rule delete pref 9"),
    ] {
        host.assert_revoked_by(&host.permit(REMOTE), change);
        host.permit(NEIGHBOUR_V6);
        assert!(host.grant(REMOTE).is_none(), "{change}");
        host.run(undo);
    }
    host.assert_revoked_by(&host.permit(REMOTE), "ip xfrm policy setdefault in block");
    assert!(Host::new(&lab).grant(REMOTE).is_none());
    host.run("ip xfrm policy setdefault in accept");
    host.permit(REMOTE);
    host.run(&format!("ip xfrm policy add {inbound} {esp} limit time-hard 1"));
    let later = Host::new(&lab);
    assert!(later.grant(REMOTE).is_none() && later.grant(NEIGHBOUR).is_some());
    later.assert_revoked_by(&later.permit(REMOTE), "ip link set NIC down");
}

#[test]
fn on_a_bridge_only_the_port_that_leads_to_the_next_hop_gets_a_permit() {
    let lab = lab!();
    let (host, side) = (Host::new(&lab), Namespace::new().unwrap());
    side.connect(&lab.server, "side", 1).unwrap();
    host.run(
        "ip address flush dev NIC && ip link add br0 address 02:00:00:00:00:07 up type bridge \
         && ip link set NIC master br0 && ip link set side master br0 \
         && ip address add 192.0.2.2/24 dev br0 \
         && ip neighbour add 192.0.2.1 dev br0 lladdr 02:00:00:00:00:01",
    );
    let side = lab.server.enter(|| Interface::find(Some("side"))).unwrap().index;
    let by_side = || host.permits.grant(side, SERVER, address(NEIGHBOUR));
    let leads_to =
        |port: &str| format!("bridge fdb replace 02:00:00:00:00:01 dev {port} master static");
    host.run(&leads_to("NIC"));
    let permit = host.permit(NEIGHBOUR);
    assert_eq!(permit.source_mac, [2, 0, 0, 0, 0, 7]);
    assert!(by_side().is_none());

    host.assert_revoked_by(&permit, &leads_to("side"));
    eventually("a permit for the other port", || by_side().is_some());
    assert!(host.grant(NEIGHBOUR).is_none());
    host.run(&leads_to("NIC"));
    host.assert_revoked_by(&host.permit(NEIGHBOUR), "bridge link set dev NIC state 0");
}

#[test]
fn lost_notifications_of_ipsec_end_all_permits_unless_the_policies_can_be_listed_again() {
    let lab = lab!();
    resolve(&lab);
    let device = interface(&lab.server, &lab).index;
    let grant = |permits: &Permits, peer: &str| permits.grant(device, SERVER, address(peer));
    let opened = [true, false].map(|is_privileged| {
        let (permits, watch) = lab.server.enter(Permits::open).unwrap();
        (is_privileged, grant(&permits, REMOTE).unwrap(), permits, watch)
    });
    // Nobody reads the notifications yet, so the last one, which alone matters, is lost.
    let policy =
        |peer: &str| format!("xfrm policy update src {peer} dst 192.0.2.2 dir in action block\n");
    let batch = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&batch, policy("203.0.113.1").repeat(30_000) + &policy("198.51.100.1")).unwrap();
    lab.server.run(&format!("ip -batch {}", batch.path().display())).unwrap();
    let [privileged, unprivileged] = opened.map(|(is_privileged, permit, permits, watch)| {
        lab.server.enter(|| {
            if !is_privileged {
                drop_privileges();
            }
            std::thread::spawn(move || watch.run(|| (), || ()).unwrap());
        });
        eventually("the revocation", || !permit.is_valid());
        permits
    });
    eventually("a new permit", || grant(&privileged, NEIGHBOUR).is_some());
    std::thread::sleep(std::time::Duration::from_millis(100));
    assert!(grant(&privileged, REMOTE).is_none() && grant(&unprivileged, NEIGHBOUR).is_none());
}
