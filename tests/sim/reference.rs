//! Plain models of the policies in the tables of docs/policies.md, written from that page's
//! definitions. They share no code with the simulator, and are given each key as its hash.

use std::collections::VecDeque;

/// The hits of a cache that starts empty.
pub fn hits(policy: &str, entries: usize, ways: usize, hp: usize, keys: &[u64]) -> usize {
    let sets = entries / ways;
    match policy {
        "bmc" | "lru" => count(sets, keys, || lru(ways, 0)),
        "lru-challenger" => count(sets, keys, || lru(ways, hp)),
        "bmc-challenger" => count(sets, keys, || bmc_challenger(hp)),
        "challenger" => count(sets, keys, || challenger(ways)),
        _ => panic!("{policy} has no reference model"),
    }
}

/// A set is a function that takes a request and says whether it hit.
fn count<S: FnMut(u64) -> bool>(sets: usize, keys: &[u64], new_set: impl Fn() -> S) -> usize {
    let mut cache: Vec<S> = (0..sets).map(|_| new_set()).collect();
    keys.iter()
        .filter(|&&key| cache[((u128::from(key) * sets as u128) >> 64) as usize](key))
        .count()
}

/// When full, admits a key that has missed `repeats` more times running.
fn lru(ways: usize, repeats: usize) -> impl FnMut(u64) -> bool {
    let (mut oldest_first, mut misses_running) = (Vec::new(), Vec::new());
    move |key| {
        let found = oldest_first.iter().position(|&present| present == key);
        if let Some(at) = found {
            oldest_first.remove(at);
        } else if oldest_first.len() == ways {
            misses_running.retain(|&missed| missed == key);
            misses_running.push(key);
            if misses_running.len() <= repeats {
                return false;
            }
            misses_running.clear();
            oldest_first.remove(0);
        }
        oldest_first.push(key);
        found.is_some()
    }
}

/// The incumbent leaves after `hp` repeated misses without a hit.
fn bmc_challenger(hp: usize) -> impl FnMut(u64) -> bool {
    let (mut incumbent, mut last_miss, mut repeats) = (None, None, 0);
    move |key| {
        let hit = incumbent == Some(key);
        repeats += usize::from(last_miss.replace(key) == Some(key));
        if hit || incumbent.is_none() || repeats == hp {
            (incumbent, last_miss, repeats) = (Some(key), None, 0);
        }
        hit
    }
}

fn challenger(ways: usize) -> impl FnMut(u64) -> bool {
    let fingerprint = |key: u64| key >> 8 & 0xfff;
    // Each holds a key, or its fingerprint, and HP; oldest first.
    let [mut window, mut outside, mut challengers] = [const { VecDeque::<(u64, u8)>::new() }; 3];
    let w = ways as f64;
    let (mut window_size, mut misses) = (w / 4.0, 0);
    move |key| {
        if window.iter().any(|entry| entry.0 == key) {
            return true;
        }
        let found = outside.iter().position(|entry| entry.0 == key);
        let mut hp = found.map_or(0, |at| outside.remove(at).unwrap().1);
        if found.is_none() {
            misses += 1;
            if misses % (16 * ways) == 0 {
                let all = window.iter_mut().chain(&mut outside).chain(&mut challengers);
                all.for_each(|entry| entry.1 /= 2);
            }
            if let Some(at) = challengers.iter().position(|entry| entry.0 == fingerprint(key)) {
                hp = challengers.remove(at).unwrap().1;
                let newer = (challengers.len() - at) as f64;
                if newer < w / 4.0 {
                    window_size += 0.25;
                } else if newer >= 2.0 * w - w / 4.0 {
                    window_size -= 1.0;
                }
                window_size = window_size.clamp(w / 16.0, w * 3.0 / 4.0);
            }
            if window.len() + outside.len() == ways {
                let lowest = (0..outside.len()).min_by_key(|&at| outside[at].1).unwrap();
                let (loser, hp) = outside.remove(lowest).unwrap();
                challengers.push_back((fingerprint(loser), hp));
                challengers.drain(..challengers.len().saturating_sub(2 * ways));
            }
        }
        window.push_back((key, (hp + 1).min(15)));
        outside.extend(window.drain(..window.len().saturating_sub(window_size.round() as usize)));
        found.is_some()
    }
}
