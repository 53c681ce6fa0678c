//! Turning directives into settings.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use super::arguments::Arguments;
use super::daemon::Daemon;
use super::directive::{Directive, Error, Origin, Word};
use super::external_secret::SecretSource;
use super::row::words_of;
use super::secret::Secret;
use super::syntax::{Parsed, WRONG_COUNT};
use super::table::{ROWS, Row, Settings, row_named};
use super::text::Text;
use super::unsupported::Unsupported;
use super::values::Rename;
use super::{conf, include, yaml};
use crate::acl::{self, Users};
use crate::rt;
use crate::words;

const MAX_FILES: usize = 1000;
const MAX_INCLUDE_DEPTH: usize = 16;

/// The directives that are neither in the table nor known to be unsupported.
const STRUCTURAL: [&str; 5] = ["include", "loadmodule", "rename-command", "sentinel", "user"];

/// The directives that a file holds, without following any of them.
pub(super) fn directives_in(path: &Path) -> Result<Vec<Directive>, Error> {
    parse(&open(path)?, &path.into())
}

fn open(path: &Path) -> Result<Text, Error> {
    Text::open(path).map_err(|e| Origin::File(path.into()).error(format!("cannot read: {e}")))
}

fn parse(text: &Text, path: &Arc<Path>) -> Result<Vec<Directive>, Error> {
    if yaml::is_yaml(path) { yaml::parse(text, path) } else { conf::parse(text, path) }
}

/// Applies directives in order.
pub(super) struct Loader {
    daemon: Daemon,
    pub settings: Settings,
    pub sentinel: Vec<Directive>,
    /// The `user` directives. They are followed last, since other settings affect their meaning.
    pub users: Vec<Directive>,
    /// The secrets to fetch once `dir` is known, by the name of their setting.
    external: BTreeMap<&'static str, (&'static Row, SecretSource, Directive)>,
    /// `requirepass` was given as a flag, so it overrides the files' `user default`.
    password_flag: bool,
    /// The last `cluster-enabled`, which is the one that must fit the daemon.
    mode: Option<Directive>,
    /// The names of directives that were accepted but do nothing in this daemon.
    without_effect: BTreeSet<&'static str>,
    notices: Vec<String>,
    /// The first `save` replaces the default, and later ones add to it.
    save_seen: bool,
    /// `dir` so far. Each relative `dir` or `include` starts from the one before.
    dir: PathBuf,
    dir_origin: Origin,
    open_files: Vec<PathBuf>,
    pub files_read: usize,
}

impl Loader {
    /// Starts from `settings`, in the directory `dir`.
    pub(super) fn new(daemon: Daemon, settings: Settings, dir: &Path) -> Self {
        Self {
            daemon,
            settings,
            sentinel: Vec::new(),
            users: Vec::new(),
            external: BTreeMap::new(),
            password_flag: false,
            mode: None,
            without_effect: BTreeSet::new(),
            notices: Vec::new(),
            save_seen: false,
            dir: dir.to_owned(),
            dir_origin: Origin::Flags,
            open_files: Vec::new(),
            files_read: 0,
        }
    }

    /// Reads the file, standard input and the flags, in that order.
    pub(super) fn read_all(&mut self, file: Option<&Path>, given: &Arguments) -> Result<(), Error> {
        // Standard input can be read only once, and a start as `redis-server` loads twice: first
        // to find out which daemon to be.
        static STDIN: LazyLock<io::Result<Text>> = LazyLock::new(|| Text::read(io::stdin()));
        file.map(|file| self.read_file(file)).transpose()?;
        if given.stdin {
            let name = Path::new("standard input");
            let text = STDIN.as_ref().map_err(|error| Origin::File(name.into()).error(error))?;
            self.read_text(text, name)?;
        }
        given.flags.iter().try_for_each(|flag| self.apply(flag.clone()))
    }

    fn read_file(&mut self, path: &Path) -> Result<(), Error> {
        self.read_text(&open(path)?, path)
    }

    pub(super) fn read_text(&mut self, text: &Text, path: &Path) -> Result<(), Error> {
        let path = Arc::from(path);
        let oddity = |origin: &Origin| match origin {
            Origin::Line(file, line) if *file == path => text.oddity(*line),
            _ => None,
        };
        let explain = |error: Error| match oddity(&error.origin) {
            Some(odd) => {
                Error { cause: format!("{} (the line holds {odd})", error.cause), ..error }
            }
            None => error,
        };
        let directives = parse(text, &path).map_err(explain)?;
        self.files_read += 1;
        self.open_files.push(identity(&path));
        for directive in directives {
            if let Some(odd) = oddity(&directive.origin) {
                let notice = directive.error(format_args!("its value is used with {odd} in it"));
                self.notices.push(notice.to_string());
            }
            self.apply(directive).map_err(explain)?;
        }
        self.open_files.pop();
        Ok(())
    }

    pub(super) fn apply(&mut self, directive: Directive) -> Result<(), Error> {
        match (&*directive.name, &directive.words[..]) {
            ("include", [name]) => self.include(OsStr::from_bytes(name).as_ref(), &directive),
            _ => self.apply_plain(&directive).map_err(|cause| {
                let commented = directive.words.iter().skip(1).any(|word| word.starts_with(b"#"));
                let hint = match commented {
                    true => " (a comment needs a line of its own)",
                    false => "",
                };
                directive.error(cause + hint)
            }),
        }
    }

    fn apply_plain(&mut self, directive: &Directive) -> Parsed<()> {
        match (&*directive.name, &directive.words[..]) {
            ("sentinel", _) => self.collect_sentinel(directive)?,
            ("loadmodule", _) => {
                return Err("modules are not supported, so their data would be lost".into());
            }
            ("user", _) => self.users.push(directive.clone()),
            ("rename-command", _) if self.daemon == Daemon::Sentinel => {
                return Err("a sentinel cannot hide its commands; deny them with `user`".into());
            }
            ("rename-command", [old, new]) => self.settings.extras.renames.push(Rename {
                old: old.clone(),
                new: Secret::new(new.clone()),
                origin: directive.origin.clone(),
            }),
            ("include" | "rename-command", _) => return Err(WRONG_COUNT.into()),
            (name, _) if let Some(row) = row_named(name) => self.set(row, directive)?,
            (name, words) if let Some(unsupported) = Unsupported::named(name) => {
                if words.is_empty() {
                    return Err(WRONG_COUNT.into());
                }
                unsupported.set(&mut self.settings, &words.join(&b' '))?;
                self.without_effect
                    .extend(unsupported.refusal.is_none().then_some(unsupported.name));
            }
            (name, _) if let Some((row, place)) = SecretSource::of_setting(name) => {
                self.external.insert(&row.name, (row, place, directive.clone()));
            }
            (name, _) => return Err(unknown(name)),
        }
        Ok(())
    }

    fn set(&mut self, row: &'static Row, directive: &Directive) -> Parsed<()> {
        let words = match &directive.words[..] {
            [] => return Err(WRONG_COUNT.into()),
            [word] => words_of(word, row.is_list),
            words => words.to_vec(),
        };
        let earlier_points = self.settings.save.clone();
        (row.read)(&mut self.settings, &words)?;
        self.external.remove(&*row.name);
        match &*row.name {
            "save" => {
                if self.save_seen && !self.settings.save.is_empty() {
                    self.settings.save.retain(|point| !earlier_points.contains(point));
                    self.settings.save.splice(..0, earlier_points);
                }
                self.save_seen = true;
            }
            "dir" => {
                self.dir.push(&self.settings.dir);
                self.dir_origin = directive.origin.clone();
            }
            "requirepass" => self.password_flag = directive.origin == Origin::Flags,
            "cluster-enabled" => self.mode = Some(directive.clone()),
            _ => {}
        }
        self.without_effect.extend((!row.scope.covers(self.daemon)).then_some(&*row.name));
        Ok(())
    }

    fn check_mode(&self) -> Result<(), Error> {
        let Some(mode) = &self.mode else { return Ok(()) };
        match (self.settings.cluster_enabled, self.daemon == Daemon::Cluster) {
            (true, false) => Err(mode.error("a cluster node is run by standfast-cluster")),
            (false, true) => Err(mode.error("a node outside a cluster is run by standfast-node")),
            _ => Ok(()),
        }
    }

    fn collect_sentinel(&mut self, directive: &Directive) -> Parsed<()> {
        if self.daemon != Daemon::Sentinel {
            return Err("a sentinel is run by standfast-sentinel".into());
        }
        let words: Vec<Word> = match &directive.words[..] {
            [all] => words::split(all).map_err(|cause| cause.to_string())?,
            words => words.to_vec(),
        };
        if !words.is_empty() {
            self.sentinel.push(Directive { words, ..directive.clone() });
        }
        Ok(())
    }

    fn include(&mut self, name: &Path, directive: &Directive) -> Result<(), Error> {
        for path in include::resolve(name, &self.dir, directive.origin.file()) {
            let refuse = |why: &str| directive.error(format_args!("{}: {why}", path.display()));
            if self.open_files.contains(&identity(&path)) {
                return Err(refuse("it includes itself"));
            }
            if self.files_read >= MAX_FILES || self.open_files.len() > MAX_INCLUDE_DEPTH {
                return Err(refuse("too many files are included"));
            }
            let text = Text::open(&path).map_err(|error| refuse(&error.to_string()))?;
            self.read_text(&text, &path)?;
        }
        Ok(())
    }

    /// What the `user` directives say. A later one replaces an earlier one of the same name.
    pub(super) fn declared_users(&self) -> Result<Users, Error> {
        let mut users = Users::default();
        for directive in &self.users {
            let declared = users.declare(&directive.words, self.settings.acl_pubsub_default, None);
            declared.map_err(|cause| directive.error(cause))?;
        }
        Ok(users)
    }

    fn fetch_secrets(&mut self) -> Result<(), Error> {
        for (name, (row, place, directive)) in &self.external {
            let secret = place.fetch(&directive.words, &self.settings.dir);
            let set = secret.and_then(|secret| row.set(&mut self.settings, &secret));
            set.map_err(|cause| directive.error(cause))?;
            self.settings.extras.external.insert(name);
        }
        Ok(())
    }

    fn all_users(&self) -> Result<Users, Error> {
        let settings = &self.settings;
        let Some(aclfile) = &settings.aclfile else {
            let mut users = self.declared_users()?;
            if self.password_flag || settings.is_external("requirepass") {
                users.require(settings.requirepass.as_ref());
            }
            return Ok(users);
        };
        if let Some(user) = self.users.first() {
            return Err(user.error("users belong either here or in the aclfile, not in both"));
        }
        let path = settings.dir.join(aclfile);
        acl::read_file(&path, settings, None).map_err(|e| Origin::File(path.into()).error(e))
    }

    /// Makes `dir` absolute, reads the secrets and the users, and returns what the operator should be told.
    pub(super) fn finish(&mut self) -> Result<Vec<String>, Error> {
        self.check_mode()?;
        self.settings.dir = directory(&self.dir).map_err(|error| {
            self.dir_origin.error(format_args!("dir: {}: {error}", self.dir.display()))
        })?;
        self.fetch_secrets()?;
        self.settings.extras.users = self.all_users()?;
        let mut notices = std::mem::take(&mut self.notices);
        if !self.without_effect.is_empty() {
            let names = Vec::from_iter(self.without_effect.iter().copied()).join(", ");
            notices.push(format!("These have no effect in {}: {names}", self.daemon.name()));
        }
        if let Some(password) = &self.settings.requirepass {
            if !self.settings.requires_password() {
                notices.push(
                    "NO PASSWORD IS REQUIRED: `user default ... nopass` overrides requirepass, \
                     as in Redis. Remove the `user` line."
                        .into(),
                );
            } else if !self.settings.accepts_password(password.expose()) {
                notices.push(
                    "requirepass is not accepted, since the `user default` line overrides it."
                        .into(),
                );
            }
        }
        Ok(notices)
    }
}

/// The daemon that `redis-server` would be with this command line. Mistakes in the configuration
/// are left for that daemon to report.
pub(crate) fn daemon_for(arguments: &Arguments) -> Daemon {
    if arguments.flags.iter().any(|flag| flag.name == "sentinel") {
        return Daemon::Sentinel;
    }
    let mut loader = Loader::new(Daemon::Node, Settings::default(), Path::new("."));
    // Leave a pipe unread: it can be read only once, and the daemon needs what is in it.
    let is_regular = |file: &&Path| rt::fs::metadata(file).is_ok_and(|it| it.is_file());
    _ = loader.read_all(arguments.file.as_deref().filter(is_regular), arguments);
    if loader.settings.cluster_enabled { Daemon::Cluster } else { Daemon::Node }
}

/// The absolute path of a directory that exists.
pub(super) fn directory(path: &Path) -> io::Result<PathBuf> {
    let path = rt::fs::canonicalize(path)?;
    if rt::fs::metadata(&path)?.is_dir() {
        Ok(path)
    } else {
        Err(io::ErrorKind::NotADirectory.into())
    }
}

fn identity(path: &Path) -> PathBuf {
    rt::fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())
}

fn unknown(name: &str) -> String {
    if let Some(odd) = name.chars().find(|c| !c.is_ascii()) {
        return format!("unknown directive; it holds the character U+{:04X}", u32::from(odd));
    }
    let names = ROWS.iter().flat_map(Row::names);
    let names =
        names.chain(Unsupported::all().map(|unsupported| unsupported.name)).chain(STRUCTURAL);
    let distance = |known: &&str| strsim::damerau_levenshtein(name, known);
    let nearest = names.min_by_key(distance).unwrap_or_default();
    let is_yaml = name.strip_suffix(':') == Some(nearest);
    let hint = if is_yaml { " (a YAML file's name must end in .yaml or .yml)" } else { "" };
    format!("unknown directive; the nearest is `{nearest}`{hint}")
}
