//! A thread's sessions, reused without allocating, and the queue of those that have news.

use std::collections::VecDeque;

use super::session::{Session, State, Wait};
use crate::cache::prefetch_range;
use crate::engine::ids::{SessionId, Transport};
use crate::engine::time::Timestamp;

/// A pool is never cut shorter than this.
const KEPT_ENTRIES: usize = 64;

#[derive(Default)]
struct Entry {
    session: Session,
    generation: u32,
    open: bool,
    queued: bool,
}

/// The entries of one transport. If both shared a table, a connection that was opened during a burst
/// of datagrams would keep that table, and the event loop's own, at their full length.
#[derive(Default)]
struct Pool {
    entries: Vec<Entry>,
    free: Vec<u32>,
    /// How many entries at the bottom of `free` had no buffers after the last shrink.
    shrunk: usize,
    /// How many entries at the bottom of `free` have not been used since then.
    unused: usize,
    /// The generation of a new entry. It is later than that of any entry that has been cut off.
    first_generation: u32,
}

#[derive(Default)]
pub struct SessionTable {
    pools: [Pool; 2],
    ready: VecDeque<SessionId>,
}

impl SessionTable {
    #[inline(always)]
    pub fn open(&mut self, transport: Transport, now: Timestamp) -> (SessionId, &mut Session) {
        let pool = &mut self.pools[transport as usize];
        let index = pool.free.pop().unwrap_or_else(|| {
            pool.entries.push(Entry { generation: pool.first_generation, ..Entry::default() });
            pool.entries.len() as u32 - 1
        });
        pool.unused = pool.unused.min(pool.free.len());
        let entry = &mut pool.entries[index as usize];
        entry.open = true;
        entry.session.begin(transport, now);
        (SessionId::new(transport, index, entry.generation), &mut entry.session)
    }

    #[inline]
    fn entry(&mut self, id: SessionId) -> Option<&mut Entry> {
        let entry = self.pools[id.transport() as usize].entries.get_mut(id.index())?;
        (entry.generation == id.generation).then_some(entry)
    }

    #[inline]
    pub fn get(&self, id: SessionId) -> Option<&Session> {
        let entry = self.pools[id.transport() as usize].entries.get(id.index())?;
        (entry.generation == id.generation).then_some(&entry.session)
    }

    #[inline]
    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.entry(id).map(|entry| &mut entry.session)
    }

    /// Starts loading a connection's session, without looking at it.
    #[inline]
    pub fn prefetch(&self, index: usize) {
        let start = self.pools[Transport::Tcp as usize].entries.as_ptr().wrapping_add(index).addr();
        prefetch_range(start..start + size_of::<Entry>());
    }

    #[inline]
    pub fn close(&mut self, id: SessionId) {
        let Some(entry) = self.entry(id) else { return };
        if !entry.session.input.is_empty() || !entry.session.progress.replies.is_empty() {
            entry.session.abort();
        }
        (entry.open, entry.queued) = (false, false);
        entry.generation = entry.generation.wrapping_add(1);
        self.pools[id.transport() as usize].free.push(id.index() as u32);
    }

    /// The open sessions of a transport that pass `filter`.
    pub fn select(
        &self,
        transport: Transport,
        filter: impl Fn(&Session) -> bool,
    ) -> Vec<SessionId> {
        if self.count(transport) == 0 {
            return Vec::new();
        }
        let selected = (self.pools[transport as usize].entries.iter().zip(0..))
            .filter(|(entry, _)| entry.open && filter(&entry.session))
            .map(|(entry, index)| SessionId::new(transport, index, entry.generation));
        selected.collect()
    }

    #[inline]
    pub fn count(&self, transport: Transport) -> usize {
        let pool = &self.pools[transport as usize];
        pool.entries.len() - pool.free.len()
    }

    fn len(&self) -> usize {
        self.count(Transport::Tcp) + self.count(Transport::Udp)
    }

    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    #[inline]
    pub fn wake(&mut self, id: SessionId) {
        if self.entry(id).is_some_and(|entry| !std::mem::replace(&mut entry.queued, true)) {
            self.ready.push_back(id);
        }
    }

    /// Takes the first session that has news. It cannot be woken until [`SessionTable::end_turn`].
    #[inline]
    pub fn pop_ready(&mut self) -> Option<SessionId> {
        self.ready.pop_front()
    }

    /// Lets a session be woken again, and does so at once if it can already run again.
    #[inline]
    pub fn end_turn(&mut self, id: SessionId) {
        let Some(entry) = self.entry(id) else { return };
        entry.queued = matches!(entry.session.progress.state, State::Running);
        if entry.queued {
            self.ready.push_back(id);
        }
    }

    /// Wakes a session in the state `next`, and returns it, if it still waits for this reason.
    pub fn end_wait(&mut self, id: SessionId, wait: Wait, next: State) -> Option<&mut Session> {
        self.get(id).filter(|session| session.wait() == Some(wait))?;
        self.wake(id);
        let session = self.get_mut(id)?;
        session.progress.state = next;
        Some(session)
    }

    /// Adds to a queue of waiting sessions. Clients may come and go without end while it stands
    /// still, so the closed ones are taken out now and then.
    pub fn enqueue(&mut self, queue: &mut VecDeque<SessionId>, id: SessionId) {
        queue.push_back(id);
        if queue.len() > 2 * self.len() {
            queue.retain(|&id| self.entry(id).is_some());
        }
    }

    /// Gives back the memory that has not been needed since the last call.
    pub fn shrink(&mut self) {
        self.pools.iter_mut().for_each(Pool::shrink);
        self.ready.shrink_to(2 * self.len().max(KEPT_ENTRIES));
    }
}

impl Pool {
    fn shrink(&mut self) {
        let used = (self.entries.len() - self.unused).max(KEPT_ENTRIES);
        // If a burst's buffers stayed, the allocator could not give back the pages that they lie in.
        for &index in self.free.get(self.shrunk..self.unused).unwrap_or_default() {
            self.entries[index as usize].session = Session::default();
        }
        (self.shrunk, self.unused) = (self.unused, self.free.len());
        if self.entries.len() > 2 * used {
            self.cut_off_closed(used);
        }
    }

    /// Gives back the end of the pool, which a burst has left closed.
    fn cut_off_closed(&mut self, at_least: usize) {
        let last_open = self.entries.iter().rposition(|entry| entry.open);
        let len = last_open.map_or(0, |last| last + 1).max(at_least);
        if 2 * len > self.entries.len() {
            return;
        }
        let generations = self.entries.drain(len..).map(|entry| entry.generation);
        self.first_generation = generations.fold(self.first_generation, u32::max);
        self.entries.shrink_to_fit();
        self.free.retain(|&index| (index as usize) < len);
        self.free.shrink_to_fit();
        (self.shrunk, self.unused) = (0, self.free.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bursts_entries_are_given_back_and_their_ids_name_no_later_session() {
        let mut table = SessionTable::default();
        let burst = |table: &mut SessionTable| -> Vec<SessionId> {
            (0..4000).map(|_| table.open(Transport::Udp, Timestamp(0)).0).collect()
        };
        let old = burst(&mut table);
        table.open(Transport::Tcp, Timestamp(0));
        old.iter().filter(|id| id.index() != 700).for_each(|&id| table.close(id));
        table.shrink();
        assert_eq!(
            table.pools[Transport::Udp as usize].entries.len(),
            4000,
            "they have only just been needed"
        );
        table.shrink();
        assert_eq!((table.pools[Transport::Udp as usize].entries.len(), table.len()), (701, 2));
        let new = burst(&mut table);
        assert!(new.iter().all(|&id| table.get(id).is_some()));
        assert!(old.iter().all(|&id| table.get(id).is_some() == (id.index() == 700)));
    }

    #[test]
    fn closed_sessions_keep_their_buffers_only_while_that_many_are_in_use() {
        let mut table = SessionTable::default();
        let mut kept_after = |sessions: usize| {
            let open = |_| {
                let (id, session) = table.open(Transport::Udp, Timestamp(0));
                session.input.receive(b"mn");
                id
            };
            let ids: Vec<SessionId> = (0..sessions).map(open).collect();
            ids.into_iter().for_each(|id| table.close(id));
            table.shrink();
            table.pools[Transport::Udp as usize]
                .entries
                .iter()
                .filter(|entry| entry.session.capacity() > 0)
                .count()
        };
        assert_eq!([100, 100, 30, 50, 0].map(&mut kept_after), [100, 100, 30, 50, 0]);
    }
}
