use std::time::Duration;

use crate::engine::tests::{Harness, harnesses};
use crate::engine::{BackendConnection, BackendId, Engine, SessionId};

const MAIN: BackendId = BackendId::MAIN;

struct Connected {
    harness: Harness,
}

impl Connected {
    /// An engine whose main connection memcached has answered.
    fn new() -> Self {
        let [mut harness] = harnesses();
        harness.engine = Engine::new(harness.engine.shared().clone());
        let mut this = Self { harness };
        assert!(this.is_paused() && this.connects());
        assert_eq!(this.flush(), "mn\r\n");
        this.reply("MN\r\n");
        assert!(!this.is_paused());
        this
    }

    fn backend(&mut self) -> &mut BackendConnection {
        self.harness.engine.backend(MAIN)
    }

    fn is_paused(&self) -> bool {
        self.harness.engine.shared().table.is_paused()
    }

    fn wait(&mut self, millis: u64) {
        self.harness.now.0 += millis * 1_000_000;
        self.harness.engine.tick(self.harness.now);
    }

    fn connects(&mut self) -> bool {
        self.harness.engine.backend(MAIN).should_connect(self.harness.now)
    }

    fn half_closes(&mut self) -> bool {
        self.backend().should_half_close()
    }

    fn flush(&mut self) -> String {
        let (now, backend) = (self.harness.now, self.backend());
        if !backend.should_send() {
            return String::new();
        }
        let bytes = backend.unsent().to_vec();
        backend.sent(bytes.len(), now);
        String::from_utf8(bytes).unwrap()
    }

    fn ask(&mut self, commands: &str) -> SessionId {
        let id = self.harness.send(commands);
        self.flush();
        id
    }

    fn reply(&mut self, bytes: &str) {
        _ = self.harness.engine.backend_received(MAIN, bytes.as_bytes(), self.harness.now);
    }

    fn close(&mut self) {
        self.harness.engine.backend_closed(MAIN, &"it hung up", self.harness.now);
    }

    fn is_closing(&mut self, id: SessionId) -> bool {
        self.harness.engine.stream_needs(id).closing
    }
}

#[test]
fn an_idle_connection_is_pinged_and_never_overdue() {
    let mut thread = Connected::new();
    thread.wait(400);
    assert_eq!(thread.flush(), "");
    thread.wait(10_000);
    assert_eq!(thread.flush(), "mn\r\n");
    thread.wait(1999);
    assert!(thread.backend().is_healthy());
}

#[test]
fn refusals_back_off_close_clients_and_end_with_the_first_reply() {
    let mut thread = Connected::new();
    let idle = thread.harness.engine.open_stream();
    let shared = thread.harness.engine.shared().clone();
    thread.close();
    assert!(thread.is_paused() && !shared.backend_is_down() && !thread.is_closing(idle));
    let waits = [(); 6].map(|()| {
        let waited = (0..).find(|_| {
            thread.connects() || {
                thread.wait(1);
                false
            }
        });
        thread.harness.engine.backend_refused(MAIN, &"refused", thread.harness.now);
        waited.unwrap()
    });
    assert_eq!(waits, [0, 10, 20, 40, 50, 50]);
    let late = thread.harness.send("mn\r\n");
    assert!(shared.backend_is_down() && thread.is_closing(idle) && thread.is_closing(late));

    thread.wait(50);
    assert!(thread.connects() && shared.backend_is_down());
    assert_eq!(thread.flush(), "mn\r\n");
    thread.reply("MN\r\n");
    assert!(!shared.backend_is_down() && !thread.is_paused());
}

#[test]
fn clients_are_refused_until_a_returning_memcacheds_dialect_is_known() {
    let mut thread = Connected::new();
    let shared = thread.harness.engine.shared().clone();
    shared.forget_dialect();
    assert!(!shared.backend_is_down());
    thread.harness.engine.backend_refused(MAIN, &"refused", thread.harness.now);
    assert!(thread.connects());
    thread.flush();
    thread.reply("MN\r\n");
    assert!(shared.backend_is_down());
    shared.set_dialect(crate::protocol::Dialect::DEFAULT);
    assert!(!shared.backend_is_down());
}

#[test]
fn a_slow_memcached_pauses_the_cache_and_costs_no_reply() {
    let mut thread = Connected::new();
    let early = thread.ask("delete a\r\n");
    thread.wait(2001);
    assert!(thread.is_paused() && thread.half_closes());
    let late = thread.harness.send("delete b\r\n");
    assert_eq!(thread.flush(), "");
    thread.reply("DELETED\r\n");
    thread.close();
    assert!(thread.is_paused() && thread.connects());
    assert_eq!(thread.flush(), "mn\r\ndelete b\r\n");
    thread.reply("MN\r\nNOT_FOUND\r\n");
    assert_eq!([early, late].map(|id| thread.harness.output(id)), ["DELETED\r\n", "NOT_FOUND\r\n"]);
    assert!(!thread.is_paused());
}

#[test]
fn a_value_that_never_ends_is_given_up_although_bytes_arrive() {
    let mut thread = Connected::new();
    let id = thread.ask("get k\r\n");
    thread.reply("VA 900000 f0 t-1 c1 kk\r\n");
    for _ in 0..3 {
        thread.reply("MN\r\n");
        thread.wait(700);
    }
    assert!(thread.half_closes());
    thread.close();
    assert!(thread.is_closing(id) && thread.connects());
}

#[test]
fn a_connection_out_of_step_keeps_the_cache_off_until_memcached_has_closed_it() {
    let mut thread = Connected::new();
    let id = thread.ask("get k\r\ndelete k\r\n");
    thread.reply("STORED\r\n");
    assert!(thread.is_closing(id) && thread.half_closes() && !thread.half_closes());
    let next = thread.harness.send("delete other\r\n");
    thread.reply("DELETED\r\n");
    thread.wait(60_000);
    assert!(thread.is_paused() && !thread.connects());
    thread.close();
    assert!(thread.connects());
    thread.flush();
    thread.reply("MN\r\nNOT_FOUND\r\n");
    assert_eq!(
        (thread.harness.output(next).as_str(), thread.is_paused()),
        ("NOT_FOUND\r\n", false)
    );
}

#[test]
fn a_half_closed_connection_cannot_answer_what_it_was_never_sent() {
    let mut thread = Connected::new();
    thread.ask("delete a\r\n");
    thread.wait(2001);
    assert!(thread.half_closes());
    let late = thread.harness.send("delete b\r\n");
    thread.reply("DELETED\r\nDELETED\r\n");
    assert_eq!(thread.harness.output(late), "");
}

#[test]
fn nothing_is_cached_for_a_second_after_writes_were_lost() {
    let mut thread = Connected::new();
    thread.ask("delete k\r\n");
    thread.close();
    assert!(thread.connects());
    thread.flush();
    thread.reply("MN\r\n");
    for (wait, is_cached) in [(999, false), (1, true)] {
        thread.harness.now.0 += wait * 1_000_000;
        thread.ask("get k\r\n");
        thread.reply(crate::engine::tests::OLD);
        assert_eq!(thread.harness.is_cached_at(thread.harness.now.millis()), is_cached);
    }
}

#[test]
fn other_connections_open_on_demand_are_pinged_and_may_be_closed_while_idle() {
    let mut thread = Connected::new();
    let (binary, now) = (BackendId::BINARY, thread.harness.now);
    assert!(!thread.harness.engine.backend(binary).should_connect(now) && !thread.is_paused());
    let version = |magic| [&[magic, 0x0b][..], &[0; 22]].concat();
    let engine = &mut thread.harness.engine;
    let id = engine.open_stream();
    engine.stream_received(id, &version(0x80), now);
    engine.next_ready(now);
    assert!(engine.backend(binary).should_connect(now));
    engine.backend(binary).sent(24, now);
    engine.backend_received(binary, &version(0x81), now).unwrap();
    engine.tick(now + Duration::from_secs(1));
    let noop = |magic| [&[magic, 0x0a][..], &[0; 22]].concat();
    assert_eq!(engine.backend(binary).unsent(), noop(0x80));
    engine.backend(binary).sent(24, now);
    engine.backend_received(binary, &noop(0x81), now).unwrap();
    let clears = engine.shared().table.stats().0.clears;
    engine.backend_closed(binary, &"it hung up", now);
    assert_eq!(engine.stream_output(id), version(0x81));
    assert_eq!(engine.shared().table.stats().0.clears, clears);
}
