//! A hit allocates nothing, and nor does a miss once the worker has seen as many at a time.

mod common;

use xdp_cache::internals::*;

#[test]
fn a_batch_of_hits_allocates_nothing() {
    let (shared, keys) = common::filled(1 << 20, 5000);
    let (mut engine, mut responder, mut memory) =
        (Engine::connected(shared), Responder::default(), vec![[0; common::FRAME]; BATCH]);
    let mut frames: Vec<Frame> = memory.iter_mut().map(|buffer| Frame { buffer, len: 0 }).collect();
    let (path, mut keys) = (common::path(), keys.iter().copied().cycle());
    let allocations = allocation_counter::measure(|| {
        for _ in 0..500 {
            common::write_gets(&path, &mut frames, || keys.next().unwrap());
            responder.respond(&mut engine, &mut frames, Timestamp(0));
        }
    });
    assert_eq!((allocations.count_total, engine.metrics().hits()), (0, 500 * BATCH as u64));
    assert!(frames.iter().all(|frame| frame.buffer[..frame.len].ends_with(b"vvv\r\nEND\r\n")));
}

#[test]
fn a_batch_of_misses_allocates_nothing() {
    let (shared, _) = common::filled(1 << 20, 5000);
    let (mut engine, mut responder, mut memory) =
        (Engine::connected(shared), Responder::default(), vec![[0; common::FRAME]; BATCH]);
    let mut frames: Vec<Frame> = memory.iter_mut().map(|buffer| Frame { buffer, len: 0 }).collect();
    let (path, mut unseen, mut answers) = (common::path(), 1_u64 << 32.., Vec::new());
    let mut round = |bypasses| {
        engine.bypass_cache(bypasses, BATCH as u32);
        common::write_gets(&path, &mut frames, || unseen.next().unwrap());
        responder.respond(&mut engine, &mut frames, Timestamp(0));
        common::answer_fetches(&mut engine, &mut answers);
        assert_eq!(
            common::finish_misses(&mut engine, &mut responder, &answers, frames[0].buffer),
            BATCH
        );
    };
    for bypasses in [false, true] {
        round(bypasses);
        let allocations = allocation_counter::measure(|| (0..500).for_each(|_| round(bypasses)));
        assert_eq!(allocations.count_total, 0);
    }
}
