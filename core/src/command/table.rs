//! Finds the command that a request names.

use std::fmt::Write;

use hashbrown::HashTable;

use super::{Args, Argument, Categories, Command, Error, Flags, Result, Spec};
use crate::resp::Reply;

/// A command in a [`Table`].
#[derive(Debug)]
pub struct Registered<H> {
    /// Its place in [`Table::commands`], for per-command statistics.
    pub id: usize,
    /// The description.
    pub spec: Spec,
    /// What runs it. `None` for a container such as `CLIENT`, and for the `HELP` of a container,
    /// which [`Table::write_help`] answers.
    pub handler: Option<H>,
    subcommands: Vec<usize>,
}

impl<H> Registered<H> {
    fn own_name(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }
}

/// All the commands of a daemon.
#[derive(Debug)]
pub struct Table<H> {
    commands: Vec<Registered<H>>,
    by_name: HashTable<Name>,
}

impl<H> Table<H> {
    /// Indexes commands. The container of `client|kill`, and its `client|help`, are implied.
    pub fn new(commands: impl IntoIterator<Item = Command<H>>) -> Self {
        let mut table = Self { commands: Vec::new(), by_name: HashTable::new() };
        for Command { spec, handler } in commands {
            let parent = spec.name.split_once('|').map(|(name, _)| table.container(name, &spec));
            table.add(spec, Some(handler), parent);
        }
        table
    }

    fn container(&mut self, name: &'static str, child: &Spec) -> usize {
        let group = child.group;
        let id = self.named(name.as_bytes()).map(|known| known.id).unwrap_or_else(|| {
            let (syntax, summary) = ("subcommand [argument ...]", "Holds subcommands.");
            let categories = Some(Categories::empty());
            self.add(
                Spec { name, arity: -2, categories, group, syntax, summary, ..Spec::default() },
                None,
                None,
            )
        });
        if self.commands[id].subcommands.is_empty() {
            let help = Spec {
                name: format!("{name}|help").leak(),
                arity: 2,
                flags: Flags::LOADING | Flags::STALE,
                categories: child.categories,
                group,
                summary: "Lists the subcommands.",
                ..Spec::default()
            };
            self.add(help, None, Some(id));
        }
        id
    }

    fn add(&mut self, spec: Spec, handler: Option<H>, parent: Option<usize>) -> usize {
        let id = self.commands.len();
        assert!(self.commands.iter().all(|c| c.spec.name != spec.name), "two of {}", spec.name);
        match parent {
            Some(parent) => self.commands[parent].subcommands.push(id),
            None => self.index(spec.name.as_bytes(), id),
        }
        self.commands.push(Registered { id, spec, handler, subcommands: Vec::new() });
        id
    }

    fn index(&mut self, name: &[u8], id: usize) {
        let name = Name { text: name.into(), ending: ending(name), id };
        self.by_name.insert_unique(hash(name.ending), name, |name| hash(name.ending));
    }

    /// Makes a command answer only to `new`, or to nothing if that is empty.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result {
        if self.named(new).is_some() {
            return Err(Error::err(format_args!("a command named '{}' exists", new.text())));
        }
        let found = self.by_name.find_entry(hash(ending(old)), |name| name.is(old, ending(old)));
        let unknown = |_| Error::err(format_args!("no command is named '{}'", old.text()));
        let (Name { id, .. }, _) = found.map_err(unknown)?.remove();
        if !new.is_empty() {
            self.index(new, id);
        }
        Ok(())
    }

    /// The same commands under the same names, without their handlers.
    pub(crate) fn catalog(&self) -> Table<()> {
        let describe = |Registered { id, spec, subcommands, .. }: &Registered<H>| Registered {
            id: *id,
            spec: spec.clone(),
            handler: None,
            subcommands: subcommands.clone(),
        };
        Table {
            commands: self.commands.iter().map(describe).collect(),
            by_name: self.by_name.clone(),
        }
    }

    /// Every command and subcommand.
    pub fn commands(&self) -> &[Registered<H>] {
        &self.commands
    }

    /// The subcommands of a container.
    pub fn subcommands<'a>(
        &'a self,
        parent: &'a Registered<H>,
    ) -> impl ExactSizeIterator<Item = &'a Registered<H>> {
        parent.subcommands.iter().map(|&id| &self.commands[id])
    }

    /// The top-level command of this name, in any letter case.
    #[inline]
    pub fn named(&self, name: &[u8]) -> Option<&Registered<H>> {
        let ending = ending(name);
        let found = self.by_name.find(hash(ending), |known| known.is(name, ending));
        found.map(|known| &self.commands[known.id])
    }

    /// [`Table::find`], without the reason for a failure.
    #[inline]
    pub fn lookup(&self, args: Args<'_>) -> Option<&Registered<H>> {
        let command = self.named(args.first()?)?;
        if command.subcommands.is_empty() { Some(command) } else { self.find(args).ok() }
    }

    /// The command or subcommand that a request names, whatever its arity.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Result<&Registered<H>> {
        let command = args.first().and_then(|name| self.named(name));
        let command = command.ok_or_else(|| unknown_command(args))?;
        match args.get(1) {
            Some(name) if !command.subcommands.is_empty() => self
                .subcommands(command)
                .find(|subcommand| name.is(subcommand.own_name()))
                .ok_or_else(|| unknown_subcommand(command.spec.name, name)),
            _ => Ok(command),
        }
    }

    /// The command or subcommand that a request names, if the request has its arity.
    pub fn resolve(&self, args: Args<'_>) -> Result<&Registered<H>> {
        let command = self.find(args)?;
        command
            .spec
            .accepts(args.len())
            .then_some(command)
            .ok_or_else(|| Error::arity(command.spec.name))
    }

    /// Answers `<container> HELP` from the subcommands' own descriptions.
    pub fn write_help(&self, help: &Spec, reply: &mut Reply) {
        let container = help.name.split('|').next().unwrap_or_default();
        let parent = self.commands.iter().filter(|command| command.spec.name == container);
        let mut subcommands: Vec<_> = parent.flat_map(|parent| self.subcommands(parent)).collect();
        subcommands.sort_by_key(|subcommand| subcommand.spec.name);
        reply.array(1 + 2 * subcommands.len());
        reply.simple(format!("{} takes one of these subcommands:", container.to_uppercase()));
        for subcommand in subcommands {
            let name = subcommand.own_name().to_uppercase();
            reply.simple(format!("{name} {}", subcommand.spec.syntax).trim_end());
            reply.simple(format!("    {}", subcommand.spec.summary));
        }
    }
}

/// The last eight bytes of a name in lower case, which for most names is all of it.
#[inline]
fn ending(name: &[u8]) -> u64 {
    const ONES: u64 = u64::MAX / 0xff;
    let word = match (name.first_chunk(), name.last_chunk(), name.last_chunk()) {
        (_, _, Some(&last)) => u64::from_le_bytes(last),
        // The halves overlap, but with the length they still tell every two names apart.
        (Some(&first), Some(&last), _) => {
            u64::from(u32::from_le_bytes(first)) << 32 | u64::from(u32::from_le_bytes(last))
        }
        _ => name.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    // The top bit of each byte says whether the byte is at least `low`.
    let at_least = |low: u8| (word & (ONES * 0x7f)) + ONES * u64::from(0x80 - low);
    let capitals = at_least(b'A') & !at_least(b'Z' + 1) & !word & (ONES * 0x80);
    word | capitals >> 2
}

#[inline]
fn hash(ending: u64) -> u64 {
    let mixed = ending.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ (mixed >> 32)
}

/// A name that a command answers to.
#[derive(Clone, Debug)]
struct Name {
    text: Box<[u8]>,
    ending: u64,
    id: usize,
}

impl Name {
    #[inline]
    fn is(&self, text: &[u8], ending: u64) -> bool {
        let is_alike = self.ending == ending && self.text.len() == text.len();
        is_alike && (text.len() <= 8 || self.text.eq_ignore_ascii_case(text))
    }
}

/// How much of a request an error repeats.
const ECHOED: usize = 128;

fn clipped(word: &[u8], len: usize) -> std::borrow::Cow<'_, str> {
    word[..word.len().min(len)].text()
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    let name = clipped(args.first().copied().unwrap_or_default(), ECHOED);
    let mut echoed = String::new();
    for arg in args.iter().skip(1) {
        let Some(room @ 1..) = ECHOED.checked_sub(echoed.len()) else { break };
        _ = write!(echoed, "'{}' ", clipped(arg, room));
    }
    Error::err(format_args!("unknown command '{name}', with args beginning with: {echoed}"))
}

#[cold]
fn unknown_subcommand(container: &str, name: &[u8]) -> Error {
    let (name, container) = (clipped(name, ECHOED), container.to_uppercase());
    Error::err(format_args!("unknown subcommand '{name}'. Try {container} HELP."))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Table<u8> {
        Table::new([Command::new("get", 2, 1), Command::new("client|kill", -3, 2)])
    }

    fn resolve(table: &Table<u8>, request: &str) -> std::result::Result<Option<u8>, String> {
        let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
        table.resolve(&args).map(|found| found.handler).map_err(|error| error.to_string())
    }

    #[test]
    fn names_are_found_in_any_case() {
        assert_eq!(resolve(&table(), "GeT k"), Ok(Some(1)));
        assert_eq!(resolve(&table(), "CLIENT Kill id 1"), Ok(Some(2)));
        assert_eq!(resolve(&table(), "client help"), Ok(None));
    }

    #[test]
    fn mistakes_get_redis_errors() {
        for (request, error) in [
            ("nope a", "ERR unknown command 'nope', with args beginning with: 'a' "),
            ("client nope", "ERR unknown subcommand 'nope'. Try CLIENT HELP."),
            ("client", "ERR wrong number of arguments for 'client' command"),
            ("client kill", "ERR wrong number of arguments for 'client|kill' command"),
        ] {
            assert_eq!(resolve(&table(), request), Err(error.to_owned()));
        }
    }

    #[test]
    fn a_renamed_command_loses_its_old_name() {
        let mut table = table();
        table.rename(b"GET", b"fetch").unwrap();
        assert_eq!(resolve(&table, "fetch k"), Ok(Some(1)));
        assert!(resolve(&table, "get k").is_err());
    }

    #[test]
    fn names_differ_in_every_byte_but_not_in_case() {
        for (len, at) in (1..=8).flat_map(|len| (0..len).map(move |at| (len, at))) {
            let name =
                |byte| (0..len).map(|i| if i == at { byte } else { b'x' }).collect::<Vec<_>>();
            let endings: Vec<_> = (0..=u8::MAX).map(|byte| (byte, ending(&name(byte)))).collect();
            for ((a, of_a), (b, of_b)) in
                endings.iter().flat_map(|a| endings.iter().map(move |b| (a, b)))
            {
                assert_eq!(of_a == of_b, a.eq_ignore_ascii_case(b), "{a} and {b} at {at} of {len}");
            }
        }
    }
}
