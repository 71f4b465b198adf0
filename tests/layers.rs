//! The order of imports between the source's folders, and between the modules within each folder.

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

/// The child of `folder` that a name in it stands for: the child itself, or the one that the
/// folder's own file takes the name from. `None` for an item that this file defines.
fn child_behind<'a>(sources: &'a Sources, folder: &str, name: &'a str) -> Option<&'a str> {
    let is_child = |name: &str| sources.contains_key(&format!("{folder}::{name}"));
    if is_child(name) {
        return Some(name);
    }
    let (tokens, mut paths) = (tokens(sources.get(folder)?), Vec::new());
    for at in (1..tokens.len()).filter(|&at| tokens[at - 1] == "use" && is_child(tokens[at])) {
        expand(&mut &tokens[at..], Vec::new(), &mut paths);
    }
    paths.iter().find(|path| path.last() == Some(&name)).map(|path| path[0])
}

/// Each import that is part of a cycle between the children of a folder, as `user > used`. A child
/// stands for all the modules within it. It may use what the folder's own file defines.
fn imports_in_cycles(sources: &Sources, folder: &str) -> Vec<String> {
    let (depth, mut edges) = (folder.split("::").count(), BTreeSet::new());
    for (module, text) in sources {
        let path: Vec<&str> = module.split("::").collect();
        if module.starts_with(&format!("{folder}::")) && !path.contains(&"tests") {
            // A file's unit tests may use the whole folder.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let inside =
                imports(module, code).into_iter().filter(|used| used.starts_with(&path[..depth]));
            let used = inside.filter_map(|used| child_behind(sources, folder, used.get(depth)?));
            edges.extend(used.filter(|&used| used != path[depth]).map(|used| (path[depth], used)));
        }
    }
    let leads_to = |from: &str, to: &str| {
        let (mut reached, mut count) = (BTreeSet::from([from]), 0);
        while std::mem::replace(&mut count, reached.len()) < reached.len() {
            let next: Vec<&str> =
                edges.iter().filter(|edge| reached.contains(edge.0)).map(|edge| edge.1).collect();
            reached.extend(next);
        }
        reached.contains(to)
    };
    let in_cycles = edges.iter().filter(|(user, used)| leads_to(used, user));
    in_cycles.map(|(user, used)| format!("{folder}: {user} > {used}")).collect()
}

#[test]
fn each_folder_uses_only_those_below_it() {
    let sources = sources();
    assert!(LAYERS.iter().all(|(name, _)| sources.contains_key(*name)));
    assert_eq!(forbidden_imports(&sources), [""; 0]);
}

#[test]
fn the_modules_of_no_folder_import_each_other_in_a_cycle() {
    let sources = sources();
    let cycles: Vec<String> =
        sources.keys().flat_map(|folder| imports_in_cycles(&sources, folder)).collect();
    assert!(cycles.is_empty(), "{cycles:#?}");
}

#[test]
fn the_files_of_protocol_import_nothing_through_its_own_file() {
    let sources = sources();
    let files = sources
        .iter()
        .filter(|(module, _)| module.starts_with("protocol::") && !module.contains("tests"));
    for (module, text) in files {
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        for path in imports(module, code).into_iter().filter(|path| path[0] == "protocol") {
            assert!(sources.contains_key(&path[..2].join("::")), "{module} uses {path:?}");
        }
    }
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
            ("p", "pub use a::{A, Other}; use d::D; struct Own;"),
            ("p::a", "use super::b::B;"),
            ("p::b", "use crate::p::{c, d};"),
            ("p::c", last),
            ("p::d", ""),
        ])
    };
    let cycle = ["p: a > b", "p: b > c", "p: c > a"];
    assert_eq!(imports_in_cycles(&chain("use super::{D, Own, d::E};"), "p"), [""; 0]);
    assert_eq!(imports_in_cycles(&chain("use super::a::A;"), "p"), cycle);
    assert_eq!(imports_in_cycles(&chain("use super::A;"), "p"), cycle);
}
