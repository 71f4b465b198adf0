//! The list of what was found, which `check` prints and the start acts on.

use std::fmt;

use anyhow::{Result, anyhow};

use crate::server::exit::WrongSetting;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Fine,
    Warning,
    /// A warning that a running appliance keeps track of, and logs as it comes and goes.
    Tracked,
    /// The appliance cannot start now, but might later by itself.
    Unavailable,
    WrongSetting,
}

#[derive(Default)]
pub struct Findings(Vec<(Verdict, &'static str, String)>);

impl Findings {
    /// `problem`, with its fix, stands in place of `fine`.
    pub(super) fn note(
        &mut self,
        topic: &'static str,
        fine: impl ToString,
        problem: Option<String>,
    ) {
        self.0.push(match problem {
            Some(problem) => (Verdict::Warning, topic, problem),
            None => (Verdict::Fine, topic, fine.to_string()),
        });
    }

    /// As [`Findings::note`], for what the running appliance logs itself.
    pub(super) fn track(
        &mut self,
        topic: &'static str,
        fine: impl ToString,
        problem: Option<String>,
    ) {
        match problem {
            Some(problem) => self.0.push((Verdict::Tracked, topic, problem)),
            None => self.note(topic, fine, None),
        }
    }

    /// For what the start needs, and only the operator can put right.
    pub(super) fn require<T>(
        &mut self,
        topic: &'static str,
        result: Result<T>,
        fine: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        self.expect(topic, result.map_err(|error| WrongSetting(format!("{error:#}")).into()), fine)
    }

    /// For what the start needs, and may get later unless the error is a [`WrongSetting`].
    pub(super) fn expect<T>(
        &mut self,
        topic: &'static str,
        result: Result<T>,
        fine: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        self.0.push(match &result {
            Ok(value) => (Verdict::Fine, topic, fine(value)),
            Err(error) if error.is::<WrongSetting>() => {
                (Verdict::WrongSetting, topic, format!("{error:#}"))
            }
            Err(error) => (Verdict::Unavailable, topic, format!("{error:#}")),
        });
        result.ok()
    }

    pub(super) fn extend(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// The first thing that stops the start.
    pub fn failure(&self) -> Option<anyhow::Error> {
        self.0.iter().find_map(|(verdict, _, text)| match verdict {
            Verdict::WrongSetting => Some(WrongSetting(text.clone()).into()),
            Verdict::Unavailable => Some(anyhow!(text.clone())),
            _ => None,
        })
    }

    /// Those that the start is to log.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(|(verdict, ..)| *verdict == Verdict::Warning)
            .map(|(.., text)| text.as_str())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(verdict, topic, text)| {
            let verdict = match verdict {
                Verdict::Fine => "ok",
                Verdict::Warning | Verdict::Tracked => "warn",
                Verdict::Unavailable | Verdict::WrongSetting => "FAIL",
            };
            writeln!(f, "{verdict:<5} {topic:<12} {text}")
        })
    }
}
