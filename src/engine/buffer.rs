//! A queue of bytes that gives its memory back when it empties.

/// A session may always hold this many bytes each way. A request or reply within it never waits
/// for memory.
pub const SMALL: usize = 16 << 10;
const KEPT_CAPACITY: usize = 16 << 10;

#[derive(Default)]
pub struct Buffer {
    data: Vec<u8>,
    start: usize,
}

impl Buffer {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.data[self.start..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.data.len() - self.start
    }

    /// The vector that holds the bytes. The caller may only append to it.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        if self.start > KEPT_CAPACITY && self.start > self.len() {
            self.compact();
        }
        &mut self.data
    }

    /// Drops bytes from the front, but keeps the memory: for a buffer that is always busy.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        self.start += count;
        if self.start == self.data.len() {
            self.data.clear();
            self.start = 0;
        }
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.advance(count);
        if self.data.capacity() > KEPT_CAPACITY.max(4 * self.len()) {
            self.compact();
            self.data.shrink_to(2 * self.data.len());
        }
    }

    fn compact(&mut self) {
        self.data.drain(..std::mem::take(&mut self.start));
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.data.capacity()
    }

    /// Gives back all the memory that it can.
    pub fn shrink(&mut self) {
        self.compact();
        self.data.shrink_to_fit();
    }

    pub fn clear(&mut self) {
        self.consume(self.len());
    }
}
