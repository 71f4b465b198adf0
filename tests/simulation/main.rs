//! Several engines on one table, a model memcached and clients of every kind, on virtual time.
//!
//! `SEED=7` runs one seed, and `SEEDS=100000` that many of each scenario.

mod client;
#[allow(dead_code, reason = "shared with the lab's tests")]
#[path = "../common/commands.rs"]
mod commands;
#[path = "../common/history.rs"]
mod history;
mod memcached;
mod thread;
mod world;

use history::{Operation, check};
use world::{Scenario, World};
use xdp_cache::internals::{Counter, ThreadMetrics};

type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// Returns the metrics of all runs together, and how many commands went unanswered on each transport.
fn simulate(seeds: u64, scenario: Scenario) -> (ThreadMetrics, [usize; 2]) {
    let setting = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    let seeds = setting("SEED").map_or(0..setting("SEEDS").unwrap_or(seeds), |seed| seed..seed + 1);
    let (mut total, mut unanswered, mut operations) = (ThreadMetrics::default(), [0; 2], 0);
    for seed in seeds {
        let run = || {
            let mut world = World::new(seed, scenario);
            world.run();
            world.check();
            world
        };
        let mut world =
            std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("SEED={seed} fails"));
        world.threads.iter_mut().for_each(|thread| total += thread.engine.metrics());
        unanswered =
            [0, 1].map(|transport| unanswered[transport] + world.workload.unanswered[transport]);
        operations += world.workload.history.len();
    }
    println!("{operations} operations, {} hits, {unanswered:?} unanswered", total.hits());
    (total, unanswered)
}

#[test]
fn with_delays_every_command_is_answered_in_a_valid_order() {
    let (metrics, unanswered) = simulate(3000, Scenario::default());
    assert_eq!(unanswered, [0; 2]);
    use Counter::*;
    for counter in [TcpHits, UdpHits, AbsentHits, BypassedReads, CoalescedFetches, RepeatedReads] {
        assert!(metrics.counters[counter] > 0, "{counter:?}");
    }
}

#[test]
fn with_lost_stuck_and_garbled_backend_connections_histories_are_valid_and_caching_returns() {
    let (metrics, unanswered) = simulate(2000, Scenario { faults: true, scarce_memory: false });
    assert!(unanswered[0] > 0 && metrics.hits() > 0);
}

#[test]
fn with_scarce_memory_connections_wait_and_none_is_closed() {
    let (metrics, [on_connections, _]) =
        simulate(500, Scenario { faults: false, scarce_memory: true });
    assert!(metrics.counters[Counter::MemoryWaits] > 0);
    assert_eq!(on_connections, 0);
    simulate(200, Scenario { faults: true, scarce_memory: true });
}

#[test]
fn a_seed_gives_the_same_run_again() {
    let [first, second] = [(); 2].map(|()| {
        let mut world = World::new(1, Scenario { faults: true, scarce_memory: true });
        world.run();
        format!("{:?}", world.workload.history)
    });
    assert!(first == second && first.len() > 1000);
}

#[test]
fn the_checker_refuses_each_kind_of_impossible_history() {
    let operation = |is_write, session, key, version, (sent, answered)| Operation {
        session,
        key,
        version,
        is_write,
        sent,
        answered,
    };
    let write = |session, key, version, times| operation(true, session, key, version, times);
    let read = |session, key, version, times| operation(false, session, key, version, times);
    let always = (0, 9);
    // Each is valid until its last operation is given the other version.
    for (mut history, wrong_version) in [
        // A stale read, a read from the future, and a read that goes back.
        (vec![write(1, 0, 1, (0, 1)), read(2, 0, 1, (2, 3))], 0),
        (vec![write(1, 0, 1, (2, 3)), read(2, 0, 0, (0, 1))], 1),
        (vec![write(1, 0, 1, always), read(2, 0, 1, (1, 2)), read(3, 0, 1, (3, 4))], 0),
        // Two increments with one result.
        (vec![write(1, 0, 1, always), write(2, 0, 2, always)], 1),
        // Valid for each key alone: a multi-get sees the later write only, and two clients each miss the other's.
        (
            vec![
                write(1, 1, 1, always),
                write(1, 0, 1, always),
                read(2, 0, 1, always),
                read(2, 1, 1, always),
            ],
            0,
        ),
        (
            vec![
                write(1, 0, 1, always),
                read(1, 1, 0, always),
                write(2, 1, 1, always),
                read(2, 0, 1, always),
            ],
            0,
        ),
    ] {
        assert!(check(&history).is_ok(), "{history:?}");
        history.last_mut().unwrap().version = wrong_version;
        assert!(check(&history).is_err(), "{history:?}");
    }
}
