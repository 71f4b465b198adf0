//! Where the reply ends to a command that has a connection to itself.

/// Follows the reply to `watch` or to an `lru_crawler` dump.
#[derive(Clone, Copy, Debug)]
pub struct TunnelDecoder {
    is_watch: bool,
    endless: bool,
    line_start: [u8; 3],
    line_len: usize,
}

impl TunnelDecoder {
    pub(super) fn new(is_watch: bool) -> Self {
        Self { is_watch, endless: false, line_start: [0; 3], line_len: 0 }
    }

    /// A watcher that memcached accepted: it lasts until either side hangs up.
    pub fn is_endless(&self) -> bool {
        self.endless
    }

    /// Takes the next bytes of the reply and says whether that was all of it.
    pub fn ends_in(&mut self, bytes: &[u8]) -> bool {
        for &byte in bytes {
            if self.endless {
                break;
            }
            if let Some(slot) = self.line_start.get_mut(self.line_len) {
                *slot = byte;
            }
            self.line_len += 1;
            if byte == b'\n' {
                match (&std::mem::take(&mut self.line_start), self.is_watch) {
                    (b"OK\r", true) => self.endless = true,
                    // From 1.6.43 a dump starts with `OK`.
                    (b"OK\r" | b"key" | b"mg ", false) => self.line_len = 0,
                    _ => return true,
                }
            }
        }
        false
    }
}
