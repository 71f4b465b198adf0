use super::*;
use crate::engine::SessionId;
use crate::engine::tests::{Harness, harnesses};

const MAIN: LinkId = LinkId::MAIN;

struct Linked {
    harness: Harness,
    link: Link,
}

impl Linked {
    /// With a main link that memcached has answered.
    fn new() -> Self {
        let [harness] = harnesses();
        let mut this = Self { link: Link::new(MAIN, &harness.engine), harness };
        assert!(this.is_paused() && this.connects());
        assert_eq!(this.flush(), "mn\r\n");
        this.reply("MN\r\n");
        assert!(!this.is_paused());
        this
    }

    fn is_paused(&self) -> bool {
        self.harness.engine.shared().table.is_paused()
    }

    fn wait(&mut self, millis: u64) {
        self.harness.now.0 += millis * 1_000_000;
        self.link.tick(&mut self.harness.engine, self.harness.now);
    }

    fn connects(&mut self) -> bool {
        self.link.should_connect(&mut self.harness.engine, self.harness.now)
    }

    fn half_closes(&mut self) -> bool {
        self.link.should_half_close(&mut self.harness.engine)
    }

    fn flush(&mut self) -> String {
        let Harness { engine, now } = &mut self.harness;
        if !self.link.should_send(engine) {
            return String::new();
        }
        let bytes = engine.unsent(self.link.id).to_vec();
        self.link.sent(engine, bytes.len(), *now);
        String::from_utf8(bytes).unwrap()
    }

    fn ask(&mut self, commands: &str) -> SessionId {
        let id = self.harness.send(commands);
        self.flush();
        id
    }

    fn reply(&mut self, bytes: &str) {
        self.link.received(&mut self.harness.engine, bytes.as_bytes(), self.harness.now);
    }

    fn close(&mut self) {
        self.link.closed(&mut self.harness.engine, &"it hung up", self.harness.now);
    }

    fn is_closing(&mut self, id: SessionId) -> bool {
        self.harness.engine.stream_needs(id).closing
    }
}

#[test]
fn an_idle_link_is_pinged_and_never_overdue() {
    let mut linked = Linked::new();
    linked.wait(400);
    assert_eq!(linked.flush(), "");
    linked.wait(10_000);
    assert_eq!(linked.flush(), "mn\r\n");
    linked.wait(1999);
    assert!(linked.link.is_healthy());
}

#[test]
fn refusals_back_off_close_clients_and_end_with_the_first_reply() {
    let mut linked = Linked::new();
    let idle = linked.harness.engine.open_stream();
    let shared = linked.harness.engine.shared().clone();
    linked.close();
    assert!(linked.is_paused() && !shared.backend_is_down() && !linked.is_closing(idle));
    let waits = [(); 6].map(|()| {
        let waited = (0..).find(|_| {
            linked.connects() || {
                linked.wait(1);
                false
            }
        });
        linked.link.refused(&mut linked.harness.engine, &"refused", linked.harness.now);
        waited.unwrap()
    });
    assert_eq!(waits, [0, 10, 20, 40, 50, 50]);
    let late = linked.harness.send("mn\r\n");
    assert!(shared.backend_is_down() && linked.is_closing(idle) && linked.is_closing(late));

    linked.wait(50);
    assert!(linked.connects() && shared.backend_is_down());
    assert_eq!(linked.flush(), "mn\r\n");
    linked.reply("MN\r\n");
    assert!(!shared.backend_is_down() && !linked.is_paused());
}

#[test]
fn clients_are_refused_until_a_returning_memcacheds_dialect_is_known() {
    let mut linked = Linked::new();
    let shared = linked.harness.engine.shared().clone();
    shared.forget_dialect();
    assert!(!shared.backend_is_down());
    linked.link.refused(&mut linked.harness.engine, &"refused", linked.harness.now);
    assert!(linked.connects());
    linked.flush();
    linked.reply("MN\r\n");
    assert!(shared.backend_is_down());
    shared.set_dialect(crate::protocol::Dialect::DEFAULT);
    assert!(!shared.backend_is_down());
}

#[test]
fn a_slow_memcached_pauses_the_cache_and_costs_no_reply() {
    let mut linked = Linked::new();
    let early = linked.ask("delete a\r\n");
    linked.wait(2001);
    assert!(linked.is_paused() && linked.half_closes());
    let late = linked.harness.send("delete b\r\n");
    assert_eq!(linked.flush(), "");
    linked.reply("DELETED\r\n");
    linked.close();
    assert!(linked.is_paused() && linked.connects());
    assert_eq!(linked.flush(), "mn\r\ndelete b\r\n");
    linked.reply("MN\r\nNOT_FOUND\r\n");
    assert_eq!([early, late].map(|id| linked.harness.output(id)), ["DELETED\r\n", "NOT_FOUND\r\n"]);
    assert!(!linked.is_paused());
}

#[test]
fn a_value_that_never_ends_is_given_up_although_bytes_arrive() {
    let mut linked = Linked::new();
    let id = linked.ask("get k\r\n");
    linked.reply("VA 900000 f0 t-1 c1 kk\r\n");
    for _ in 0..3 {
        linked.reply("MN\r\n");
        linked.wait(700);
    }
    assert!(linked.half_closes());
    linked.close();
    assert!(linked.is_closing(id) && linked.connects());
}

#[test]
fn a_link_out_of_step_keeps_the_cache_off_until_memcached_has_closed_it() {
    let mut linked = Linked::new();
    let id = linked.ask("get k\r\ndelete k\r\n");
    linked.reply("STORED\r\n");
    assert!(linked.is_closing(id) && linked.half_closes() && !linked.half_closes());
    let next = linked.harness.send("delete other\r\n");
    linked.reply("DELETED\r\n");
    linked.wait(60_000);
    assert!(linked.is_paused() && !linked.connects());
    linked.close();
    assert!(linked.connects());
    linked.flush();
    linked.reply("MN\r\nNOT_FOUND\r\n");
    assert_eq!(
        (linked.harness.output(next).as_str(), linked.is_paused()),
        ("NOT_FOUND\r\n", false)
    );
}

#[test]
fn a_half_closed_connection_cannot_answer_what_it_was_never_sent() {
    let mut linked = Linked::new();
    linked.ask("delete a\r\n");
    linked.wait(2001);
    assert!(linked.half_closes());
    let late = linked.harness.send("delete b\r\n");
    linked.reply("DELETED\r\nDELETED\r\n");
    assert_eq!(linked.harness.output(late), "");
}

#[test]
fn nothing_is_cached_for_a_second_after_writes_were_lost() {
    let mut linked = Linked::new();
    linked.ask("delete k\r\n");
    linked.close();
    assert!(linked.connects());
    linked.flush();
    linked.reply("MN\r\n");
    for (wait, is_cached) in [(999, false), (1, true)] {
        linked.harness.now.0 += wait * 1_000_000;
        linked.ask("get k\r\n");
        linked.reply(crate::engine::tests::OLD);
        assert_eq!(linked.harness.is_cached_at(linked.harness.now.millis()), is_cached);
    }
}

#[test]
fn other_links_open_on_demand_are_pinged_and_may_be_closed_while_idle() {
    let mut linked = Linked::new();
    linked.link = Link::new(Protocol::Binary.into(), &linked.harness.engine);
    assert!(!linked.connects() && !linked.is_paused());
    let version = |magic| [&[magic, 0x0b][..], &[0; 22]].concat();
    let Harness { engine, now } = &mut linked.harness;
    let id = engine.open_stream();
    engine.stream_received(id, &version(0x80));
    engine.next_ready(*now);
    assert!(linked.link.should_connect(engine, *now));
    linked.link.sent(engine, 24, *now);
    linked.link.received(engine, &version(0x81), *now);
    linked.link.tick(engine, *now + Duration::from_secs(1));
    let noop = |magic| [&[magic, 0x0a][..], &[0; 22]].concat();
    assert_eq!(engine.unsent(Protocol::Binary), noop(0x80));
    linked.link.sent(engine, 24, *now);
    linked.link.received(engine, &noop(0x81), *now);
    let clears = engine.shared().table.stats().0.clears;
    linked.link.closed(engine, &"it hung up", *now);
    assert_eq!(engine.stream_output(id), version(0x81));
    assert_eq!(engine.shared().table.stats().0.clears, clears);
}
