//! The fuzzers' checks, over a quick, seeded run of mutations.

#[path = "../fuzz/checks.rs"]
mod checks;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

#[test]
fn every_parser_keeps_its_invariants_under_mutation() {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    for (name, check, seeds) in checks::targets() {
        for _ in 0..8000 {
            let mut input = seeds.choose(&mut rng).unwrap().clone();
            for _ in 0..rng.random_range(0..5) {
                let (at, from) =
                    (rng.random_range(0..input.len()), rng.random_range(0..input.len()));
                match rng.random_range(0..5) {
                    0 => input.truncate(at + 1),
                    1 => input.insert(at, *b" \r\n\0-9,\"".choose(&mut rng).unwrap()),
                    2 => {
                        drop(input.splice(at..at, input[from..input.len().min(from + 9)].to_vec()))
                    }
                    _ => input[at] = rng.random(),
                }
            }
            assert!(
                std::panic::catch_unwind(|| check(&input)).is_ok(),
                "{name}: {}",
                input.escape_ascii()
            );
        }
    }
}
