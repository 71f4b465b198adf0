//! A thread's sessions, reused without allocating, and the queue of those that have news.

use std::collections::VecDeque;

use super::session::{Session, State, Wait};
use crate::cache::prefetch_range;
use crate::engine::ids::{SessionId, Transport};
use crate::engine::time::Timestamp;

/// The table is never cut shorter than this.
const KEPT_ENTRIES: usize = 64;

#[derive(Default)]
struct Entry {
    session: Session,
    generation: u32,
    open: bool,
    queued: bool,
}

/// The entries of one transport. They are kept apart so that timing out datagrams, of which there
/// are few, need not look at connections.
#[derive(Default)]
struct Pool {
    all: Vec<u32>,
    free: Vec<u32>,
    /// How many entries at the bottom of `free` had no buffers after the last shrink.
    shrunk: usize,
    /// How many entries at the bottom of `free` have not been used since then.
    unused: usize,
}

#[derive(Default)]
pub struct SessionTable {
    entries: Vec<Entry>,
    pools: [Pool; 2],
    ready: VecDeque<SessionId>,
    /// The generation of a new entry. It is later than that of any entry that has been cut off.
    first_generation: u32,
}

impl SessionTable {
    #[inline(always)]
    pub fn open(&mut self, transport: Transport, now: Timestamp) -> (SessionId, &mut Session) {
        let pool = &mut self.pools[transport as usize];
        let index = pool.free.pop().unwrap_or_else(|| {
            let index = self.entries.len() as u32;
            self.entries.push(Entry { generation: self.first_generation, ..Entry::default() });
            pool.all.push(index);
            index
        });
        pool.unused = pool.unused.min(pool.free.len());
        let entry = &mut self.entries[index as usize];
        entry.open = true;
        entry.session.begin(transport, now);
        (SessionId { index, generation: entry.generation }, &mut entry.session)
    }

    #[inline]
    fn entry(&mut self, id: SessionId) -> Option<&mut Entry> {
        self.entries.get_mut(id.index()).filter(|entry| entry.generation == id.generation)
    }

    #[inline]
    pub fn get(&self, id: SessionId) -> Option<&Session> {
        let entry = self.entries.get(id.index())?;
        (entry.generation == id.generation).then_some(&entry.session)
    }

    #[inline]
    pub fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.entry(id).map(|entry| &mut entry.session)
    }

    /// Starts loading a session, without looking at it.
    #[inline]
    pub fn prefetch(&self, index: usize) {
        let start = self.entries.as_ptr().wrapping_add(index).addr();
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
        let transport = entry.session.transport();
        self.pools[transport as usize].free.push(id.index);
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
        let selected = self.pools[transport as usize].all.iter().filter_map(|&index| {
            let Entry { ref session, generation, open, .. } = self.entries[index as usize];
            (open && filter(session)).then_some(SessionId { index, generation })
        });
        selected.collect()
    }

    #[inline]
    pub fn count(&self, transport: Transport) -> usize {
        let pool = &self.pools[transport as usize];
        pool.all.len() - pool.free.len()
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

    /// Frees the buffers of closed sessions that have not been used since the last call. If they
    /// stayed after a burst, the allocator could not give back the pages that they lie in.
    pub fn shrink(&mut self) {
        let used: usize = self.pools.iter().map(|pool| pool.all.len() - pool.unused).sum();
        for pool in &mut self.pools {
            for &index in pool.free.get(pool.shrunk..pool.unused).unwrap_or_default() {
                self.entries[index as usize].session = Session::default();
            }
            (pool.shrunk, pool.unused) = (pool.unused, pool.free.len());
        }
        if self.entries.len() > 2 * used.max(KEPT_ENTRIES) {
            self.cut_off_closed(used.max(KEPT_ENTRIES));
        }
    }

    /// Gives back the end of the table, which a burst has left closed.
    fn cut_off_closed(&mut self, at_least: usize) {
        let last_open = self.entries.iter().rposition(|entry| entry.open);
        let len = last_open.map_or(0, |last| last + 1).max(at_least);
        if 2 * len > self.entries.len() {
            return;
        }
        let generations = self.entries.drain(len..).map(|entry| entry.generation);
        self.first_generation = generations.fold(self.first_generation, u32::max);
        self.entries.shrink_to_fit();
        self.ready.shrink_to_fit();
        for pool in &mut self.pools {
            for indexes in [&mut pool.all, &mut pool.free] {
                indexes.retain(|&index| (index as usize) < len);
                indexes.shrink_to_fit();
            }
            (pool.shrunk, pool.unused) = (0, pool.free.len());
        }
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
        old.iter().filter(|id| id.index() != 700).for_each(|&id| table.close(id));
        table.shrink();
        assert_eq!(table.entries.len(), 4000, "they have only just been needed");
        table.shrink();
        assert_eq!((table.entries.len(), table.len()), (701, 1));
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
            table.entries.iter().filter(|entry| entry.session.capacity() > 0).count()
        };
        assert_eq!([100, 100, 30, 50, 0].map(&mut kept_after), [100, 100, 30, 50, 0]);
    }
}
