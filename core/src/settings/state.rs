//! The file in `dir` that keeps a node's role or a sentinel's knowledge when the configuration
//! file cannot.
//!
//! It is in `redis.conf` syntax: `version 1`, then the directives as they stand now, and behind
//! the word `configured` the directives that the configuration had. Those show, at the next start,
//! what the operator has changed since. A change wins over what was saved.

use std::collections::HashMap;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::conf;
use super::directive::{Directive, Error, Origin, Word, subject};
use super::table::Settings;
use super::text::Text;
use crate::durable::{self, Replacement};
use crate::rt::fs::{self, MetadataExt};
use crate::rt::sync::Mutex;

const VERSION: &str = "1";

/// What a sentinel has learnt about the master at one address, and is wrong about any other.
const LEARNT: [&[u8]; 4] = [b"config-epoch", b"known-replica", b"known-slave", b"known-sentinel"];

/// The state file for the directives of one name: `replicaof` or `sentinel`.
pub(super) struct StateFile {
    pub path: PathBuf,
    name: &'static str,
    /// The words of those directives in the configuration, as last read or rewritten.
    configured: Mutex<Vec<Vec<Word>>>,
}

/// What a state file holds.
pub(super) struct Saved {
    pub configured: Vec<Vec<Word>>,
    pub current: Vec<Directive>,
}

impl StateFile {
    /// The port is in the file's name because daemons may share a directory.
    pub(super) fn new(settings: &Settings, name: &'static str, configured: Vec<Vec<Word>>) -> Self {
        let path = settings.dir.join(format!("standfast-{}.state", settings.main_port()));
        Self { path, name, configured: Mutex::new(configured) }
    }

    pub(super) fn save(&self, current: &[Vec<Word>]) -> io::Result<()> {
        let mut text = Text::default();
        text.lines.push(b"# Written by Standfast, in place of its configuration file.".to_vec());
        text.lines.push(conf::line("version", &[VERSION.into()]));
        let configured = format!("configured {}", self.name);
        text.lines
            .extend(self.configured.lock().iter().map(|words| conf::line(&configured, words)));
        text.lines.extend(current.iter().map(|words| conf::line(self.name, words)));
        let mut file = Replacement::create(&self.path)?;
        // A sentinel's state may hold passwords.
        file.file().set_permissions(Permissions::from_mode(0o600))?;
        file.write_all(&text.to_bytes())?;
        file.commit()
    }

    /// Removes the file, once the configuration file holds the `current` state.
    pub(super) fn retire(&self, current: &[Vec<Word>]) -> io::Result<()> {
        *self.configured.lock() = current.to_vec();
        if fs::metadata(&self.path).is_err() {
            return Ok(());
        }
        fs::remove_file(&self.path).and_then(|()| durable::sync_parent(&self.path))
    }

    pub(super) fn read(&self) -> Result<Option<Saved>, Error> {
        let origin = Origin::File(self.path.as_path().into());
        let text = match check_owner(&self.path).and_then(|()| Text::open(&self.path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text.map_err(|error| origin.error(format_args!("cannot read: {error}")))?,
        };
        let mut directives = conf::parse(&text, &self.path.as_path().into())?.into_iter();
        if !directives
            .next()
            .is_some_and(|d| d.name == "version" && d.words == [VERSION.as_bytes()])
        {
            return Err(origin.error("it is damaged, or was written by a newer Standfast"));
        }
        let mut saved = Saved { configured: Vec::new(), current: Vec::new() };
        for directive in directives {
            match (&*directive.name, &directive.words[..]) {
                ("configured", [name, words @ ..]) if name == self.name.as_bytes() => {
                    saved.configured.push(words.to_vec());
                }
                (name, [_, ..]) if name == self.name => saved.current.push(directive),
                _ => return Err(directive.error("does not belong in this daemon's state")),
            }
        }
        Ok(Some(saved))
    }
}

/// A sentinel's stock `dir` is `/tmp`, where anyone could plant a file that names a script.
fn check_owner(path: &Path) -> io::Result<()> {
    const STICKY: u32 = 0o1000;
    let owner = fs::symlink_metadata(path)?.uid();
    let shared = fs::metadata(path.parent().unwrap_or(path))?.mode() & STICKY != 0;
    if shared && owner != 0 && owner != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other(
            "it belongs to another user; set `dir` to a private directory",
        ));
    }
    Ok(())
}

/// `sentinel` directives by their subject.
struct Subjects<'a>(HashMap<(Word, Option<&'a Word>), Vec<&'a [Word]>>);

impl<'a> Subjects<'a> {
    fn new(lines: impl IntoIterator<Item = &'a Vec<Word>>) -> Self {
        let mut subjects = HashMap::<_, Vec<_>>::new();
        for words in lines {
            subjects.entry(subject(words)).or_default().push(&words[..]);
        }
        Self(subjects)
    }

    fn like(&self, words: &'a [Word]) -> Option<&Vec<&'a [Word]>> {
        self.0.get(&subject(words))
    }

    /// The host and port at which a master is monitored.
    fn address(&self, master: &'a Word) -> Option<&'a [Word]> {
        self.0.get(&(b"monitor".into(), Some(master)))?.first()?.get(2..4)
    }
}

/// The saved `sentinel` directives, overridden by whatever the operator has changed since.
pub(super) fn merge_sentinel(configured: &[Directive], saved: &Saved) -> Vec<Directive> {
    let before = Subjects::new(&saved.configured);
    let now = Subjects::new(configured.iter().map(|directive| &directive.words));
    let known = Subjects::new(saved.current.iter().map(|directive| &directive.words));
    let edited = |words| before.like(words) != now.like(words);
    let moved = |master| before.address(master) != now.address(master);

    let still_true = saved.current.iter().filter(|directive| match subject(&directive.words) {
        (_, Some(master)) if moved(master) && now.address(master).is_none() => false,
        (option, Some(master)) if moved(master) && LEARNT.contains(&&*option) => false,
        _ => !edited(&directive.words),
    });
    let mut merged: Vec<_> = still_true.cloned().collect();
    for directive in configured {
        let (option, master) = subject(&directive.words);
        let master = master.filter(|master| now.address(master).is_some());
        let mut kept = directive.clone();
        match master.map(|master| (moved(master), known.address(master))) {
            // `SENTINEL REMOVE` dropped this master, and the operator has not named it anew.
            Some((false, None)) => continue,
            // The saved state knows nothing of this master.
            Some((true, None)) => {}
            _ if !edited(&directive.words) => continue,
            // A new quorum must not undo a failover.
            Some((false, Some(elected))) if option == b"monitor" => {
                kept.words.iter_mut().skip(2).zip(elected).for_each(|(w, e)| w.clone_from(e));
            }
            _ => {}
        }
        merged.push(kept);
    }
    merged.sort_by_key(|directive| subject(&directive.words).0 != b"monitor");
    merged
}
