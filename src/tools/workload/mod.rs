//! Where requests come from, for the simulator and the load generator: Zipf's law or a trace.

pub mod trace;
mod zipf;

pub use zipf::Zipf;

/// A bijection that scatters neighbouring numbers.
#[inline]
pub fn mix(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}
