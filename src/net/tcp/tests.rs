use super::*;

const MILLISECOND: u64 = 1_000_000;
const STATE: State = State {
    snd_una: 1000,
    snd_wnd: 20_000,
    rcv_nxt: u32::MAX - 1,
    rcv_wnd: 20_000,
    snd_scale: 0,
    rcv_scale: 0,
    peer_mss: 1460,
    mss: 1448,
    has_sack: true,
    timestamp: None,
    rtt_us: 0,
};

/// A connection that sent five bytes at time 0.
fn with_reply_in_flight() -> Connection {
    let [local, peer] =
        ["10.0.0.2:11211", "10.0.0.1:4000"].map(|end| ([2; 6], end.parse().unwrap()));
    let mut connection = Connection::new(STATE, Route::between(local, peer, &[]).unwrap(), 0);
    connection.write(&[b"END\r\n"]).unwrap();
    connection.transmit(&mut [0; 256], 0, 0);
    connection
}

/// The peer's segment that starts so far beyond `rcv_nxt`, and acknowledges those five bytes.
fn from_peer(offset: i32, payload: &[u8], has_fin: bool) -> Vec<u8> {
    State { rcv_nxt: STATE.rcv_nxt.wrapping_add_signed(offset), snd_una: 1005, ..STATE }
        .segment(payload, has_fin)
}

/// RFC 9293 accepts an empty segment anywhere in the receive window.
#[test]
fn an_acknowledgement_that_overtakes_a_request_counts_and_the_request_still_arrives() {
    let mut connection = with_reply_in_flight();
    let before = connection.record(0).0;
    assert_eq!(connection.receive(&from_peer(70_000, b"", false), 0), Err(Unusual::Loss));
    assert_eq!(connection.receive(&from_peer(4, b"x", false), 0), Err(Unusual::Loss));
    assert_eq!(connection.receive(&from_peer(4, b"", false), 0), Ok(&b""[..]));
    assert_eq!(connection.record(0), (State { snd_una: 1005, ..before }, &b""[..]));
    assert_eq!(connection.receive(&from_peer(0, b"mn\r\n", false), 0), Ok(&b"mn\r\n"[..]));
}

#[test]
fn a_worker_that_is_always_behind_waits_twice_as_long_and_still_gives_a_silent_peer_up() {
    for (is_behind, expected) in [(false, [200, 600]), (true, [400, 1200])] {
        let (mut connection, mut retransmitted_at) = (with_reply_in_flight(), Vec::new());
        for now in (0..5000).map(|count| count * MILLISECOND) {
            if is_behind {
                connection.postpone_timeout(now);
            }
            let outcome = connection.run_timers(now);
            if connection.has_frame(now) {
                connection.transmit(&mut [0; 256], 0, now);
                retransmitted_at.push(now / MILLISECOND);
            }
            if outcome == Err(Unusual::Loss) {
                break;
            }
        }
        assert_eq!(retransmitted_at, expected);
    }
}

#[test]
fn a_segment_is_a_copy_only_if_it_has_no_new_byte_and_no_fin() {
    for (offset, has_fin, is_copy) in [
        (-4, false, true),
        (-9, false, true),
        (-3, false, false),
        (0, false, false),
        (-4, true, false),
    ] {
        assert_eq!(STATE.has_received(&from_peer(offset, b"mn\r\n", has_fin)), is_copy, "{offset}");
    }
}
