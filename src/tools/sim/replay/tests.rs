//! Every operation through the engine, including those that only a capture has.

use std::time::Duration;

use clap::Parser;

use super::*;
use crate::tools::workload::trace::{Status, Wants};
use Operation::*;

#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    options: Options,
}

/// The hits among requests for one key, a second apart, each with its exptime and answer.
fn hits(requests: &[(Operation, i64, Option<Status>)]) -> u64 {
    let options = Cli::parse_from(["sim", "--zipf", "1", "--memory", "1M"]).options;
    let mut memcached = Memcached::new(&options);
    let steps = requests.iter().zip(0..).map(|(&(operation, exptime, status), second)| {
        let time = Some(Duration::from_secs(second));
        memcached.step(7, Record { time, exptime, status, ..Record::of(operation) }).unwrap()
    });
    let table = Table::new(options.live_caches().unwrap()[0].1, 0).unwrap();
    let mut appliance =
        Appliance::new(Arc::new(Shared::new(table, ReplyLimiter::default(), options.max_age)));
    appliance.run(&steps.collect::<Vec<_>>()).unwrap();
    appliance.finish().hits
}

const GET: (Operation, i64, Option<Status>) = (Operation::GET, 0, None);

#[test]
fn only_a_set_or_a_write_that_leaves_the_value_is_followed_by_a_hit() {
    let dropping = [MetaSet, Replace, Cas, Append, Delete, Modify, Flush];
    let kept = [Gat, Touch, Vivify, Add, Set].map(|operation| (operation, 2));
    // A stale item is not cached again until it is replaced.
    for (operation, expected) in
        kept.into_iter().chain(dropping.map(|own| (own, 1))).chain([(MarkStale, 0)])
    {
        assert_eq!(hits(&[GET, (operation, 0, None), GET, GET]), expected, "{operation:?}");
    }
}

#[test]
fn every_write_to_an_absent_key_is_answered() {
    for operation in [Gat, Touch, Set, MetaSet, Add, Replace, Cas, Append, Delete, Modify] {
        assert_eq!(hits(&[(Delete, 0, None), (operation, 0, None), GET, GET]), 1, "{operation:?}");
    }
    // A placeholder is not cached.
    assert_eq!(hits(&[(Vivify, 60, Some(Status::Missing)), GET, GET]), 0);
}

#[test]
fn a_touch_shortens_an_entrys_life() {
    // Touched at second 1 for 5 seconds, it is served before second 4.
    assert_eq!(hits(&[GET, (Touch, 5, None), GET, GET, GET, GET]), 2);
}

#[test]
fn only_memcached_can_tell_a_ttl() {
    let with_ttl = (Get(Wants { ttl: true, meta: true, cas: false }), 0, None);
    assert_eq!(hits(&[(Set, 60, None), with_ttl, with_ttl]), 0);
    assert_eq!(hits(&[(Set, 0, None), with_ttl, with_ttl]), 1);
}
