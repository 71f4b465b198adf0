//! What the kernel says that a core has done with its time, and how often it was interrupted.

use std::ops::Sub;

const TICKS_PER_SECOND: f64 = 100.0;

/// In seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CoreTime {
    pub idle: f64,
    /// Time in which a virtual core had work, and its host ran something else.
    pub stolen: f64,
}

impl CoreTime {
    /// Since the machine started.
    pub fn of(core: usize) -> Self {
        Self::parse(&std::fs::read_to_string("/proc/stat").unwrap_or_default(), core)
    }

    fn parse(report: &str, core: usize) -> Self {
        let name = format!("cpu{core} ");
        let line = report.lines().find_map(|line| line.strip_prefix(&name)).unwrap_or_default();
        let seconds = |column: usize| {
            let ticks = line.split_whitespace().nth(column).and_then(|ticks| ticks.parse().ok());
            ticks.unwrap_or(0.0) / TICKS_PER_SECOND
        };
        Self { idle: seconds(3) + seconds(4), stolen: seconds(7) }
    }
}

/// How often other cores have interrupted a core to hand it work, since the machine started.
pub fn interprocessor_interrupts(core: usize) -> u64 {
    count_interrupts(&std::fs::read_to_string("/proc/interrupts").unwrap_or_default(), core)
}

/// The lines are known by their descriptions, because their labels differ between architectures.
fn count_interrupts(report: &str, core: usize) -> u64 {
    let (name, mut lines) = (format!("CPU{core}"), report.lines());
    let column =
        lines.next().and_then(|cores| cores.split_whitespace().position(|own| own == name));
    let kinds = ["Rescheduling interrupts", "Function call interrupts"];
    lines
        .filter(|line| kinds.iter().any(|kind| line.ends_with(kind)))
        .filter_map(|line| line.split_whitespace().nth(column? + 1)?.parse::<u64>().ok())
        .sum()
}

impl Sub for CoreTime {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { idle: self.idle - earlier.idle, stolen: self.stolen - earlier.stolen }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_interrupts_from_other_cores_are_counted() {
        let report = "   CPU0  CPU2\nLOC:  900  800  Local timer interrupts\n\
            RES:  1  20  Rescheduling interrupts\nCAL:  3  400  Function call interrupts\n";
        assert_eq!([0, 1, 2].map(|core| count_interrupts(report, core)), [4, 0, 420]);
    }

    #[test]
    fn a_cores_own_line_is_read() {
        let report = "cpu  9 9 9 9 9 9 9 9\ncpu10 8 8 8 8 8 8 8 8\ncpu1 1 2 3 400 50 6 7 25 0 0\n";
        assert_eq!(CoreTime::parse(report, 1), CoreTime { idle: 4.5, stolen: 0.25 });
        assert_eq!(CoreTime::parse(report, 2), CoreTime::default());
    }
}
