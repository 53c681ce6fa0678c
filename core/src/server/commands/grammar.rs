//! Turns a command's syntax line into the tree of arguments that `COMMAND DOCS` gives.
//!
//! `[a b]` is optional, `<a | b>` is a choice, `a [a ...]` repeats, and a word without lower-case
//! letters stands for itself.

use std::iter::Peekable;

use crate::resp::Reply;

#[derive(Clone, Debug, PartialEq)]
enum Shape {
    /// Nothing but its token.
    Token,
    Value(&'static str),
    Block(Vec<Parameter>),
    OneOf(Vec<Parameter>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Parameter {
    /// The keyword that comes first.
    token: Option<&'static str>,
    shape: Shape,
    optional: bool,
    repeats: bool,
    /// Whether each repetition has the token.
    repeats_token: bool,
}

/// The parameters of a syntax line.
pub(super) fn parse(syntax: &'static str) -> Vec<Parameter> {
    let is_bracket = |c| "[]<>".contains(c);
    let split = |piece: &'static str| {
        let (word, bracket) = piece.split_at(piece.find(is_bracket).unwrap_or(piece.len()));
        word.split(' ').chain([bracket])
    };
    let symbols = syntax.split_inclusive(is_bracket).flat_map(split).filter(|s| !s.is_empty());
    with_tokens(sequence(&mut symbols.peekable()))
}

/// Reads up to a bar, a closing bracket or an ellipsis, and leaves that unread.
fn sequence(symbols: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Parameter> {
    let mut all = Vec::new();
    while let Some(symbol) = symbols.next_if(|next| !["|", "]", ">", "..."].contains(next)) {
        if !["[", "<"].contains(&symbol) {
            all.push(Parameter::word(symbol));
            continue;
        }
        let mut choices = vec![sequence(symbols)];
        while symbols.next_if_eq(&"|").is_some() {
            choices.push(sequence(symbols));
        }
        let repeats = symbols.next_if_eq(&"...").is_some();
        symbols.next();
        let echoes = repeats && matches!(&choices[..], [only] if all.ends_with(only));
        if echoes {
            all.truncate(all.len() - choices[0].len());
        }
        let choices = choices.into_iter().map(|parts| one(with_tokens(parts), Shape::Block));
        let mut group = one(choices.collect(), Shape::OneOf);
        group.optional |= symbol == "[" && !echoes;
        group.repeats |= repeats;
        group.repeats_token |= repeats && group.token.is_some();
        all.push(group);
    }
    all
}

/// One parameter for several.
fn one(parts: Vec<Parameter>, shape: fn(Vec<Parameter>) -> Shape) -> Parameter {
    match <[_; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => Parameter::new(None, shape(parts)),
    }
}

/// Makes each keyword the token of the argument that must follow it.
fn with_tokens(parts: Vec<Parameter>) -> Vec<Parameter> {
    let mut joined: Vec<Parameter> = Vec::new();
    for mut part in parts {
        let is_bare = part.token.is_none() && !part.optional;
        let keyword = joined.pop_if(|last| is_bare && last.shape == Shape::Token && !last.optional);
        part.token = keyword.map_or(part.token, |keyword| keyword.token);
        joined.push(part);
    }
    joined
}

impl Parameter {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self { token, shape, optional: false, repeats: false, repeats_token: false }
    }

    fn word(word: &'static str) -> Self {
        if word.contains(char::is_lowercase) {
            Self::new(None, Shape::Value(word))
        } else {
            Self::new(Some(word), Shape::Token)
        }
    }

    fn name(&self) -> String {
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => (*name).to_owned(),
            (Shape::Block(parts) | Shape::OneOf(parts), None) => {
                parts.iter().map(Self::name).collect::<Vec<_>>().join("-")
            }
            (_, token) => token.unwrap_or_default().to_lowercase(),
        }
    }

    pub(super) fn write(&self, reply: &mut Reply) {
        let (kind, parts) = match &self.shape {
            Shape::Token => ("pure-token", &[][..]),
            Shape::Value(_) => ("string", &[][..]),
            Shape::Block(parts) => ("block", &parts[..]),
            Shape::OneOf(parts) => ("oneof", &parts[..]),
        };
        let flags = [
            self.optional.then_some("optional"),
            self.repeats.then_some("multiple"),
            self.repeats_token.then_some("multiple_token"),
        ];
        let flags: Vec<_> = flags.into_iter().flatten().collect();
        let present = [self.token.is_some(), !flags.is_empty(), !parts.is_empty()];
        reply.map(2 + present.into_iter().filter(|&is| is).count());
        ["name", &self.name(), "type", kind].into_iter().for_each(|word| reply.bulk(word));
        self.token.into_iter().flat_map(|token| ["token", token]).for_each(|word| reply.bulk(word));
        if !flags.is_empty() {
            reply.bulk("flags");
            reply.set(flags.len());
            flags.into_iter().for_each(|flag| reply.simple(flag));
        }
        write_arguments(parts, reply);
    }
}

/// Writes the `arguments` field of a map, unless there are none.
pub(super) fn write_arguments(parameters: &[Parameter], reply: &mut Reply) {
    if !parameters.is_empty() {
        reply.bulk("arguments");
        reply.array(parameters.len());
        parameters.iter().for_each(|parameter| parameter.write(reply));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(parameters: &[Parameter], gap: &str) -> String {
        let show = |p: &Parameter| {
            let body = match &p.shape {
                Shape::Token => String::new(),
                Shape::Value(name) => (*name).to_owned(),
                Shape::Block(parts) => format!("({})", outline(parts, " ")),
                Shape::OneOf(parts) => format!("({})", outline(parts, "/")),
            };
            let marks = [(p.optional, "?"), (p.repeats, "+"), (p.repeats_token, "+")];
            let marks: String = marks.iter().filter(|(on, _)| *on).map(|(_, mark)| *mark).collect();
            format!("{}{body}{marks}", p.token.unwrap_or_default())
        };
        parameters.iter().map(show).collect::<Vec<_>>().join(gap)
    }

    #[test]
    fn choices_options_and_repetitions_are_recognised() {
        for (syntax, expected) in [
            ("", ""),
            ("key [NX | XX] [EX seconds | KEEPTTL]", "key (NX/XX)? (EXseconds/KEEPTTL)?"),
            ("score member [score member ...]", "(score member)+"),
            ("[GET pattern [GET pattern ...]]", "GETpattern?++"),
            (
                "[WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN>]",
                "WEIGHTSweight?+ AGGREGATE(SUM/MIN)?",
            ),
            ("subcommand [argument ...]", "subcommand argument?+"),
        ] {
            assert_eq!(outline(&parse(syntax), " "), expected);
        }
    }
}
