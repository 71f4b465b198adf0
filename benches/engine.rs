//! The worker's own time for each request, without the kernel's. Each figure is for one request.

#[path = "../tests/common/mod.rs"]
mod common;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use criterion::{Criterion, criterion_group, criterion_main};
use xdp_cache::PolicyKind;
use xdp_cache::internals::*;

/// Name, memory and entries.
const TABLES: [(&str, usize, u64); 4] = [
    ("hot", 1 << 20, 256),
    ("325K", 32 << 20, 325_000),
    ("3.25M", 320 << 20, 3_250_000),
    ("32.5M", 3200 << 20, 32_500_000),
];

fn parts(c: &mut Criterion) {
    let mut frames = [Frame { buffer: &mut [0; common::FRAME], len: 0 }];
    common::write_gets(&common::path(), &mut frames, || 1);
    let [Frame { buffer, len }] = frames;
    c.bench_function("parse", |b| {
        b.iter(|| {
            let frame = black_box(&buffer[..len]);
            lone_get(udp::parse_request(&frame[parse_frame(frame)?.payload()])?.1)
                .map(|(key, _)| key.len())
        })
    });
    let layout = parse_frame(&buffer[..len]).unwrap();
    let (shared, keys) = common::filled(1 << 20, 256);
    let (table, key, value) = (&shared.table, common::key(keys[0]), &mut [0; MAX_VALUE]);
    c.bench_function("probe", |b| {
        b.iter(|| match table.read(table.key(black_box(&key)), 0, value) {
            Lookup::Hit(meta, _) => meta.flags,
            _ => panic!("the key is cached"),
        })
    });
    let (value, ttl, recache) = (&[b'v'; 32], Ttl::Never, Recache::default());
    let item = Item { value, flags: 0, cas: 0, ttl, base64_key: false, recache };
    c.bench_function("rewrite", |b| {
        b.iter(|| {
            let mut room = &mut buffer[layout.payload().start + udp::HEADER..];
            let before = room.len();
            ReplyFormat::Classic { cas: false, last: true }.write(
                black_box(&key),
                Some(black_box(&item)),
                &mut room,
            );
            let len = udp::HEADER + before - room.len();
            layout.swap_addresses(buffer);
            layout.finish_headers(buffer, len, 0)
        })
    });
}

/// The time that a worker takes over `requests` hits, frame in to frame out.
fn serve(shared: &Arc<Shared>, requests: u64, mut next_key: impl FnMut() -> u64) -> Duration {
    let (mut engine, mut responder, mut memory) =
        (Engine::connected(shared.clone()), Responder::default(), vec![[0; common::FRAME]; BATCH]);
    let mut frames: Vec<Frame> = memory.iter_mut().map(|buffer| Frame { buffer, len: 0 }).collect();
    let (path, batches) = (common::path(), requests.div_ceil(BATCH as u64));
    let time: Duration = (0..batches)
        .map(|_| {
            common::write_gets(&path, &mut frames, &mut next_key);
            let started = Instant::now();
            responder.respond(&mut engine, &mut frames, Timestamp(0));
            started.elapsed()
        })
        .sum();
    assert_eq!(engine.metrics().hits(), batches * BATCH as u64);
    time.mul_f64(requests as f64 / engine.metrics().hits() as f64)
}

fn batches(c: &mut Criterion) {
    for (name, memory, entries) in TABLES {
        // Built only if the filter lets a benchmark of it run.
        let table = std::sync::LazyLock::new(|| common::filled(memory, entries));
        let draws = |exponent: f64, seed: u64| {
            let (keys, mut zipf) = (&table.1, Zipf::new(table.1.len() as u64, exponent, 0.0, seed));
            move || keys[zipf.request().0 as usize]
        };
        c.bench_function(&format!("batch/{name}"), |b| {
            let mut next_key = draws(0.0, 1);
            b.iter_custom(|requests| serve(&table.0, requests, &mut next_key))
        });
        for threads in [1, 2].into_iter().filter(|_| name == "3.25M") {
            c.bench_function(&format!("threads/{threads}"), |b| {
                let mut sources: Vec<_> = (0..threads).map(|seed| draws(0.99, seed)).collect();
                b.iter_custom(|requests| {
                    std::thread::scope(|scope| {
                        let workers: Vec<_> = sources
                            .iter_mut()
                            .map(|next_key| {
                                scope
                                    .spawn(|| serve(&table.0, requests.div_ceil(threads), next_key))
                            })
                            .collect();
                        workers.into_iter().map(|worker| worker.join().unwrap()).max().unwrap()
                    })
                })
            });
        }
    }
}

/// A miss that displaces an entry, and one that bypasses the cache.
fn misses(c: &mut Criterion) {
    miss(c, "miss", false);
    miss(c, "miss-bypassed", true);
}

/// Frame in, fetch out, answer in, frame out.
fn miss(c: &mut Criterion, name: &str, bypasses: bool) {
    c.bench_function(name, |b| {
        let (mut engine, mut responder, mut memory) = (
            Engine::connected(common::filled(9 << 20, 97_000).0),
            Responder::default(),
            vec![[0; common::FRAME]; BATCH],
        );
        let mut frames: Vec<Frame> =
            memory.iter_mut().map(|buffer| Frame { buffer, len: 0 }).collect();
        let (path, mut unseen, mut answers) = (common::path(), 1_u64 << 32.., Vec::new());
        let mut round = || {
            common::write_gets(&path, &mut frames, || unseen.next().unwrap());
            engine.bypass_cache(bypasses, BATCH as u32);
            let started = Instant::now();
            responder.respond(&mut engine, &mut frames, Timestamp(0));
            let asking = started.elapsed();
            common::answer_fetches(&mut engine, &mut answers);
            let started = Instant::now();
            let replies =
                common::finish_misses(&mut engine, &mut responder, &answers, frames[0].buffer);
            assert_eq!(replies, BATCH);
            asking + started.elapsed()
        };
        b.iter_custom(|requests| {
            let batches = requests.div_ceil(BATCH as u64);
            let time: Duration = (0..batches).map(|_| round()).sum();
            time.mul_f64(requests as f64 / (batches * BATCH as u64) as f64)
        })
    });
}

fn policies(c: &mut Criterion) {
    let mut zipf = Zipf::new(1_000_000, 0.99, 0.0, 1);
    let requests: Vec<SimRequest> = (0..1 << 22)
        .map(|_| SimRequest { key: zipf.request().0, next_use: 0, write: false })
        .collect();
    for &policy in
        PolicyKind::value_variants().iter().filter(|&&policy| policy != PolicyKind::Belady)
    {
        let ways = Ways::Set(if policy.to_string().starts_with("bmc") { 1 } else { 16 });
        let (mut model, mut chunks) = (
            Model::new(Design { policy, entries: 100_000, ways, hp: Some(3) }),
            requests.chunks(256).cycle(),
        );
        c.bench_function(&format!("policy/{policy}"), |b| {
            b.iter_custom(|count| {
                let started = Instant::now();
                chunks
                    .by_ref()
                    .take(count.div_ceil(256) as usize)
                    .for_each(|chunk| model.run(chunk));
                started.elapsed().mul_f64(count as f64 / count.next_multiple_of(256) as f64)
            })
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_millis(1500)).sample_size(20).nresamples(2000);
    targets = parts, batches, misses, policies
}
criterion_main!(benches);
