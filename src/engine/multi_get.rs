//! The keys of a multi-get, run in batches so that their cache misses overlap.

use arrayvec::ArrayVec;

use super::dispatch::{Caller, Dispatcher};
use super::memory::Memory;
use super::session::Session;
use super::{SessionId, Timestamp};
use crate::cache::Key;

const BATCH: usize = 32;

/// Runs the next keys of a `get` line that is under way, short of its last. Returns whether any
/// ran. It stops at a key that has to wait, which is left for the decoder like any other request.
#[inline(never)]
pub fn run_keys(
    dispatcher: &mut Dispatcher,
    memory: &Memory,
    (id, session): (SessionId, &mut Session),
    may_ask: bool,
    now: Timestamp,
) -> bool {
    let (input, table) = (session.input.unread(), &dispatcher.shared.table);
    let Some((format, keys)) = session.input.decoder.next_reads(input, dispatcher.shared.dialect())
    else {
        return false;
    };
    // Each key's place in the input, once those before it have been passed.
    let mut batch: ArrayVec<(usize, usize, u64), BATCH> = ArrayVec::new();
    let mut passed = input.as_ptr().addr();
    for key in keys.take(BATCH) {
        let (start, hash) = (key.as_ptr().addr() - passed, table.key(key).hash);
        table.prefetch_shard(hash);
        batch.push((start, start + key.len(), hash));
        passed += start + key.len();
    }
    table.prefetch_reads(batch.iter().map(|&(.., hash)| hash));
    let allowance = memory.allowance();
    for (count, &(start, end, hash)) in batch.iter().enumerate() {
        if !session.may_run(allowance) {
            return count > 0;
        }
        let mut caller = Caller {
            id,
            may_ask,
            may_ask_large: memory.admits_large_reply(session),
            may_hit_early: !session.input.is_repeating(),
            progress: &mut session.progress,
        };
        let key = Key { bytes: &session.input.unread()[start..end], hash };
        let Ok(ran) = dispatcher.read(key, format, &mut caller, now) else { return count > 0 };
        session.note_run(ran);
        session.input.pass_key(end);
    }
    !batch.is_empty()
}
