//! The order of imports between the source's folders, and between the files of `protocol/`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Each top module, and the others that it may use.
const LAYERS: [(&str, &[&str]); 7] = [
    ("cache", &[]),
    ("net", &[]),
    ("protocol", &[]),
    ("engine", &["cache", "protocol"]),
    ("server", &["cache", "net", "protocol", "engine"]),
    ("tools", &["cache", "net", "protocol", "engine", "server"]),
    ("cli", &["cache", "net", "protocol", "engine", "server", "tools"]),
];

/// A module's path from the crate's root, such as `cache::table`, and its text.
type Sources = BTreeMap<String, String>;

fn sources() -> Sources {
    let (mut sources, mut paths) = (Sources::new(), vec![PathBuf::from("src")]);
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(module_of(&path), std::fs::read_to_string(path).unwrap());
        }
    }
    sources.retain(|module, _| module != "lib" && module != "main");
    sources
}

fn module_of(file: &Path) -> String {
    let path = file.strip_prefix("src").unwrap().with_extension("");
    path.to_str().unwrap().trim_end_matches("/mod").replace('/', "::")
}

/// Words, `::` and single marks, without line comments, strings or characters.
fn tokens(mut text: &str) -> Vec<&str> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let through = |from: usize, end: &str| from + text[from..].find(end).unwrap() + end.len();
        let raw = text.strip_prefix("br").or(text.strip_prefix('r'));
        let hashes =
            raw.and_then(|raw| raw.find(|c| c != '#').filter(|&at| raw[at..].starts_with('"')));
        let (len, is_code) = if text.starts_with("//") {
            (text.find('\n').unwrap_or(text.len()), false)
        } else if let Some(hashes) = hashes {
            (through(through(0, "\""), &format!("\"{}", "#".repeat(hashes))), false)
        } else if first == '"' {
            let mut end = 1;
            while text.as_bytes()[end] != b'"' {
                end += 1 + usize::from(text.as_bytes()[end] == b'\\');
            }
            (end + 1, false)
        } else if text.starts_with("'\\") {
            (through(3, "'"), false)
        } else if first == '\'' && text.chars().nth(2) == Some('\'') {
            (through(1, "'"), false)
        } else if is_word(first) {
            (text.find(|c| !is_word(c)).unwrap_or(text.len()), true)
        } else {
            (if text.starts_with("::") { 2 } else { first.len_utf8() }, !first.is_whitespace())
        };
        tokens.extend(is_code.then_some(&text[..len]));
        text = &text[len..];
    }
    tokens
}

/// Every path in a module that starts with `crate` or `super`, from the crate's root.
fn imports<'a>(module: &'a str, text: &'a str) -> Vec<Vec<&'a str>> {
    let (tokens, mut paths) = (tokens(text), Vec::new());
    // For each open brace, the inline module that it begins.
    let mut braces: Vec<Option<&str>> = Vec::new();
    for at in 0..tokens.len() {
        match (&tokens[..at], &tokens[at..]) {
            ([.., "mod", name], ["{", ..]) => braces.push(Some(name)),
            (_, ["{", ..]) => braces.push(None),
            (_, ["}", ..]) => drop(braces.pop().expect("braces are balanced")),
            ([.., "::"], _) => {}
            (_, mut rest @ ["crate" | "super", "::", ..]) => {
                let here = module.split("::").chain(braces.iter().flatten().copied());
                expand(&mut rest, here.collect(), &mut paths);
            }
            _ => {}
        }
    }
    paths
}

/// Consumes one `use` tree or path, and adds each of its leaves to `paths`.
fn expand<'a>(tokens: &mut &[&'a str], mut path: Vec<&'a str>, paths: &mut Vec<Vec<&'a str>>) {
    loop {
        match *tokens.split_off_first().unwrap() {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "{" => {
                while tokens[0] != "}" {
                    expand(tokens, path.clone(), paths);
                    let end = tokens.iter().position(|token| [",", "}"].contains(token)).unwrap();
                    *tokens = &tokens[end + usize::from(tokens[end] == ",")..];
                }
                return *tokens = &tokens[1..];
            }
            name => path.push(name),
        }
        match tokens {
            ["::", rest @ ..] => *tokens = rest,
            _ => return paths.push(path),
        }
    }
}

/// The imports that [`LAYERS`] forbids. A name that `lib.rs` re-exports is one, since it would
/// hide the folder that it comes from.
fn forbidden_imports(sources: &Sources) -> Vec<String> {
    let mut forbidden = Vec::new();
    for (module, text) in sources {
        let layer = LAYERS.iter().find(|(name, _)| module.split("::").next() == Some(name));
        let (own, allowed) = layer.unwrap_or_else(|| panic!("give {module} a place in LAYERS"));
        for path in imports(module, text) {
            if path[0] != *own && !allowed.contains(&path[0]) {
                forbidden.push(format!("{module} uses {}", path.join("::")));
            }
        }
    }
    forbidden
}

/// The files of a folder that are in an import cycle or depend on one. Whatever is imported
/// through `mod.rs` counts as an import of every file, since `mod.rs` can reach them all.
fn files_in_cycles<'a>(sources: &'a Sources, folder: &str) -> Vec<&'a str> {
    let mut uses: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (module, text) in sources {
        let path: Vec<&str> = module.split("::").collect();
        if path[0] == folder && path.len() > 1 && !path.contains(&"tests") {
            // A file's unit tests may use the whole folder.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let inside = imports(module, code).into_iter().filter(|used| used[0] == folder);
            let files = inside.map(|used| used.get(1).copied().unwrap_or("self"));
            uses.entry(path[1]).or_default().extend(files.filter(|&file| file != path[1]));
        }
    }
    assert!(!uses.is_empty(), "{folder} has no files");
    let mut acyclic = BTreeSet::new();
    while let Some((&leaf, _)) = uses.iter().find(|(_, used)| used.is_subset(&acyclic)) {
        uses.remove(leaf);
        acyclic.insert(leaf);
    }
    uses.into_keys().collect()
}

#[test]
fn each_folder_uses_only_those_below_it() {
    let sources = sources();
    assert!(LAYERS.iter().all(|(name, _)| sources.contains_key(*name)));
    assert_eq!(forbidden_imports(&sources), [""; 0]);
}

#[test]
fn the_files_of_protocol_import_each_other_in_no_cycle() {
    assert_eq!(files_in_cycles(&sources(), "protocol"), [""; 0]);
}

fn example(files: &[(&str, &str)]) -> Sources {
    files.iter().map(|&(module, text)| (module.into(), text.into())).collect()
}

#[test]
fn a_forbidden_import_is_found_however_it_is_written() {
    let text = r##"
        use crate::{cache::{Key as K, Table}, net::Path};
        use super::super::server::run;
        // crate::cli::main
        pub(crate) fn f<'a>() { g("\"crate::cli {", r#"" crate::cli"#, '"', '\''); crate::tools::mix(1) }
        mod tests { use super::super::Engine; use crate::Cache; }
    "##;
    assert_eq!(
        forbidden_imports(&example(&[("engine::a", text)])),
        ["net::Path", "server::run", "tools::mix", "Cache"]
            .map(|path| format!("engine::a uses {path}"))
    );
}

#[test]
fn a_cycle_is_found_whether_direct_or_through_a_re_export() {
    let chain = |last| {
        example(&[
            ("p::a", "use super::b::B;"),
            ("p::b", "use crate::p::{c, d};"),
            ("p::c", last),
            ("p::d", ""),
        ])
    };
    assert_eq!(files_in_cycles(&chain("use super::d::D;"), "p"), [""; 0]);
    assert_eq!(files_in_cycles(&chain("use super::a::A;"), "p"), ["a", "b", "c"]);
    assert_eq!(files_in_cycles(&chain("use super::A;"), "p"), ["a", "b", "c"]);
}
