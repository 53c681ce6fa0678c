//! Generates the command reference from the tables, and checks that the page is current.

use std::fmt::Write;

use standfast_core::command::{Group, Spec};

const INTRODUCTION: &str = "# Commands

<!-- Generated from the command tables: UPDATE_DOCS=1 cargo test --test e2e reference -->

These are the commands of `standfast-node` and `standfast-cluster`. The subcommands of `CLUSTER` work only
in the latter, and those of `SENTINEL` only in [`standfast-sentinel`](sentinel.md). Replies and errors are
those of Redis 7.2, but for the [known differences](differences.md). `[a]` is optional, `<a | b>` is a
choice, and `...` repeats.
";

fn row(spec: &Spec) -> String {
    let usage = format!("{} {}", spec.name.replace('|', " ").to_uppercase(), spec.syntax);
    let categories: Vec<_> = spec.categories().names().collect();
    let usage = usage.trim_end().replace('|', "\\|");
    format!("| `{usage}` | {} | {} |\n", spec.summary, categories.join(", "))
}

fn page() -> String {
    let mut specs = standfast_node::command_specs();
    specs.retain(|spec| spec.name != "cluster");
    specs.extend(standfast_cluster::command_specs());
    let sentinel = standfast_sentinel::machine::commands().into_iter().map(|command| command.spec);
    specs.extend(sentinel.filter(|spec| spec.group == Group::Sentinel));
    specs.sort_by_key(|spec| (spec.group, spec.name));
    let mut page = INTRODUCTION.to_owned();
    for group in specs.chunk_by(|a, b| a.group == b.group) {
        _ = writeln!(page, "\n## {}\n", group[0].group.name());
        page += "| Command | What it does | ACL categories |\n| --- | --- | --- |\n";
        page.extend(group.iter().map(row));
    }
    page
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    let current = std::fs::read_to_string(path).unwrap() == page();
    assert!(current, "run: UPDATE_DOCS=1 cargo test --test e2e reference");
}
