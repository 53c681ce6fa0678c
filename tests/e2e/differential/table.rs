//! What `COMMAND` says about the data commands.

use std::collections::BTreeMap;

use super::grammar::GRAMMAR;
use super::wire::{Connection, Reply};
use crate::harness::{Product, Server};

const DATA_CATEGORIES: [&str; 10] = [
    "@keyspace",
    "@string",
    "@bitmap",
    "@hash",
    "@list",
    "@set",
    "@sortedset",
    "@hyperloglog",
    "@geo",
    "@stream",
];

/// `MIGRATE` would connect to wherever its random arguments point. `PFSELFTEST` has no input.
const NOT_GENERATED: [&str; 2] = ["migrate", "pfselftest"];

/// The rows of `COMMAND` for data commands and their subcommands, by name.
fn data_commands(product: Product) -> BTreeMap<String, Vec<Reply>> {
    let server = Server::node(product, &[]);
    let commands = Connection::to(&server).call(&["COMMAND"]).items;
    let rows = commands.iter().flat_map(|command| match &command.items[9].items[..] {
        [] => std::slice::from_ref(command),
        subcommands => subcommands,
    });
    let is_data =
        |category: &Reply| DATA_CATEGORIES.iter().any(|name| name.as_bytes() == category.text);
    rows.filter(|row| row.items[6].items.iter().any(is_data))
        .map(|row| (String::from_utf8_lossy(&row.items[0].text).into_owned(), row.items.clone()))
        .collect()
}

/// A row's arity, flags, key positions and ACL categories, and the permissions that its keys need.
fn essentials(row: &[Reply]) -> Reply {
    let mut columns = row[1..7].to_vec();
    columns.iter_mut().for_each(|column| column.items.sort());
    let mut permissions = Vec::from_iter(row[8].items.iter().map(permissions));
    permissions.dedup();
    columns.push(Reply::list(permissions));
    Reply::list(columns)
}

/// Whether a key specification needs `R`, `W` or both from an ACL.
fn permissions(specification: &Reply) -> Reply {
    let flags = specification.items.iter().flat_map(|value| &value.items);
    let has = |names: &[&str]| {
        flags.clone().any(|flag| names.iter().any(|name| name.as_bytes() == flag.text))
    };
    let letters = [(b'R', has(&["access"])), (b'W', has(&["insert", "update", "delete"]))];
    let text =
        letters.into_iter().filter_map(|(letter, needed)| needed.then_some(letter)).collect();
    Reply { kind: b'+', text, items: Vec::new() }
}

#[test]
fn every_data_command_has_a_generator() {
    let mut names = Vec::from_iter(data_commands(Product::Standfast).into_keys());
    assert!(names.len() > 150, "{names:?}");
    names.retain(|name| {
        !(GRAMMAR.covers(name) || name.ends_with("|help") || NOT_GENERATED.contains(&&**name))
    });
    assert!(names.is_empty(), "grammar.txt has no form for {names:?}");
}

#[test]
#[ignore = "needs Redis 7.2 and 8"]
fn data_commands_are_described_as_in_redis() {
    let [ours, old, new] =
        [Product::Standfast, Product::Redis72, Product::Redis8].map(data_commands);
    let missing = old.keys().filter(|name| !ours.contains_key(*name));
    let mut faults = Vec::from_iter(missing.map(|name| format!("{name} is missing")));
    for (name, row) in &ours {
        let theirs = old.get(name).or(new.get(name)).map(|row| essentials(row));
        if theirs != Some(essentials(row)) {
            faults.push(format!("{name}: {:?}, but Redis has {theirs:?}", essentials(row)));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
