//! Reports what the start would find, and changes nothing.

use crate::server::{Options, preflight};

/// Returns the report, and whether the appliance could start.
pub fn run(options: &Options) -> (String, bool) {
    let (findings, plan) = preflight::run(options);
    (findings.to_string(), plan.is_some())
}
