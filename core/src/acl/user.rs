//! One user: how it proves who it is, and what it may do.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::rule::{self, BadRule, Fault, RuleContext};
use super::selector::{Denial, Selector};
use crate::command::{Args, Flags, Spec};
use crate::settings::{NewChannels, Secret, Word};

/// A password's SHA-256, in lower-case hexadecimal.
#[derive(Clone, PartialEq, Eq)]
struct Hash(Word);

impl Hash {
    fn of(password: &[u8]) -> Self {
        Self(format!("{:x}", Sha256::digest(password)).into_bytes())
    }

    fn parse(hex: &[u8]) -> Result<Self, Fault> {
        let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        let valid = hex.len() == 64 && hex.iter().all(is_digit);
        if valid { Ok(Self(hex.into())) } else { Err(Fault::BadHash) }
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hash>")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Passwords {
    /// `nopass`.
    Any,
    OneOf(Vec<Hash>),
}

/// A user, without its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct User {
    enabled: bool,
    passwords: Passwords,
    /// Only remembered for Redis to read back: every payload is checked here.
    sanitizes: bool,
    pub(super) root: Selector,
    pub(super) selectors: Vec<Selector>,
}

impl User {
    /// A user who cannot log in, and may run nothing.
    pub(super) fn new(new_channels: NewChannels) -> Self {
        Self {
            enabled: false,
            passwords: Passwords::OneOf(Vec::new()),
            sanitizes: true,
            root: Selector::new(new_channels),
            selectors: Vec::new(),
        }
    }

    /// The default user, until rules say otherwise.
    pub(super) fn unrestricted(password: Option<&Secret>) -> Self {
        let root = Selector::unrestricted();
        Self { enabled: true, root, ..Self::new(NewChannels::All) }.with_password(password)
    }

    /// What `requirepass` makes of a user.
    pub(super) fn with_password(self, password: Option<&Secret>) -> Self {
        let only = |password: &Secret| Passwords::OneOf(vec![Hash::of(password.expose())]);
        Self { passwords: password.map_or(Passwords::Any, only), ..self }
    }

    /// The user after some rules.
    pub(super) fn after(
        mut self,
        words: &[impl AsRef<[u8]>],
        rule_context: RuleContext<'_>,
    ) -> Result<Self, BadRule> {
        for rule in rule::join_selectors(words)? {
            self.follow(&rule, rule_context).map_err(|fault| BadRule { rule, fault })?;
        }
        Ok(self)
    }

    fn follow(&mut self, rule: &[u8], rule_context: RuleContext<'_>) -> Result<(), Fault> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.enabled = true,
            b"off" => self.enabled = false,
            b"sanitize-payload" => self.sanitizes = true,
            b"skip-sanitize-payload" => self.sanitizes = false,
            b"nopass" => self.passwords = Passwords::Any,
            b"resetpass" => self.passwords = Passwords::OneOf(Vec::new()),
            b"clearselectors" => self.selectors.clear(),
            b"reset" => *self = Self::new(rule_context.new_channels),
            [b'>', ..] => self.add_password(Hash::of(&rule[1..])),
            [b'#', ..] => self.add_password(Hash::parse(&rule[1..])?),
            [b'<', ..] => self.remove_password(&Hash::of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(&Hash::parse(&rule[1..])?)?,
            [b'(', .., b')'] => self.add_selector(&rule[1..rule.len() - 1], rule_context)?,
            _ => self.root.follow(rule, rule_context)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        match &mut self.passwords {
            Passwords::Any => self.passwords = Passwords::OneOf(vec![hash]),
            Passwords::OneOf(known) if known.contains(&hash) => {}
            Passwords::OneOf(known) => known.push(hash),
        }
    }

    fn remove_password(&mut self, hash: &Hash) -> Result<(), Fault> {
        match &mut self.passwords {
            Passwords::OneOf(known) if known.contains(hash) => {
                known.retain(|other| other != hash);
                Ok(())
            }
            _ => Err(Fault::NoSuchPassword),
        }
    }

    fn add_selector(&mut self, rules: &[u8], rule_context: RuleContext<'_>) -> Result<(), Fault> {
        let mut selector = Selector::new(rule_context.new_channels);
        for rule in rule::split(rules) {
            // Read back from a file, such a rule would end the selector.
            if rule.ends_with(b")") {
                return Err(Fault::Syntax);
            }
            selector.follow(rule, rule_context)?;
        }
        self.selectors.push(selector);
        Ok(())
    }

    /// Whether anyone may be this user.
    pub(super) fn is_open(&self) -> bool {
        self.enabled && self.has_no_password()
    }

    pub(super) fn has_no_password(&self) -> bool {
        self.passwords == Passwords::Any
    }

    /// The time that this takes says nothing about the password.
    pub(super) fn accepts(&self, password: &[u8]) -> bool {
        let given = Hash::of(password);
        let matches = self.hashes().fold(Choice::from(0), |any, hash| any | hash.ct_eq(&given.0));
        self.enabled && (self.has_no_password() || matches.into())
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.all_selectors().any(Selector::is_unrestricted)
    }

    pub(super) fn check<'a>(&self, spec: &Spec, args: Args<'a>) -> Result<(), Denial<'a>> {
        if spec.flags.contains(Flags::NO_AUTH) {
            return Ok(());
        }
        let mut denial = Denial::Command;
        for selector in self.all_selectors() {
            let Err(this) = selector.check(spec, args) else { return Ok(()) };
            denial = denial.max(this);
        }
        Err(denial)
    }

    pub(super) fn reads_every_key_in(&self, spec: &Spec, args: Args<'_>) -> bool {
        self.all_selectors().any(|s| s.reads_every_key() && s.check(spec, args).is_ok())
    }

    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub(super) fn flags(&self) -> Vec<&'static str> {
        let flags = [
            Some(if self.enabled { "on" } else { "off" }),
            self.has_no_password().then_some("nopass"),
            Some(if self.sanitizes { "sanitize-payload" } else { "skip-sanitize-payload" }),
        ];
        flags.into_iter().flatten().collect()
    }

    pub(super) fn hashes(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let hashes = match &self.passwords {
            Passwords::Any => &[][..],
            Passwords::OneOf(hashes) => hashes,
        };
        hashes.iter().map(|hash| &hash.0[..])
    }

    /// The words that make this of a new user.
    pub(super) fn rules(&self) -> Vec<Word> {
        let mut words: Vec<Word> = self.flags().into_iter().map(Word::from).collect();
        words.extend(self.hashes().map(|hash| [b"#", hash].concat()));
        words.extend(self.root.rules());
        for selector in &self.selectors {
            let enclosed = [b"(", &selector.rules().join(&b' ')[..], b")"].concat();
            words.extend(rule::split(&enclosed).map(Word::from));
        }
        words
    }
}
