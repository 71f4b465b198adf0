//! For each policy, requests whose outcome follows from its definition and from no other's.

use clap::ValueEnum;

use super::PolicyKind::{self, *};
use super::{Access, Params};

/// The policy, the ways, the requests (a letter each), and for each miss in a full set the key
/// that leaves, or `-` if the new key is rejected. HP is 2.
const EXAMPLES: [(PolicyKind, usize, &str, &str); 18] = [
    // Hits change nothing.
    (Fifo, 4, "abcd aab efgh", "abcd"),
    // The order of the last uses.
    (Lru, 4, "abcd dcabd efgh", "cabd"),
    // Each time, the key of the request before.
    (Mru, 4, "abcd b ef a g", "bea"),
    // c has one hit. Then b, d and e have two, and b is the oldest. Then f has none.
    (Lfu, 4, "abcd aaa bb c dd e ee fg", "cbf"),
    // The two most recent are safe. Of the other two, a has more hits each time.
    (Lfru, 4, "abcd aa bc efgh", "dbce"),
    // a and c get a second chance, which puts a before e in the queue and c after it.
    (Clock, 4, "abcd ca efgh", "bdae"),
    // The hand passes a and c, and stays among the new keys until hits on them make it wrap.
    (Sieve, 4, "abcd ac efghi hi jkl", "bdefgach"),
    // A hit predicts 0 and a new key 2. Every other miss adds 1 to all, so a is 3 at the fifth.
    (Srrip, 4, "abcd ac efghi", "bdefa"),
    // The root points away from a's half, and then alternates, so c leaves before the older b.
    (TreePlru, 4, "abcd a efgh", "cbda"),
    // c's ghost hit raises the target for keys seen once to 1. While e is the only one, a leaves.
    (Arc, 4, "abcd ab e c fgh", "cdaef"),
    // The second miss admits a key, even with another miss in between.
    (Larc, 4, "abcd ef ef", "--ab"),
    // e needs three misses running, and f makes it start again. b is the least recently used.
    (LruChallenger, 4, "abcd a ee f eee", "-----b"),
    // The small queue holds one key. One hit does not promote a, but its ghost enters the main
    // queue. Two hits promote f. While the small queue is empty, the main one's oldest leaves.
    (S3Fifo, 4, "abcd a e a fff g", "aebc"),
    // The window holds one key. Only e was seen more often than the main part's oldest.
    (Tinylfu, 4, "abcd ee fg", "daf"),
    // The window holds one key. a and b earn 2 HP, and c returns with 2, so it outlasts e. With f
    // in the window the rest tie, and a is the oldest. Out of the window, f has only 1.
    (Challenger, 4, "abcd ab e c fgh", "cdeaf"),
    // c is needed last; then e is never needed again.
    (Belady, 4, "abcd e abde c abd", "ce"),
    // One way, however many the others have, and a hit does not defend it.
    (Bmc, 4, "aa b a b", "aba"),
    // A repeated miss costs 1 HP. A hit restores them; a change of challenger does not.
    (BmcChallenger, 1, "a bb a bb cc", "-----a"),
];

/// Runs `requests` through one set. `salt` varies the keys' hashes, but not their fingerprints.
fn victims(kind: PolicyKind, ways: usize, requests: &str, salt: u64) -> String {
    let ways = if kind.is_direct_mapped() { 1 } else { ways };
    let mut sets = kind.sets(1, Params { ways, hp: 2 });
    let requests = requests.replace(' ', "");
    let (mut keys, mut victims) = (Vec::new(), String::new());
    for (at, key) in requests.char_indices() {
        let next_use = requests[at + 1..].find(key).map_or(u64::MAX, |gap| (at + 1 + gap) as u64);
        let access = Access { hash: salt << 32 | u64::from(key) << 8, next_use };
        let full = keys.len() == ways;
        if let Some(way) = keys.iter().position(|&present| present == key) {
            sets.hit(0, way, access);
        } else if !sets.admit(0, access, full) {
            victims.push('-');
        } else if full {
            let way = sets.evict(0).unwrap();
            victims.push(std::mem::replace(&mut keys[way], key));
            sets.insert(0, way, access);
        } else {
            sets.insert(0, keys.len(), access);
            keys.push(key);
        }
    }
    victims
}

fn policies_that(pass: impl Fn(PolicyKind) -> bool) -> Vec<PolicyKind> {
    PolicyKind::value_variants().iter().copied().filter(|&kind| pass(kind)).collect()
}

#[test]
fn each_example_is_passed_by_its_own_policy_alone() {
    for (owner, ways, requests, expected) in EXAMPLES {
        assert_eq!(victims(owner, ways, requests, 0), expected, "{owner}");
        // Over several salts, so that `random` does not pass by luck.
        let passes = |kind| (0..8).all(|salt| victims(kind, ways, requests, salt) == expected);
        assert_eq!(policies_that(passes), [owner]);
    }
}

#[test]
fn only_random_evicts_each_key_equally_often() {
    let is_uniform = |kind| {
        let all: String = (0..4000).map(|salt| victims(kind, 4, "abcd e", salt)).collect();
        // The binomial's standard deviation is 27.
        "abcd".chars().all(|key| all.matches(key).count().abs_diff(1000) < 110)
    };
    assert_eq!(policies_that(is_uniform), [Random]);
}

#[test]
fn every_other_policy_has_an_example() {
    assert_eq!(policies_that(|kind| EXAMPLES.iter().all(|example| example.0 != kind)), [Random]);
}
