//! The top-level modules of `node` are layers: each uses only those with a lower number, so there
//! is no circle among them, and only `server` names `Node`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const LAYERS: [(&str, u8); 10] = [
    ("log", 0),
    ("engine", 1),
    ("exec", 2),
    ("persistence", 3),
    ("scripting", 3),
    ("slot_transfer", 3),
    ("diagnostics", 3),
    ("replication", 4),
    ("commands", 5),
    ("server", 6),
];

/// The text of each file, by its path under `node/src`.
type Sources = BTreeMap<String, String>;

fn read_sources(root: &Path, directory: &Path, sources: &mut Sources) {
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            read_sources(root, &path, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
            sources.insert(name, fs::read_to_string(&path).unwrap());
        }
    }
}

/// The words and the punctuation of some code, without its comments and literals.
fn tokens(mut text: &str) -> Vec<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let (len, is_code) = match text.as_bytes() {
            [b'/', b'/', ..] => (text.find('\n').unwrap_or(text.len()), false),
            [b'r', b'#', b'"', ..] => (3 + text[3..].find("\"#").unwrap() + 2, false),
            [b'r', b'"', ..] => (2 + text[2..].find('"').unwrap() + 1, false),
            [b'"', ..] => (string_len(text), false),
            [b'\'', b'\\', _, b'\'', ..] => (4, false),
            [b'\'', _, b'\'', ..] => (3, false),
            [b':', b':', ..] => (2, true),
            _ if is_in_word(first) => (text.find(|c| !is_in_word(c)).unwrap_or(text.len()), true),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        let (token, rest) = text.split_at(len);
        tokens.extend(is_code.then_some(token));
        text = rest;
    }
    tokens
}

fn string_len(text: &str) -> usize {
    let mut at = 1;
    while text.as_bytes()[at] != b'"' {
        at += if text.as_bytes()[at] == b'\\' { 2 } else { 1 };
    }
    at + 1
}

/// What follows a `::`: one name, or the first name of each path in a group.
fn heads<'a>(tokens: &[&'a str]) -> Vec<&'a str> {
    let (mut heads, mut depth) = (Vec::new(), 0);
    for pair in tokens.windows(2) {
        match pair[0] {
            "{" => depth += 1,
            "}" => depth -= 1,
            name if depth == 0 => return vec![name],
            _ => {}
        }
        if depth == 0 {
            break;
        } else if depth == 1 && matches!(pair[0], "{" | ",") && pair[1] != "}" {
            heads.push(pair[1]);
        }
    }
    heads
}

/// The names that a file takes from the crate's root, through `crate::` or enough `super::`.
fn names_from_root<'a>(path: &str, tokens: &[&'a str]) -> Vec<&'a str> {
    let depth = path.trim_end_matches("/mod.rs").split('/').count();
    let (mut names, mut inline_modules, mut braces) = (Vec::new(), Vec::new(), 0);
    for at in 0..tokens.len() {
        match tokens[at..] {
            ["mod", _, "{", ..] => inline_modules.push(braces),
            ["{", ..] => braces += 1,
            ["}", ..] => {
                braces -= 1;
                inline_modules.pop_if(|opened_at| *opened_at == braces);
            }
            ["crate", "::", ..] => names.extend(heads(&tokens[at + 2..])),
            ["super", ..] => {
                let to_root = ["super", "::"].repeat(depth + inline_modules.len());
                names
                    .extend(tokens[at..].strip_prefix(&to_root[..]).map(heads).unwrap_or_default());
            }
            _ => {}
        }
    }
    names
}

/// The module in which each name that `lib.rs` imports is defined.
fn reexports(lib: &str) -> BTreeMap<&str, &str> {
    let (tokens, mut homes) = (tokens(lib), BTreeMap::new());
    for statement in tokens.split(|token| *token == ";") {
        if let Some(at) = statement.iter().position(|token| *token == "use") {
            let mut path =
                statement[at + 1..].iter().filter(|it| !["crate", "self", "::"].contains(it));
            let module = *path.next().unwrap();
            homes.extend(path.map(|name| (*name, module)));
        }
    }
    homes
}

fn violations(sources: &Sources) -> Vec<String> {
    let (layers, homes) = (BTreeMap::from(LAYERS), reexports(&sources["lib.rs"]));
    let mut found = Vec::new();
    for (path, text) in sources.iter().filter(|(path, _)| *path != "lib.rs") {
        let (module, tokens) = (path.split(['/', '.']).next().unwrap(), tokens(text));
        let Some(own) = layers.get(module) else {
            found.push(format!("{path} is in no layer"));
            continue;
        };
        for name in names_from_root(path, &tokens) {
            let used =
                if layers.contains_key(name) { name } else { homes.get(name).unwrap_or(&name) };
            if used != module && layers.get(used).is_none_or(|layer| layer >= own) {
                found.push(format!("{path} uses {used}"));
            }
        }
        // `Daemon::Node` is another thing.
        if module != "server" && tokens.windows(2).any(|pair| pair[1] == "Node" && pair[0] != "::")
        {
            found.push(format!("{path} names Node"));
        }
    }
    found
}

#[test]
fn the_node_keeps_to_its_layers() {
    let (root, mut sources) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("node/src"), Sources::new());
    read_sources(&root, &root, &mut sources);
    assert_eq!(violations(&sources), [""; 0]);
}

#[test]
fn each_way_of_breaking_the_layers_is_found() {
    let lib = "mod log; pub use exec::{Context, Route}; pub use server::Node;";
    for (path, text, expected) in [
        ("exec/a.rs", "use crate::{engine::{Engine, Mode}, log};", None),
        ("exec/a.rs", "use super::Context; // crate::server::Node", None),
        ("exec/a.rs", "mod tests { use super::super::*; }", None),
        ("exec/a.rs", "fn f() { g('\"', \"crate::server\", Daemon::Node) }", None),
        ("log/mod.rs", "use crate::engine::Engine;", Some("uses engine")),
        ("engine/a.rs", "fn f() { crate::exec::run() }", Some("uses exec")),
        ("engine/a.rs", "use crate::{log::{Log, Reader}, exec::Origin};", Some("uses exec")),
        ("engine/a.rs", "use crate::Route;", Some("uses exec")),
        ("engine/a.rs", "use crate::*;", Some("uses *")),
        ("engine/mod.rs", "use super::exec::Origin;", Some("uses exec")),
        ("engine/a.rs", "mod b { } use super::super::exec::Origin;", Some("uses exec")),
        ("scripting/a.rs", "use crate::persistence::Fault;", Some("uses persistence")),
        ("commands/a.rs", "fn f(node: &Node) {}", Some("names Node")),
        ("extra.rs", "", Some("is in no layer")),
    ] {
        let sources = [("lib.rs", lib), (path, text)].map(|(a, b)| (a.to_owned(), b.to_owned()));
        let expected = Vec::from_iter(expected.map(|problem| format!("{path} {problem}")));
        assert_eq!(violations(&sources.into()), expected, "{text}");
    }
}
