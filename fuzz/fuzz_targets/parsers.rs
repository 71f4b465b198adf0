//! Fuzzes the parser that `PARSER` names. With `SEEDS` set, first writes its seeds to that folder.
#![no_main]

#[path = "../checks.rs"]
mod checks;

use std::sync::LazyLock;

static CHECK: LazyLock<checks::Check> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").expect("PARSER names the parser; run `make fuzz`");
    let (_, check, seeds) =
        checks::targets().into_iter().find(|(name, ..)| *name == wanted).expect("no such parser");
    if let Ok(folder) = std::env::var("SEEDS") {
        seeds.iter().enumerate().for_each(|(at, seed)| {
            std::fs::write(format!("{folder}/seed-{at}"), seed).expect("the folder exists")
        });
    }
    check
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&CHECK); }, |input: &[u8]| CHECK(input));
