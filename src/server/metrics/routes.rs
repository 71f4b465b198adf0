//! What a running appliance answers on each HTTP route.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::exposition;
use super::http::Routes;
use super::status::Status;
use crate::server::event_loop::TICK;

const SAMPLING_TIME: Duration = Duration::from_millis(500);
const HOTTEST_KEYS: usize = 20;

impl Routes for Status {
    fn metrics(&self) -> String {
        exposition::render(self)
    }

    fn readiness(&self) -> Result<String, String> {
        self.not_ready()
            .map_or_else(|| Ok([vec!["ready".into()], self.remarks()].concat().join("\n")), Err)
    }

    /// Samples reads for a moment, and lists each key's share of them.
    fn hottest_keys(&self) -> String {
        let _alone = self.sampler.lock().unwrap_or_else(PoisonError::into_inner);
        let sampling = &self.context.shared.sampling;
        sampling.store(true, Relaxed);
        thread::sleep(SAMPLING_TIME);
        sampling.store(false, Relaxed);
        thread::sleep(2 * TICK);
        let mut keys: Vec<(Box<[u8]>, u64)> =
            std::mem::take(&mut self.state().sampled_keys).into_iter().collect();
        let total: u64 = keys.iter().map(|(_, count)| count).sum();
        keys.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        let line = |(key, count): &(Box<[u8]>, u64)| {
            format!("{:.4} {}\n", *count as f64 / total as f64, key.escape_ascii())
        };
        keys.iter().take(HOTTEST_KEYS).map(line).collect()
    }
}
