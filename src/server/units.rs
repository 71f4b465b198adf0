//! Sizes, counts, times and lists as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A number with an optional K, M, G or T, each `step` times the last.
fn scaled(text: &str, step: f64) -> Option<u64> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let power = text.chars().last().and_then(|last| "kmgt".find(last)).map_or(0, |at| at + 1);
    let number: f64 = text[..text.len() - power.min(1)].trim().parse().ok()?;
    let value = number * step.powi(power as i32);
    ((0.0..9e15).contains(&value) && (power > 0 || value.fract() == 0.0))
        .then(|| value.round() as u64)
}

/// Bytes, in powers of 1,024 as memcached counts them: `256M`, `1.5GiB`, `64kB`.
pub fn size(text: &str) -> Result<usize, String> {
    let lower = text.to_ascii_lowercase();
    let number = lower.strip_suffix("ib").or(lower.strip_suffix('b')).unwrap_or(&lower);
    scaled(number, 1024.0)
        .map(|bytes| bytes as usize)
        .ok_or_else(|| "give a size such as 4096, 64K, 256M or 2G".into())
}

/// Things, in powers of 1,000: `3.25M`, `1e6`. At least 1.
pub fn count(text: &str) -> Result<u64, String> {
    scaled(text, 1000.0)
        .filter(|&count| count > 0)
        .ok_or_else(|| "give a whole number from 1, such as 5000, 100K or 3.25M".into())
}

/// A time; a bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let bare = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = bare
        .or_else(|| humantime::parse_duration(text).ok())
        .filter(|time| time.as_secs() < 1 << 32);
    time.ok_or_else(|| "give a time such as 500ms, 60s or 5m".into())
}

/// A share from 0 to 1, or a percentage.
pub fn share(text: &str) -> Result<f64, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    let share = number
        .parse::<f64>()
        .ok()
        .map(|number| number / whole)
        .filter(|share| (0.0..=1.0).contains(share));
    share.ok_or_else(|| "give a share from 0 to 1, or a percentage such as 10%".into())
}

/// A Zipf exponent.
pub fn exponent(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|skew| (0.0..=10.0).contains(skew))
        .ok_or_else(|| "give an exponent from 0 (uniform) to 10, such as 0.99".into())
}

/// Queues or cores, such as `0-3,8`, in the order given and each once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NumberList(pub Vec<usize>);

impl FromStr for NumberList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut numbers = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (first.trim().parse(), last.trim().parse()) {
                (Ok(first), Ok(last @ ..4096)) if first <= last => {
                    let new: Vec<usize> =
                        (first..=last).filter(|number| !numbers.contains(number)).collect();
                    numbers.extend(new);
                }
                _ => {
                    return Err(
                        "give numbers below 4096 and rising ranges, such as 0-7 or 0,2,4-5".into(),
                    );
                }
            }
        }
        Ok(Self(numbers))
    }
}

/// Shows a size in a form that [`size`] reads, rounded up.
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shift, unit) = [(30, "G"), (20, "M"), (10, "K")]
            .into_iter()
            .find(|(shift, _)| {
                self.0 >> shift >= 10 || (self.0 > 0 && self.0.trailing_zeros() >= *shift)
            })
            .unwrap_or((0, ""));
        f.pad(&format!("{}{unit}", self.0.div_ceil(1 << shift)))
    }
}

/// Shows a count to three figures, such as `3.25M`.
pub fn brief(number: f64) -> String {
    let (scale, unit) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| number >= *scale)
        .unwrap_or((1.0, ""));
    let number = number / scale;
    let digits = format!(
        "{number:.*}",
        if number >= 100.0 {
            0
        } else if number >= 10.0 {
            1
        } else {
            2
        }
    );
    format!(
        "{}{unit}",
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.')
        } else {
            &digits
        }
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_as_written() {
        assert_eq!(["256M", "256mb", "0.25GiB"].map(size), [const { Ok(256 << 20) }; 3]);
        assert_eq!(["3.25M", "3_250_000", "3.25e6"].map(count), [const { Ok(3_250_000) }; 3]);
        assert!(["", "M", "-1", "1.5", "nan", "é", "0"].iter().all(|text| count(text).is_err()));
        assert_eq!(["2", "2s", "2000ms"].map(duration), [const { Ok(Duration::from_secs(2)) }; 3]);
        assert_eq!("4,0-2,1".parse(), Ok(NumberList(vec![4, 0, 1, 2])));
        assert!(
            ["", "3-1", "0-99999999999", "a"]
                .iter()
                .all(|text| text.parse::<NumberList>().is_err())
        );
        assert_eq!(
            [Bytes(1 << 20).to_string(), Bytes(300_000_000).to_string(), brief(3_250_000.0)],
            ["1M", "287M", "3.25M"]
        );
    }
}
