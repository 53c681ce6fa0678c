//! Makes random requests from the forms in `grammar.txt`, which also explains their notation.

use std::collections::HashMap;
use std::sync::LazyLock;

use fastrand::Rng;
use standfast_core::words;

/// The words of a command.
pub(super) type Request = Vec<Vec<u8>>;

pub(super) static GRAMMAR: LazyLock<Grammar> =
    LazyLock::new(|| Grammar::parse(include_str!("grammar.txt")));

/// What takes the place of an argument in a spoilt request. None is a time that is about to come,
/// or a count that would keep Redis busy for ever.
const JUNK: [&str; 8] =
    ["", "junk", "0", "-1", "1.5", "nan", "9223372036854775808", "-9223372036854775808"];

#[derive(Default)]
pub(super) struct Grammar {
    pools: HashMap<&'static str, Choice>,
    pub(super) families: Vec<Family>,
}

pub(super) struct Family {
    pub(super) name: &'static str,
    /// Each command's name, and its arguments.
    forms: Vec<(&'static str, Choice)>,
}

/// Alternative sequences of terms.
struct Choice(Vec<Vec<Term>>);

enum Term {
    Word(String),
    Once(Choice),
    Maybe(Choice),
    Repeated(Choice),
    Counted(Choice),
    Joined(Box<Term>, Box<Term>),
}

impl Choice {
    fn of(text: &str) -> Self {
        Self::parse(&mut text.replace('~', " ~ ").split_whitespace())
    }

    fn parse<'a>(tokens: &mut impl Iterator<Item = &'a str>) -> Self {
        let (mut alternatives, mut terms) = (Vec::new(), Vec::new());
        while let Some(token) = tokens.next().filter(|&token| token != "}") {
            if token == "|" {
                alternatives.push(std::mem::take(&mut terms));
            } else if token == "~" {
                let (head, tail) =
                    (terms.pop().unwrap(), Term::parse(tokens.next().unwrap(), tokens));
                terms.push(Term::Joined(Box::new(head), Box::new(tail)));
            } else {
                terms.push(Term::parse(token, tokens));
            }
        }
        alternatives.push(terms);
        Self(alternatives)
    }

    fn expand(&self, random: &mut Rng) -> Request {
        random.choice(&self.0).unwrap().iter().flat_map(|term| term.expand(random)).collect()
    }
}

impl Term {
    fn parse<'a>(token: &str, rest: &mut impl Iterator<Item = &'a str>) -> Self {
        match token {
            "{" => Self::Once(Choice::parse(rest)),
            "?{" => Self::Maybe(Choice::parse(rest)),
            "+{" => Self::Repeated(Choice::parse(rest)),
            "#{" => Self::Counted(Choice::parse(rest)),
            word => Self::Word(word.to_owned()),
        }
    }

    fn expand(&self, random: &mut Rng) -> Request {
        let (choice, times) = match self {
            Self::Word(word) => return expand_word(word, random),
            Self::Joined(head, tail) => {
                return vec![[head.expand(random), tail.expand(random)].concat().concat()];
            }
            Self::Once(choice) => (choice, 1),
            Self::Maybe(choice) => (choice, random.usize(0..=1)),
            Self::Repeated(choice) | Self::Counted(choice) => (choice, random.usize(1..=4)),
        };
        let count = matches!(self, Self::Counted(_)).then(|| times.to_string().into_bytes());
        count.into_iter().chain((0..times).flat_map(|_| choice.expand(random))).collect()
    }
}

fn expand_word(word: &str, random: &mut Rng) -> Request {
    if let Some(pool) = GRAMMAR.pools.get(word) {
        pool.expand(random)
    } else if let Some((low, high)) = word.split_once("..") {
        let number = random.i64(low.parse::<i64>().unwrap()..=high.parse().unwrap());
        vec![number.to_string().into_bytes()]
    } else {
        words::split(word.as_bytes()).unwrap()
    }
}

impl Grammar {
    fn parse(text: &'static str) -> Self {
        let mut grammar = Self::default();
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
            if let Some(name) = first.strip_prefix('[') {
                grammar.families.push(Family { name: name.trim_end_matches(']'), forms: vec![] });
            } else if let Some(pool) = rest.strip_prefix("= ") {
                assert!(grammar.pools.insert(first, Choice::of(pool)).is_none(), "two of {first}");
            } else {
                grammar.families.last_mut().unwrap().forms.push((first, Choice::of(rest)));
            }
        }
        grammar
    }

    /// Whether some form makes this command. A subcommand is written `xinfo|stream`.
    pub(super) fn covers(&self, command: &str) -> bool {
        let (command, subcommand) = command.split_once('|').unwrap_or((command, ""));
        self.families.iter().flat_map(|family| &family.forms).any(|(name, Choice(arguments))| {
            let names_it = |term: &Term| matches!(term, Term::Word(word) if word.eq_ignore_ascii_case(subcommand));
            *name == command && (subcommand.is_empty() || arguments[0].first().is_some_and(names_it))
        })
    }
}

impl Family {
    pub(super) fn needs_redis_8(&self) -> bool {
        self.name.ends_with('8')
    }

    /// One of its commands. One in six has an argument too many, too few or wrong.
    pub(super) fn request(&self, random: &mut Rng) -> Request {
        let (name, arguments) = random.choice(&self.forms).unwrap();
        let mut arguments = arguments.expand(random);
        let (at, junk) = (random.usize(..=arguments.len()), random.choice(JUNK).unwrap().into());
        match random.u8(..24) {
            0 if at < arguments.len() => _ = arguments.remove(at),
            1 if at < arguments.len() => arguments.truncate(at),
            2 if at < arguments.len() => arguments[at] = junk,
            0..=3 => arguments.push(junk),
            _ => {}
        }
        arguments.insert(0, name.as_bytes().to_vec());
        arguments
    }
}

/// A request as one would type it.
pub(super) fn spell(request: &[Vec<u8>]) -> String {
    request.iter().map(|word| words::quote(word)).collect::<Vec<_>>().join(" ")
}
