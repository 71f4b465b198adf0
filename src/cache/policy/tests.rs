//! Invariants that every policy keeps, under seeded random use.

use clap::ValueEnum;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::containers::{Linked, Packed};
use super::*;

/// Drives one set as a cache would, checks each answer, and returns the victims in order.
fn drive(mut sets: Box<dyn Sets>, ways: usize, seed: u64, skip_settled: bool) -> Vec<u64> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut keys: Vec<Option<u64>> = vec![None; ways];
    let mut victims = Vec::new();
    let mut evict = |sets: &mut dyn Sets, keys: &mut Vec<Option<u64>>| match (
        sets.next_victim(0),
        sets.evict(0),
    ) {
        (guess, Some(way)) => {
            assert!(guess.is_none_or(|guess| guess == way), "the wrong entry would be loaded");
            victims.push(keys[way].take().expect("the victim is present, and leaves once"))
        }
        (_, None) => assert!(keys.iter().all(Option::is_none), "an entry was lost"),
    };
    for _ in 0..3000 {
        let range = rng.random_range(1..ways as u64 * 4 + 2);
        let key = rng.random_range(0..range);
        // Distinct keys get distinct twelve-bit fingerprints, so both containers agree.
        let access = Access { hash: key << 8, next_use: rng.random() };
        match (rng.random_range(0..20), keys.iter().position(|&held| held == Some(key))) {
            (0, _) => evict(&mut *sets, &mut keys),
            (1 | 2, Some(way)) => {
                sets.remove(0, way);
                keys[way] = None;
            }
            (_, Some(way)) if skip_settled && sets.settled(0) >> way & 1 == 1 => {}
            (_, Some(way)) => sets.hit(0, way, access),
            (_, None) => {
                let full = !keys.contains(&None);
                if !sets.admit(0, access, full) {
                    assert!(full, "a key was turned away from a set with room");
                    continue;
                }
                if full {
                    evict(&mut *sets, &mut keys);
                }
                let way = keys.iter().position(Option::is_none).expect("room was made");
                keys[way] = Some(key);
                sets.insert(0, way, access);
            }
        }
    }
    (0..=ways).for_each(|_| evict(&mut *sets, &mut keys));
    assert!(keys.iter().all(Option::is_none));
    victims
}

fn cases(ways: &[usize]) -> impl Iterator<Item = (PolicyKind, Params)> {
    PolicyKind::value_variants().iter().flat_map(move |&kind| {
        let allowed = ways.iter().filter(move |&&ways| ways == 1 || !kind.is_direct_mapped());
        allowed.map(move |&ways| (kind, Params { ways, hp: 1 + ways as u8 % 2 }))
    })
}

#[test]
fn no_entry_is_lost_or_doubled_at_any_size() {
    let ways: Vec<usize> = (1..=33).chain([100]).collect();
    for (kind, params) in cases(&ways) {
        assert!(!drive(kind.sets(1, params), params.ways, 1, false).is_empty(), "{kind}");
    }
}

#[test]
fn packed_and_linked_containers_choose_the_same_victims() {
    // The challenger's window follows its ghosts' ages, which the containers count differently.
    for (kind, params) in
        cases(&[1, 2, 7, 16, 32]).filter(|(kind, _)| *kind != PolicyKind::Challenger)
    {
        let packed = drive(kind.sets_in::<Packed<32>>(1, params), params.ways, 2, false);
        let linked = drive(kind.sets_in::<Linked>(1, params), params.ways, 2, false);
        assert!(packed == linked, "{kind} at {params:?}");
    }
}

#[test]
fn hits_on_settled_ways_change_nothing() {
    for (kind, params) in cases(&[1, 4, 16, 32]) {
        let run = |skip| drive(kind.sets(1, params), params.ways, 3, skip);
        assert!(run(true) == run(false), "{kind} at {params:?}");
    }
}

#[test]
fn each_policy_is_displayed_as_its_flag_value() {
    for kind in PolicyKind::value_variants() {
        assert_eq!(kind.to_string(), kind.to_possible_value().unwrap().get_name());
    }
}
