//! The pool against a model kernel that is slow, full and late to publish.

use std::collections::VecDeque;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;

const RING: usize = 128;
const BUDGET: Budget = Budget { first_depth: 64, max_depth: 256, max_out: RING };

/// A ring that the kernel reads. As before Linux 6.17, it publishes how far it has read only when
/// it has used up the entries that it last saw.
#[derive(Default)]
struct LateRing {
    frames: VecDeque<u32>,
    seen: usize,
    unpublished: usize,
}

impl LateRing {
    /// All or nothing, as libxdp's rings are.
    fn produce(&mut self, frames: &[u32], size: usize) -> usize {
        let fits = self.frames.len() + self.unpublished + frames.len() <= size;
        let taken = if fits { frames } else { &[] };
        self.frames.extend(taken);
        taken.len()
    }

    fn consume(&mut self) -> Option<u32> {
        if self.seen == 0 {
            (self.seen, self.unpublished) = (self.frames.len(), 0);
        }
        let frame = self.frames.pop_front()?;
        (self.seen, self.unpublished) = (self.seen - 1, self.unpublished + 1);
        Some(frame)
    }
}

struct Model {
    random: Xoshiro256PlusPlus,
    /// The chance that the device is busy, and that it drops a frame.
    trouble: f64,
    fill: LateRing,
    rx: VecDeque<u32>,
    tx: LateRing,
    device: VecDeque<u32>,
    completion: VecDeque<u32>,
    on_wire: u64,
    dropped: u64,
}

impl Model {
    /// Returns how many of the frames found a place.
    fn arrive(&mut self, count: usize) -> usize {
        let room = count.min(RING - self.rx.len());
        let frames: Vec<u32> = (0..room).map_while(|_| self.fill.consume()).collect();
        self.rx.extend(&frames);
        frames.len()
    }

    fn finish_sending(&mut self, count: usize) {
        self.completion.extend(self.device.drain(..count.min(self.device.len())));
    }
}

fn take(ring: &mut VecDeque<u32>, frames: &mut [u32]) -> usize {
    frames.iter_mut().map_while(|slot| ring.pop_front().map(|frame| *slot = frame)).count()
}

impl Rings for Model {
    type Frame = u32;

    fn fill(&mut self, frames: &[u32]) -> usize {
        self.fill.produce(frames, BUDGET.max_depth)
    }

    fn receive(&mut self, frames: &mut [u32]) -> usize {
        take(&mut self.rx, frames)
    }

    fn backlog(&mut self) -> usize {
        self.rx.len()
    }

    fn transmit(&mut self, frames: &[u32]) -> usize {
        self.tx.produce(frames, RING)
    }

    fn kick(&mut self) -> Kick {
        for _ in 0..FRAMES_PER_KICK {
            if self.random.random_bool(self.trouble) {
                return Kick::Again;
            }
            let Some(frame) = self.tx.consume() else { return Kick::Done };
            if self.random.random_bool(self.trouble) {
                self.completion.push_back(frame);
                self.dropped += 1;
                return Kick::Dropped;
            }
            self.device.push_back(frame);
            self.on_wire += 1;
        }
        Kick::Again
    }

    fn complete(&mut self, frames: &mut [u32]) -> usize {
        take(&mut self.completion, frames)
    }
}

fn pool(seed: u64, trouble: f64) -> FramePool<Model> {
    let model = Model {
        random: Xoshiro256PlusPlus::seed_from_u64(seed),
        trouble,
        fill: LateRing::default(),
        rx: VecDeque::new(),
        tx: LateRing::default(),
        device: VecDeque::new(),
        completion: VecDeque::new(),
        on_wire: 0,
        dropped: 0,
    };
    FramePool::new(model, (0..BUDGET.frames() as u32).collect(), BUDGET)
}

fn assert_each_frame_is_in_one_place(pool: &FramePool<Model>) {
    let Model { fill, rx, tx, device, completion, .. } = &pool.rings;
    let with_kernel = [&fill.frames, rx, &tx.frames, device, completion].into_iter().flatten();
    let mut all: Vec<u32> = with_kernel.chain(&pool.free).chain(&pool.queued).copied().collect();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..BUDGET.frames() as u32));
}

#[test]
fn no_frame_is_lost_and_every_reply_is_sent_or_counted_once() {
    let (mut overflowed, mut held_back) = (0, 0);
    for seed in 0..100 {
        let mut pool = pool(seed, [0.0, 0.02, 0.3][seed as usize % 3]);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let (mut arrived, mut replies, mut batch) = (0, 0, [0; BATCH]);
        for _ in 0..400 {
            match random.random_range(0..5) {
                0 => arrived += pool.rings.arrive(random.random_range(0..300)),
                1 => pool.rings.finish_sending(random.random_range(0..200)),
                2 => {
                    let count = pool.receive(&mut batch);
                    let answered = random.random_range(0..=count);
                    batch[..answered].iter().for_each(|&frame| pool.queue(frame));
                    batch[answered..count].iter().for_each(|&frame| pool.release(frame));
                    replies += answered;
                }
                3 => {
                    for _ in 0..random.random_range(0..50) {
                        let Some(frame) = pool.allocate() else { break };
                        pool.queue(frame);
                        replies += 1;
                    }
                }
                _ => {
                    pool.flush();
                    held_back += pool.queued.len();
                }
            }
            assert_each_frame_is_in_one_place(&pool);
        }
        pool.rings.trouble = 0.0;
        for _ in 0..10 {
            let count = pool.receive(&mut batch);
            batch[..count].iter().for_each(|&frame| pool.release(frame));
            pool.rings.finish_sending(usize::MAX);
            pool.flush();
        }
        let FrameCounts { received, sent, unsent } = pool.counts;
        assert_eq!(
            (received, sent, sent + unsent, pool.frames_out()),
            (arrived as u64, pool.rings.on_wire, replies as u64, 0),
            "seed {seed}"
        );
        assert!(pool.rings.arrive(1) == 1 && pool.allocate().is_some(), "seed {seed}");
        overflowed += unsent - pool.rings.dropped;
    }
    assert!(overflowed > 0 && held_back > 0, "the model never filled a ring");
}

#[test]
fn a_device_that_never_sends_does_not_starve_receiving() {
    let (mut pool, mut batch) = (pool(0, 1.0), [0; BATCH]);
    for _ in 0..100 {
        assert!(pool.rings.arrive(BATCH) > 0);
        let count = pool.receive(&mut batch);
        batch[..count].iter().for_each(|&frame| pool.queue(frame));
        pool.flush();
    }
    let counts = pool.finish();
    assert_eq!((counts.sent, counts.unsent), (0, counts.received));
}
