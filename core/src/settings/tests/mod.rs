//! Configuration from files and flags, through `CONFIG`, and back to disk.

mod access;
mod command;
mod loading;
mod redis;
mod rewriting;
mod state;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::*;
use crate::words;

/// A directory with a configuration file in it, which is also the daemon's `dir`.
struct Site {
    daemon: Daemon,
    dir: tempfile::TempDir,
    file: PathBuf,
}

impl Site {
    fn new(daemon: Daemon, name: &str, text: impl AsRef<[u8]>) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let site = Self { daemon, file: dir.path().join(name), dir };
        site.add(name, text);
        site
    }

    fn conf(text: impl AsRef<[u8]>) -> Self {
        Self::new(Daemon::Node, "redis.conf", text)
    }

    fn yaml(text: impl AsRef<[u8]>) -> Self {
        Self::new(Daemon::Node, "node.yaml", text)
    }

    fn add(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.dir.path().join(name), text).unwrap();
    }

    /// Replaces the file with a read-only one, as an updated ConfigMap does.
    fn mount(&self, text: &str) {
        fs::remove_file(&self.file).unwrap();
        fs::write(&self.file, text).unwrap();
        fs::set_permissions(&self.file, fs::Permissions::from_mode(0o444)).unwrap();
    }

    fn start_with(&self, flags: &[&str]) -> Result<Config, Error> {
        let start = [self.file.to_str().unwrap(), "--dir", self.dir.path().to_str().unwrap()];
        Config::from_arguments(self.daemon, &Arguments::parse(start.iter().chain(flags))?)
    }

    fn start(&self) -> Config {
        self.start_with(&[]).unwrap()
    }

    fn refusal(&self) -> String {
        self.start_with(&[]).unwrap_err().to_string()
    }

    /// The file, without the `dir` that a rewrite adds.
    fn text(&self) -> String {
        let text = String::from_utf8_lossy(&fs::read(&self.file).unwrap()).into_owned();
        text.split_inclusive('\n').filter(|line| !line.starts_with("dir")).collect()
    }
}

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(config.get([name.as_bytes()]).remove(0).1).unwrap()
}

fn set(config: &Config, pairs: &[(&str, &str)]) -> Result<(), String> {
    let pairs = pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    config.set(pairs, true, |_, _| Ok(())).map_err(|error| error.message().to_owned())
}

fn lines(text: &[&str]) -> Vec<Vec<Word>> {
    text.iter().map(|line| words::split(line.as_bytes()).unwrap()).collect()
}

#[track_caller]
fn assert_sentinel(config: &Config, expected: &[&str]) {
    let sorted = |lines: Vec<Vec<Word>>| {
        let lines = lines.iter().map(|words| String::from_utf8(conf::line("", words)).unwrap());
        let mut lines: Vec<_> = lines.collect();
        lines.sort();
        lines
    };
    let actual = config.sentinel_directives().iter().map(|directive| directive.words.clone());
    assert_eq!(sorted(actual.collect()), sorted(lines(expected)));
}

#[track_caller]
fn assert_mentions(message: &str, part: &str) {
    assert!(message.contains(part), "{message:?} lacks {part:?}");
}
