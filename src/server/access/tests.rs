use std::net::IpAddr;

use super::*;
use crate::server::host::interface::Kind;
use crate::server::host::topology::tests::{interface, vlan};

fn host(addresses: &[(u32, &str)]) -> Snapshot {
    Snapshot {
        interfaces: vec![
            interface("eth0", 1, Kind::Physical, Some(2)),
            interface("bond0", 2, Kind::Bond, None),
            interface("bond0.7", 3, vlan(2, 7), None),
        ],
        addresses: addresses.iter().map(|(index, net)| (*index, net.parse().unwrap())).collect(),
    }
}

/// A memcached on every address. Each of `transports` says whether it is UDP.
fn served(transports: &[bool], allow: &[&str]) -> Served {
    let endpoints = transports.iter().flat_map(|&udp| {
        ["0.0.0.0:11211", "[::]:11211"]
            .map(|address| Endpoint { address: address.parse().unwrap(), udp })
    });
    let allow = allow.iter().map(|net| net.parse().unwrap()).collect();
    Served { endpoints: endpoints.collect(), takes_tcp: true, allow }
}

/// For each source, its tags' ids if `eth0` would redirect it. `chosen` is an interface's place.
fn verdicts<const N: usize>(
    chosen: usize,
    addresses: &[(u32, &str)],
    allow: &[&str],
    sources: [&str; N],
) -> Result<[Option<Vec<u8>>; N], String> {
    let (host, served) = (&host(addresses), &served(&[true], allow));
    let policy = AccessPolicy { served, host, interface: &host.interfaces[chosen] };
    let filter = policy.filter(&policy.decide(None)?, &host.interfaces[0]);
    Ok(sources.map(|source| {
        let ip: IpAddr = source.parse().unwrap();
        let rule = filter.sources.iter().find(|rule| rule.network.contains(&ip))?;
        rule.allow.then(|| rule.tags.iter().map(|tag| tag[3]).collect())
    }))
}

#[test]
fn a_source_is_answered_with_the_tags_of_its_own_subnet() {
    let addresses = [(2, "10.0.0.2/24"), (3, "10.0.7.2/24"), (2, "fe80::2/64"), (3, "fe80::2/64")];
    let sources = ["10.0.0.1", "10.0.7.1", "10.9.9.9", "fe80::1"];
    let (plain, tagged) = (Some(vec![]), Some(vec![7]));
    assert_eq!(verdicts(2, &addresses, &[], sources), Ok([None, tagged.clone(), None, None]));
    assert_eq!(verdicts(0, &addresses, &[], sources), Ok([plain.clone(), None, None, None]));
    assert_eq!(
        verdicts(1, &addresses, &["10.0.0.0/8"], sources),
        Ok([plain.clone(), tagged.clone(), plain.clone(), None])
    );
    assert_eq!(
        verdicts(2, &addresses, &["10.0.0.0/8"], sources),
        Ok([plain, tagged.clone(), tagged, None])
    );
}

#[test]
fn a_lone_address_takes_no_datagram_until_clients_are_named() {
    let addresses = [(2, "10.0.0.2/32"), (2, "fe80::2/64")];
    assert!(verdicts(1, &addresses, &[], []).unwrap_err().contains("--allow"));
    assert_eq!(
        verdicts(1, &addresses, &["10.0.0.0/8"], ["10.0.0.1", "10.0.0.2"]),
        Ok([Some(vec![]), None])
    );
}

#[test]
fn tcp_needs_neither_a_subnet_nor_a_large_mtu_and_udp_is_mentioned_only_if_it_is_on() {
    for (address, mtu, fix) in [("10.0.0.2/32", 1500, "--allow"), ("10.0.0.2/24", 1280, "mtu 1500")]
    {
        let mut host = host(&[(2, address)]);
        host.interfaces[1].mtu = mtu;
        for transports in [&[false][..], &[false, true]] {
            let served = &served(transports, &[]);
            let policy = AccessPolicy { served, host: &host, interface: &host.interfaces[1] };
            let access = policy.decide(None).unwrap();
            let filter = policy.filter(&access, &host.interfaces[0]);
            assert_eq!(filter.destinations, [([10, 0, 0, 2].into(), 11211..=11211, Service::Tcp)]);
            assert_eq!(access.left_out.len(), transports.len() - 1);
            assert!(access.left_out.iter().all(|why| why.contains("UDP") && why.contains(fix)));
        }
    }
}

#[test]
fn a_member_of_a_master_that_hides_its_choices_takes_only_udp() {
    let (mut host, served) = (host(&[(2, "10.0.0.2/24")]), &served(&[false, true], &[]));
    host.interfaces[1].kind = Kind::Bridge { filters_vlans: true };
    let policy = AccessPolicy { served, host: &host, interface: &host.interfaces[0] };
    let access = policy.decide(None).unwrap();
    assert_eq!(access.transports(), "UDP");
    assert!(access.left_out[0].starts_with("the relay serves TCP: bond0"));
}
