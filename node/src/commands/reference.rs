//! Generates the command reference from the table, and checks that the page is current.

use std::fmt::Write;

use standfast_core::command::Spec;
use standfast_core::settings::Settings;

const INTRODUCTION: &str = "# Commands

<!-- Generated from the command table: UPDATE_DOCS=1 cargo test -p standfast-node reference -->

These are the commands of `standfast-node`. `standfast-cluster` adds the subcommands that
`CLUSTER HELP` lists, and the sentinel has [its own](sentinel.md). Replies and errors are those of
Redis 7.2, but for the [known differences](differences.md). `[a]` is optional, `<a | b>` is a choice,
and `...` repeats.
";

fn row(spec: &Spec) -> String {
    let usage = format!("{} {}", spec.name.replace('|', " ").to_uppercase(), spec.syntax);
    let categories: Vec<_> = spec.categories().names().collect();
    let usage = usage.trim_end().replace('|', "\\|");
    format!("| `{usage}` | {} | {} |\n", spec.summary, categories.join(", "))
}

fn page() -> String {
    let table = super::table(&Settings::default(), None).unwrap();
    let runnable = table.commands().iter().filter(|command| command.handler.is_some());
    let mut specs: Vec<_> = runnable.map(|command| &command.spec).collect();
    specs.sort_by_key(|spec| (spec.group, spec.name));
    let mut page = INTRODUCTION.to_owned();
    for group in specs.chunk_by(|a, b| a.group == b.group) {
        _ = writeln!(page, "\n## {}\n", group[0].group.name());
        page += "| Command | What it does | ACL categories |\n| --- | --- | --- |\n";
        page.extend(group.iter().map(|spec| row(spec)));
    }
    page
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    let current = std::fs::read_to_string(path).unwrap() == page();
    assert!(current, "run: UPDATE_DOCS=1 cargo test -p standfast-node reference");
}
