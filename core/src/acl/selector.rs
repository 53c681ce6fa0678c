//! One set of commands, keys and channels. A request needs a single selector that allows it all.

use super::rule::{Fault, RuleContext, is_one_word};
use crate::command::{Access, Args, Categories, Spec, Table};
use crate::glob;
use crate::settings::{NewChannels, Word};

/// What a request lacks. Of several selectors' answers, the greatest is the most telling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Denial<'a> {
    Command,
    /// How many keys were allowed before it, and the key.
    Key(usize, &'a [u8]),
    /// Likewise.
    Channel(usize, &'a [u8]),
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    struct KeyRights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl KeyRights {
    fn needed_for(access: Access) -> Self {
        use Access::*;
        match access {
            Inspect | Channel => Self::empty(),
            Read => Self::READ,
            Insert | Update | Delete | Overwrite | Remove => Self::WRITE,
            ReadUpdate | ReadDelete => Self::all(),
        }
    }

    fn parse(letters: &[u8]) -> Result<Self, Fault> {
        let right = |letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Ok(Self::READ),
            b'W' => Ok(Self::WRITE),
            _ => Err(Fault::Syntax),
        };
        let rights = letters.iter().map(right).collect::<Result<Self, _>>()?;
        if rights.is_empty() { Err(Fault::Syntax) } else { Ok(rights) }
    }

    fn prefix(self) -> &'static [u8] {
        match self {
            Self::READ => b"%R~",
            Self::WRITE => b"%W~",
            _ => b"~",
        }
    }
}

/// What a rule that starts with `+` or `-` is about. Names are in lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Commands {
    Category(Categories),
    /// A command, with all of its subcommands.
    Whole(Word),
    /// A subcommand, or a command with one particular first argument.
    Part(Word, Word),
}

impl Commands {
    fn parse(name: &[u8]) -> Result<Self, Fault> {
        let name = name.to_ascii_lowercase();
        if let Some(category) = name.strip_prefix(b"@") {
            return Categories::named(category).map(Self::Category).ok_or(Fault::UnknownCommand);
        }
        match name.split(|&byte| byte == b'|').collect::<Vec<_>>()[..] {
            [_] => Ok(Self::Whole(name)),
            [_, part] if part.is_empty() || !is_one_word(part) => Err(Fault::Syntax),
            [whole, part] => Ok(Self::Part(whole.into(), part.into())),
            _ => Err(Fault::FirstArgumentOfSubcommand),
        }
    }

    fn name(&self) -> Word {
        match self {
            Self::Category(category) => {
                format!("@{}", category.names().collect::<String>()).into_bytes()
            }
            Self::Whole(name) => name.clone(),
            Self::Part(whole, part) => [&whole[..], part].join(&b'|'),
        }
    }

    /// A first argument can only be allowed, never denied. `CLUSTER` has subcommands only in a
    /// cluster, but Redis takes rules on them everywhere.
    fn exist(&self, table: &Table<()>, allow: bool) -> bool {
        let named = |name: &[u8]| table.commands().iter().find(|c| c.spec.name.as_bytes() == name);
        match self {
            Self::Category(_) => true,
            Self::Whole(name) => named(name).is_some(),
            Self::Part(whole, _) => {
                let is_plain = named(whole).is_some_and(|c| table.subcommands(c).len() == 0);
                is_plain && (allow || whole == b"cluster") || named(&self.name()).is_some()
            }
        }
    }

    fn include(&self, spec: &Spec, args: Args<'_>) -> bool {
        let is = |whole: &[u8]| {
            matches!(spec.name.as_bytes().strip_prefix(whole), Some([] | [b'|', ..]))
        };
        match self {
            Self::Category(category) => spec.categories().contains(*category),
            Self::Whole(whole) => is(whole),
            Self::Part(whole, part) => {
                is(whole) && args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(part))
            }
        }
    }

    /// Whether a rule about these leaves nothing of an earlier one.
    fn supersede(&self, earlier: &Self) -> bool {
        self == earlier || matches!((self, earlier), (Self::Whole(a), Self::Part(b, _)) if a == b)
    }
}

/// Rights that a request must satisfy together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Selector {
    /// The answer for a command that no rule is about.
    other_commands: bool,
    /// Whether each is allowed. The last rule about a command decides.
    commands: Vec<(bool, Commands)>,
    keys: Vec<(KeyRights, Word)>,
    channels: Vec<Word>,
}

impl Selector {
    pub(super) fn new(new_channels: NewChannels) -> Self {
        let channels = Vec::from_iter((new_channels == NewChannels::All).then(|| "*".into()));
        Self { channels, ..Self::default() }
    }

    pub(super) fn unrestricted() -> Self {
        let keys = vec![(KeyRights::all(), "*".into())];
        Self { other_commands: true, keys, ..Self::new(NewChannels::All) }
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        let all_commands = self.other_commands && self.commands.iter().all(|(allow, _)| *allow);
        all_commands && self.has_every_key(KeyRights::all()) && self.has_every_channel()
    }

    fn has_every_key(&self, needed: KeyRights) -> bool {
        self.keys.iter().any(|(rights, pattern)| rights.contains(needed) && pattern == b"*")
    }

    pub(super) fn reads_every_key(&self) -> bool {
        self.has_every_key(KeyRights::READ)
    }

    fn has_every_channel(&self) -> bool {
        self.channels == [b"*"]
    }

    pub(super) fn follow(
        &mut self,
        rule: &[u8],
        rule_context: RuleContext<'_>,
    ) -> Result<(), Fault> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => self.keys = Self::unrestricted().keys,
            b"resetkeys" => self.keys.clear(),
            b"allchannels" | b"&*" => self.channels = Self::unrestricted().channels,
            b"resetchannels" => self.channels.clear(),
            b"allcommands" | b"+@all" => (self.other_commands, self.commands) = (true, Vec::new()),
            b"nocommands" | b"-@all" => (self.other_commands, self.commands) = (false, Vec::new()),
            // Valkey writes this for a user who is not confined to some databases, as none is here.
            b"alldbs" => {}
            [b'~', ..] => self.add_keys(KeyRights::all(), &rule[1..])?,
            [b'%', ..] => {
                let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(Fault::Syntax)?;
                self.add_keys(KeyRights::parse(&rule[1..tilde])?, &rule[tilde + 1..])?;
            }
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [sign @ (b'+' | b'-'), name @ ..] => {
                let (allow, commands) = (*sign == b'+', Commands::parse(name)?);
                if rule_context.commands.is_some_and(|table| !commands.exist(table, allow)) {
                    return Err(Fault::UnknownCommand);
                }
                self.commands.retain(|(_, earlier)| !commands.supersede(earlier));
                self.commands.push((allow, commands));
            }
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rights: KeyRights, pattern: &[u8]) -> Result<(), Fault> {
        if self.has_every_key(KeyRights::all()) {
            return Err(Fault::AfterAllKeys);
        }
        if !is_one_word(pattern) {
            return Err(Fault::Syntax);
        }
        match self.keys.iter_mut().find(|(_, known)| known == pattern) {
            Some((known, _)) => *known |= rights,
            None => self.keys.push((rights, pattern.into())),
        }
        if self.has_every_key(KeyRights::all()) {
            self.keys = Self::unrestricted().keys;
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), Fault> {
        if self.has_every_channel() {
            return Err(Fault::AfterAllChannels);
        }
        if !is_one_word(pattern) {
            return Err(Fault::Syntax);
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.into());
        }
        Ok(())
    }

    pub(super) fn check<'a>(&self, spec: &Spec, args: Args<'a>) -> Result<(), Denial<'a>> {
        let rule = self.commands.iter().rfind(|(_, commands)| commands.include(spec, args));
        if !rule.map_or(self.other_commands, |(allow, _)| *allow) {
            return Err(Denial::Command);
        }
        for (index, (key, access)) in spec.keys_of(args).enumerate() {
            let needed = KeyRights::needed_for(spec.narrowed(access, args));
            if access != Access::Channel && !self.allows_key(key, needed) {
                return Err(Denial::Key(index, key));
            }
        }
        let (channels, are_patterns) = channels_of(spec, args);
        match channels.iter().position(|channel| !self.allows_channel(channel, are_patterns)) {
            Some(index) => Err(Denial::Channel(index, channels[index])),
            None => Ok(()),
        }
    }

    fn allows_key(&self, key: &[u8], needed: KeyRights) -> bool {
        self.keys.iter().any(|(rights, pattern)| {
            rights.contains(needed) && (pattern == b"*" || glob::matches(pattern, key))
        })
    }

    /// Whether one pattern lies within another is not worked out: they must be the same.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows =
            |known: &Word| if is_pattern { known == name } else { glob::matches(known, name) };
        self.has_every_channel() || self.channels.iter().any(allows)
    }

    pub(super) fn command_rules(&self) -> Vec<Word> {
        let signed = |allow, name: &[u8]| [if allow { b"+" } else { b"-" }, name].concat();
        let rules = self.commands.iter().map(|(allow, commands)| signed(*allow, &commands.name()));
        [signed(self.other_commands, b"@all")].into_iter().chain(rules).collect()
    }

    pub(super) fn key_rules(&self) -> Vec<Word> {
        self.keys.iter().map(|(rights, pattern)| [rights.prefix(), pattern].concat()).collect()
    }

    pub(super) fn channel_rules(&self) -> Vec<Word> {
        self.channels.iter().map(|pattern| [b"&", &pattern[..]].concat()).collect()
    }

    /// The rules that make this of a new selector, whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Word> {
        let reset = Vec::from_iter((!self.has_every_channel()).then(|| "resetchannels".into()));
        [self.key_rules(), reset, self.channel_rules(), self.command_rules()].concat()
    }
}

/// The channels that a request uses, and whether they are patterns. Anyone may unsubscribe.
fn channels_of<'a>(spec: &Spec, args: Args<'a>) -> (Args<'a>, bool) {
    let channels = match spec.name {
        "publish" | "spublish" => args.get(1..2),
        "subscribe" | "ssubscribe" | "psubscribe" => args.get(1..),
        _ => None,
    };
    (channels.unwrap_or_default(), spec.name == "psubscribe")
}
