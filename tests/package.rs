//! The Debian package and its systemd unit.

use std::process::Command;

fn run(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    let [text, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success() && errors.is_empty(), "{program}: {errors}");
    text.trim().into()
}

#[test]
fn the_package_has_a_working_binary_a_valid_unit_a_manual_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    let at = |path: &str| format!("{}/{path}", folder.path().display());
    std::fs::copy(env!("CARGO_BIN_EXE_xdp-cache"), at("built")).unwrap();
    let package = run("deploy/build-deb", &[&at("built")]);
    assert!(run("dpkg-deb", &["--field", &package, "Depends"]).contains("libelf"));
    run("dpkg-deb", &["--extract", &package, &at("")]);
    assert!(run(&at("usr/bin/xdp-cache"), &["--version"]).ends_with(env!("CARGO_PKG_VERSION")));
    assert!(run("zcat", &[&at("usr/share/man/man8/xdp-cache.8.gz")]).contains("XDP_CACHE_MAX_AGE"));
    assert!(
        std::fs::read_to_string(at("usr/share/bash-completion/completions/xdp-cache"))
            .unwrap()
            .contains("--take-over")
    );

    let unit = std::fs::read_to_string(at("lib/systemd/system/xdp-cache.service")).unwrap();
    std::fs::write(at("xdp-cache.service"), unit.replace("=/usr", &format!("={}", at("usr"))))
        .unwrap();
    run("systemd-analyze", &["verify", "--man=no", &at("xdp-cache.service")]);
}
