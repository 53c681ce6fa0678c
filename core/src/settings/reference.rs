//! The table as text: `--help`, and the reference page.

use super::daemon::Daemon;
use super::table::{ROWS, Row, Settings};

fn sections() -> impl Iterator<Item = &'static [Row]> {
    ROWS.chunk_by(|a, b| a.section == b.section)
}

fn shown(row: &Row, settings: &Settings) -> String {
    match row.value(settings) {
        value if value.is_empty() => "\"\"".into(),
        value => String::from_utf8_lossy(&value).into(),
    }
}

/// A daemon's `--help`.
pub(crate) fn help(daemon: Daemon) -> String {
    let mut help = format!(
        "Usage: {} [FILE] [--SETTING VALUE ...] [-]

FILE is in Redis's syntax, or in YAML if it ends in .yaml or .yml. `-` reads
Redis's syntax from standard input. Flags apply on top of both.

  --check-config  Validate the configuration, and exit
  -h, --help      Print this text
  -v, --version   Print the version
",
        daemon.name()
    );
    if daemon == Daemon::Sentinel {
        help += "
Masters:
  --sentinel monitor NAME HOST PORT QUORUM
      Watch a master. Any other `sentinel` directive is a flag in the same way.
";
    }
    let defaults = Settings::for_daemon(daemon);
    for rows in sections().filter(|rows| rows[0].scope.covers(daemon)) {
        help += &format!("\n{}:\n", rows[0].section);
        for row in rows {
            let Row { name, form, help: purpose, .. } = row;
            let default = shown(row, &defaults);
            help += &format!("  --{name} <{form}>  [default: {default}]\n      {purpose}\n");
        }
    }
    help
}

#[cfg(test)]
mod tests {
    use super::super::row::{Change, Scope};
    use super::super::unsupported::Unsupported;
    use super::*;

    const INTRODUCTION: &str = "# Settings

<!-- Generated from core/src/settings/table.rs: UPDATE_DOCS=1 cargo test -p standfast-core reference -->

[Configuration](configuration.md) says how to write these in a file, in YAML and as flags. A size is
a number of bytes with an optional unit: `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb`
powers of 1024. \"Live\" says whether `CONFIG SET` can change a setting; \"protected\" means that it
takes `enable-protected-configs`.
";

    fn table_row(row: &Row) -> String {
        let names = row.names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join("<br>");
        let live = match row.change {
            Change::Live => "yes",
            Change::Protected => "protected",
            Change::Fixed => "no",
        };
        let default = shown(row, &Settings::default());
        format!("| {names} | {} | `{default}` | {live} | {} |\n", row.form, row.help)
    }

    fn page() -> String {
        let mut page = String::from(INTRODUCTION);
        for rows in sections() {
            let daemons = match rows[0].scope {
                Scope::All => "all three daemons",
                Scope::Data => "`standfast-node` and `standfast-cluster`",
                Scope::Voters => "`standfast-sentinel` and `standfast-cluster`",
                Scope::Cluster => "`standfast-cluster`",
            };
            page += &format!("\n## {}\n\nFor {daemons}.\n\n", rows[0].section);
            page +=
                "| Setting | Value | Default | Live | Meaning |\n| --- | --- | --- | --- | --- |\n";
            page.extend(rows.iter().map(table_row));
        }
        page += "\n## Accepted only when switched off\n\n";
        page += "| Directive | Accepted value | Why no other |\n| --- | --- | --- |\n";
        let mut inert = Vec::new();
        for Unsupported { name, default, refusal } in Unsupported::all() {
            match refusal {
                Some(why) => page += &format!("| `{name}` | `{default:?}` | {why} |\n"),
                None => inert.push(format!("`{name}`")),
            }
        }
        let inert = inert.chunks(3).map(|names| names.join(", ")).collect::<Vec<_>>().join(",\n");
        page + &format!("\n## Accepted without effect\n\n{inert}.\n")
    }

    #[test]
    fn the_reference_page_is_current() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/settings.md");
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(path, page()).unwrap();
        }
        let current = std::fs::read_to_string(path).unwrap() == page();
        assert!(current, "run: UPDATE_DOCS=1 cargo test -p standfast-core reference");
    }

    #[test]
    fn help_lists_only_the_daemons_own_settings() {
        let help = help(Daemon::Sentinel);
        assert!(help.contains("--port <0 to 65535>  [default: 26379]"));
        assert!(!help.contains("--maxmemory"));
    }
}
