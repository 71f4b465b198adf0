//! Weighted choices, such as `get:0.9,set:0.1` and `60s:0.4,1h:0.6`.

use std::str::FromStr;

use super::Command;
use crate::server::units;

/// Published shares are rounded, so their sum may be this far from 1.
const ROUNDING: f64 = 0.025;
/// memcached takes a greater number for a date.
const MAX_TTL: u64 = 30 * 24 * 3600;

/// Choices with shares that add up to 1.
#[derive(Clone, Debug, PartialEq)]
pub struct Shares<T>(Vec<(T, f64)>);

impl<T: Copy> Shares<T> {
    fn parse(text: &str, choice: impl Fn(&str) -> Result<T, String>) -> Result<Self, String> {
        let part = |part: &str| {
            let (name, share) = part.split_once(':').unwrap_or((part, "1"));
            Ok((choice(name.trim())?, units::share(share.trim())?))
        };
        let mut shares = text.split(',').map(part).collect::<Result<Vec<_>, String>>()?;
        let sum: f64 = shares.iter().map(|(_, share)| share).sum();
        if (sum - 1.0).abs() > ROUNDING {
            return Err(format!("the shares add up to {sum:.2}; make them add up to 1"));
        }
        shares.retain(|&(_, share)| share > 0.0);
        shares.iter_mut().for_each(|(_, share)| *share /= sum);
        Ok(Self(shares))
    }

    pub fn iter(&self) -> impl Iterator<Item = (T, f64)> {
        self.0.iter().copied()
    }

    /// The choice for uniformly distributed `bits`.
    #[inline]
    pub fn pick(&self, bits: u32) -> T {
        let mut left = f64::from(bits) / 2_f64.powi(32);
        let reached = self.0.iter().find(|(_, share)| {
            left -= share;
            left < 0.0
        });
        reached.unwrap_or(&self.0[self.0.len() - 1]).0
    }
}

pub type Operations = Shares<Command>;

impl FromStr for Operations {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, |name| {
            Command::ALL.into_iter().find(|command| command.name() == name).ok_or_else(|| {
                let known = Command::ALL.map(Command::name).join(", ");
                format!("{name:?} is not an operation; choose from {known}")
            })
        })
    }
}

/// In seconds; 0 never expires.
pub type Ttls = Shares<u32>;

impl FromStr for Ttls {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, |time| {
            let ttl = units::duration(time)?;
            if ttl.subsec_nanos() > 0 || ttl.as_secs() > MAX_TTL {
                return Err(format!("{time} is not a TTL; give whole seconds, up to 30d"));
            }
            Ok(ttl.as_secs() as u32)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_choice_gets_its_share_of_the_bits() {
        let ttls: Ttls = "60s:25%,2h:0,1d:0.75".parse().unwrap();
        let picks = [0, (1 << 30) - 1, 1 << 30, u32::MAX].map(|bits| ttls.pick(bits));
        assert_eq!(picks, [60, 60, 86_400, 86_400]);
        assert_eq!("gat".parse(), Ok(Shares(vec![(Command::Gat, 1.0)])));
    }

    #[test]
    fn bad_lists_are_refused_with_the_cause() {
        for (text, cause) in
            [("incr:1", "choose from get"), ("get,set", "2.00"), ("get:x", "share")]
        {
            assert!(text.parse::<Operations>().unwrap_err().contains(cause), "{text}");
        }
        for (text, cause) in [("31d", "30d"), ("500ms", "whole seconds"), ("1h:0.5", "0.50")] {
            assert!(text.parse::<Ttls>().unwrap_err().contains(cause), "{text}");
        }
    }
}
