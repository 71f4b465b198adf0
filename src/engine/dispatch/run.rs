//! Runs the requests in a session's input, in order, until one has to wait.

use arrayvec::ArrayVec;

use super::{Caller, Dispatcher, Ran};
use crate::cache::Key;
use crate::engine::buffer::SMALL;
use crate::engine::ids::{SessionId, Slot, Transport};
use crate::engine::metrics::Counter;
use crate::engine::sessions::{Limits, Session, State, Wait};
use crate::protocol::{Request, Scratch};

/// The keys of a multi-get are looked up this many at a time, so that their cache misses overlap.
const BATCH: usize = 32;

impl Dispatcher<'_> {
    /// Runs as many of a session's requests as it may, and leaves in its state why it stopped.
    #[inline]
    pub fn run_session(
        &mut self,
        id: SessionId,
        session: &mut Session,
        limits: Limits,
        scratch: &mut Scratch,
    ) {
        while let State::Running = session.progress.state {
            if let Err(wait) = self.run_next(id, session, limits, scratch) {
                self.stop(session, wait, limits);
            }
        }
        let wait = session.wait();
        let (has_run_all, awaits_replies) =
            (wait == Some(Wait::Input), wait == Some(Wait::Replies));
        session.batch.update(&session.progress.replies, has_run_all, awaits_replies);
    }

    #[inline(never)]
    fn run_next(
        &mut self,
        id: SessionId,
        session: &mut Session,
        limits: Limits,
        scratch: &mut Scratch,
    ) -> Result<(), Wait> {
        if session.input.decoder.is_in_retrieval() && !session.is_abandoned {
            while self.run_keys(id, session, limits)? == BATCH {}
        }
        session.check_backlog(limits)?;
        let (mut decoder, input) = (session.input.decoder, session.input.unread());
        let Some((used, request)) = decoder.decode(input, self.shared.dialect(), scratch) else {
            session.input.decoder = decoder;
            return Err(Wait::Input);
        };
        session.batch.has_write |= matches!(request, Request::Forward(_));
        if !(session.is_abandoned && matches!(request, Request::Read(..) | Request::Tunnel(..))) {
            let mut caller = Caller::new(id, &mut session.progress, &session.input, limits);
            let ran = self.run(request, used <= input.len(), &mut caller)?;
            note_run(session, ran);
        }
        session.input.advance(used, decoder);
        Ok(())
    }

    /// Runs a batch of the keys of a `get` line that is under way, and returns how many. The line's
    /// last key is left for the decoder.
    #[inline(never)]
    fn run_keys(
        &mut self,
        id: SessionId,
        session: &mut Session,
        limits: Limits,
    ) -> Result<usize, Wait> {
        let (input, table) = (session.input.unread(), &self.shared.table);
        let Some((format, keys)) = session.input.decoder.next_reads(input, self.shared.dialect())
        else {
            return Ok(0);
        };
        // Each key's start and end are counted from the end of the key before it.
        let mut batch: ArrayVec<(usize, usize, u64), BATCH> = ArrayVec::new();
        let mut passed = input.as_ptr().addr();
        for key in keys.take(BATCH) {
            let (start, hash) = (key.as_ptr().addr() - passed, table.key(key).hash);
            table.prefetch_shard(hash);
            batch.push((start, start + key.len(), hash));
            passed += start + key.len();
        }
        table.prefetch_reads(batch.iter().map(|&(.., hash)| hash));
        for &(start, end, hash) in &batch {
            session.check_backlog(limits)?;
            let key = Key { bytes: &session.input.unread()[start..end], hash };
            let mut caller = Caller::new(id, &mut session.progress, &session.input, limits);
            let ran = self.read(key, format, &mut caller)?;
            note_run(session, ran);
            session.input.pass_key(end);
        }
        Ok(batch.len())
    }

    /// Makes a session wait. A datagram is dropped rather than put in a queue.
    #[inline]
    fn stop(&mut self, session: &mut Session, mut wait: Wait, limits: Limits) {
        match wait {
            Wait::Pipeline(_) | Wait::ReplyMemory if session.transport() == Transport::Udp => {
                self.metrics.add(Counter::DropOverload);
                return session.abort();
            }
            Wait::ReplyMemory if !session.progress.has_turn => {
                self.metrics.add(Counter::MemoryWaits)
            }
            Wait::Input
                if session.input.unread().len() > SMALL
                    && !session.input.has_ended
                    && limits.pauses_long_requests =>
            {
                self.metrics.add(Counter::MemoryWaits);
                wait = Wait::InputMemory;
            }
            _ => {}
        }
        session.progress.state = State::Waiting(wait);
    }
}

/// Notes how far back the input may have to be run again. The input must still be at the request.
#[inline(always)]
fn note_run(session: &mut Session, ran: Ran) {
    session.progress.has_turn = false;
    match ran {
        Ran::Answered => {}
        Ran::Repeatable(slot) => session.input.checkpoint(slot),
        Ran::Unrepeatable => session.input.commit(Slot::MAX),
    }
}
