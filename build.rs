//! Compiles the BPF programs into skeletons that the binary embeds.

#[cfg(not(feature = "appliance"))]
fn main() {}

#[cfg(feature = "appliance")]
fn main() {
    use std::env;
    use std::path::PathBuf;

    use libbpf_cargo::SkeletonBuilder;

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let arch = env::var("CARGO_CFG_TARGET_ARCH").expect("cargo sets the target");
    for name in ["capture", "divert", "handover", "redirect", "steer"] {
        let built = SkeletonBuilder::new()
            .source(format!("bpf/{name}.bpf.c"))
            // Debian keeps asm/types.h where clang's BPF target does not look.
            .clang_args([
                format!("-I/usr/include/{arch}-linux-gnu"),
                "-Wall".into(),
                "-Werror".into(),
            ])
            .build_and_generate(out.join(format!("{name}.skel.rs")));
        if let Err(error) = built {
            panic!("cannot compile bpf/{name}.bpf.c; `make packages` installs clang: {error:#}");
        }
    }
    println!("cargo:rerun-if-changed=bpf");
}
