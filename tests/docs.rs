//! Fails on a broken link in the README or in `docs/`, and on a page that an index lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Each of these must link to every other page under `docs/`.
const INDEXES: [&str; 2] = ["README.md", "docs/README.md"];

/// The text of each page, by its path from the top of the repository.
type Pages = BTreeMap<String, String>;

#[test]
fn every_link_leads_somewhere() {
    let faults = broken_links(&pages(), |path| root().join(path).exists());
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn the_indexes_list_every_page() {
    let pages = pages();
    for index in INDEXES {
        let missing = unlisted(&pages, index);
        assert!(missing.is_empty(), "{index} has no link to {missing:?}");
    }
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Pages {
    let mut pages = Pages::new();
    let mut paths = vec!["README.md".to_owned(), "docs".to_owned()];
    while let Some(path) = paths.pop() {
        let file = root().join(&path);
        if file.is_dir() {
            let names = fs::read_dir(file).unwrap().map(|entry| entry.unwrap().file_name());
            paths.extend(names.map(|name| format!("{path}/{}", name.display())));
        } else if path.ends_with(".md") {
            pages.insert(path, fs::read_to_string(file).unwrap());
        }
    }
    pages
}

fn broken_links(pages: &Pages, exists: impl Fn(&str) -> bool) -> Vec<String> {
    let mut faults = Vec::new();
    for (page, text) in pages {
        for (line, link) in relative_links(text) {
            let path = destination(page, &link);
            let anchor = link.split_once('#').map(|(_, anchor)| anchor);
            match (pages.get(&path), anchor) {
                (None, _) if !exists(&path) => {
                    faults.push(format!("{page}:{line}: there is no {path}"));
                }
                (Some(text), Some(anchor)) if !anchors(text).contains(anchor) => {
                    faults.push(format!("{page}:{line}: {path} has no heading #{anchor}"));
                }
                _ => {}
            }
        }
    }
    faults
}

fn unlisted<'a>(pages: &'a Pages, index: &str) -> Vec<&'a str> {
    let links = relative_links(&pages[index]);
    let listed: BTreeSet<_> = links.iter().map(|(_, link)| destination(index, link)).collect();
    let paths = pages.keys().map(String::as_str);
    paths.filter(|path| !INDEXES.contains(path) && !listed.contains(*path)).collect()
}

/// The path that a link on `page` leads to.
fn destination(page: &str, link: &str) -> String {
    let file = link.split_once('#').map_or(link, |(file, _)| file);
    let mut parts: Vec<_> = page.split('/').collect();
    if !file.is_empty() {
        parts.pop();
    }
    for part in file.split('/') {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => _ = parts.pop(),
            _ => parts.push(part),
        }
    }
    parts.join("/")
}

/// The numbered lines outside fenced code.
fn prose(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut in_fence = false;
    (1..).zip(text.lines()).filter(move |(_, line)| {
        let is_fence = line.trim_start().starts_with("```");
        in_fence ^= is_fence;
        !in_fence && !is_fence
    })
}

/// The target of each `[text](target)` and `[name]: target` that has no scheme, with its line.
fn relative_links(text: &str) -> Vec<(usize, String)> {
    let mut links = Vec::new();
    let mut in_code = false;
    for (number, line) in prose(text) {
        // A code span may go on in the next line, but not in the next paragraph.
        in_code &= !line.is_empty();
        let mut line = line.to_owned();
        line.retain(|c| {
            in_code ^= c == '`';
            !in_code
        });
        let defined = line.strip_prefix('[').and_then(|rest| rest.split_once("]: "));
        for rest in line.split("](").skip(1).chain(defined.map(|(_, target)| target)) {
            let target = rest.split([')', ' ']).next().unwrap_or(rest);
            if !target.contains(':') {
                links.push((number, target.to_owned()));
            }
        }
    }
    links
}

/// The anchors that GitHub gives to the headings of a page. A repeated one gets `-1`, `-2` and so on.
fn anchors(text: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    for (_, line) in prose(text).filter(|(_, line)| line.starts_with('#')) {
        let mut name = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        name.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
        let (mut anchor, mut repeats) = (name.clone(), 0);
        while !anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{name}-{repeats}");
        }
    }
    anchors
}

/// Shows on small pages that the checks fail when they should, and only then.
mod examples {
    use super::*;

    fn with_index(text: &str) -> Pages {
        let guide = "# Guide\n## What `fix` does, and why\n## Guide\n```sh\n# comment\n```\n";
        let pages = [("docs/README.md", text), ("docs/guides/a.md", guide)];
        pages.map(|(path, text)| (path.to_owned(), text.to_owned())).into()
    }

    fn faults(text: &str) -> Vec<String> {
        broken_links(&with_index(text), |path| path == "LICENSE")
    }

    #[test]
    fn sound_links_and_code_pass() {
        let text = "# Top\n[a](#top) [`b`](./guides/a.md#what-fix-does-and-why) [c](../LICENSE)
            [d](guides/a.md#guide-1 \"title\") [e](https://example.com/x) `f[0](x)`
            ```\n[g](gone.md)\n```";
        assert_eq!(faults(text), [""; 0]);
    }

    #[test]
    fn a_missing_file_fails() {
        for text in ["`a` [two\nlines](a.md)", "\n![image](a.md#x)", "\n[name]: a.md"] {
            assert_eq!(faults(text), ["docs/README.md:2: there is no docs/a.md"]);
        }
        assert_eq!(faults("[a](../../LICENSE)"), ["docs/README.md:1: there is no ../LICENSE"]);
    }

    #[test]
    fn a_missing_heading_fails() {
        assert_eq!(
            faults("[a](guides/a.md#comment) [b](#guide)"),
            [
                "docs/README.md:1: docs/guides/a.md has no heading #comment",
                "docs/README.md:1: docs/README.md has no heading #guide"
            ]
        );
    }

    #[test]
    fn a_page_that_the_index_lacks_fails() {
        assert_eq!(unlisted(&with_index("guides/a.md"), "docs/README.md"), ["docs/guides/a.md"]);
        assert_eq!(unlisted(&with_index("[a](guides/a.md)"), "docs/README.md"), [""; 0]);
    }
}
