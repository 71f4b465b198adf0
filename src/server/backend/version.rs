//! Which releases of memcached are served.

use std::ops::RangeInclusive;

type Release = [u32; 3];

/// The meta commands changed from release to release between these two ranges. A later release is
/// not taken on trust: 1.6.40 changed where commands end, which mixes up a shared connection.
const SERVED: [RangeInclusive<Release>; 2] = [[1, 6, 9]..=[1, 6, 9], [1, 6, 14]..=[1, 6, 45]];

/// The three numbers in what follows `VERSION`.
pub fn release(version: &str) -> Option<Release> {
    let mut numbers =
        version.split(|c: char| !c.is_ascii_digit()).map(|digits| digits.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}

/// What to say of a 1.6 release that is later than any known. Only the operator can accept one.
pub fn later_release_warning(version: &str) -> Option<String> {
    let last @ [a, b, c] = *SERVED[1].end();
    let [.., patch] = release(version).filter(|own| own[..2] == last[..2] && *own > last)?;
    Some(format!(
        "memcached {a}.{b}.{patch} is later than {a}.{b}.{c}, the last release whose protocol is known; it is served because of --accept-later-memcached, and a change that the probes miss could give wrong replies"
    ))
}

/// Takes what follows `VERSION`, and fails with the cause and the fix unless that release is served.
pub fn check_version(version: &str) -> Result<(), String> {
    let [first, last] =
        [SERVED[1].start(), SERVED[1].end()].map(|[a, b, c]| format!("{a}.{b}.{c}"));
    let name: String = version.escape_default().take(40).collect();
    match release(version) {
        Some(release) if SERVED.iter().any(|range| range.contains(&release)) => Ok(()),
        Some(release) if release < *SERVED[1].start() => Err(format!(
            "version {name} lacks the meta commands in the form that is needed; upgrade it to one from {first} to {last}"
        )),
        _ => Err(format!(
            "version {name} is not one whose protocol is known; upgrade xdp-cache, or run a memcached from {first} to {last}{}",
            later_release_warning(version).map_or("", |_| ", or give --accept-later-memcached")
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_releases_are_refused_by_name() {
        for served in ["1.6.9", "1.6.14 (Ubuntu)", "1.6.45"] {
            assert_eq!(check_version(served), Ok(()));
        }
        for (version, fix) in [
            ("1.5.22", "upgrade it"),
            ("1.6.8", "upgrade it"),
            ("1.6.10", "upgrade it"),
            ("1.6.13", "upgrade it"),
            ("1.6.46", "upgrade xdp-cache"),
            ("1.7.0", "upgrade xdp-cache"),
            ("UNKNOWN", "upgrade xdp-cache"),
        ] {
            let error = check_version(version).unwrap_err();
            assert!(error.contains(version) && error.contains(fix), "{error}");
            assert_eq!(later_release_warning(version).is_some(), version == "1.6.46");
        }
    }
}
