//! The `xdp-cache` command.

fn main() -> std::process::ExitCode {
    xdp_cache::main()
}
