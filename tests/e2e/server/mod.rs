//! What a node does around its data commands: memory, blocking, caching, pausing and diagnostics.

mod atomicity;
mod blocking;
mod catalog;
mod clients;
mod diagnostics;
mod events;
mod memory;
mod panics;
mod reference;
mod replicas;
mod scripts;
mod slow_commands;
mod tracking;

use crate::harness::{Client, Product, Server, show, wait_for};

fn node(lines: &[&str]) -> Server {
    let usual = ["threads 4", "save \"\"", "enable-debug-command yes"];
    Server::node(Product::Standfast, &[&usual, lines].concat())
}

fn replica_of(master: &Server) -> Server {
    let replica = node(&[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    replica
}

#[track_caller]
fn wait_until_identical(master: &Server, replica: &Server) {
    let (mut master, mut replica) = (master.client(), replica.client());
    wait_for("equal digests", || master.text("DEBUG DIGEST") == replica.text("DEBUG DIGEST"));
}

/// A new client that has sent a command, and waits for its reply.
#[track_caller]
fn blocked(server: &Server, line: &str) -> (Client, i64) {
    let (mut client, mut observer) = (server.client(), server.client());
    let id = client.integer("CLIENT ID");
    client.send(line);
    wait_for(line, || observer.text(&format!("CLIENT LIST ID {id}")).contains(" flags=b "));
    (client, id)
}

/// Runs lines of the form `command => reply`. A command alone must not fail.
#[track_caller]
fn check(client: &mut Client, script: &str) {
    for line in script.lines().map(str::trim) {
        match line.split_once(" => ") {
            Some((command, reply)) => client.expect(command, reply),
            None => _ = client.ok(line),
        }
    }
}

#[track_caller]
fn figure(client: &mut Client, field: &str) -> u64 {
    client.info(field).parse().expect("a number")
}

/// Asserts that the reply has this text somewhere in it.
#[track_caller]
fn expect_within(client: &mut Client, line: &str, part: &str) {
    let reply = show(&client.call(line));
    assert!(reply.contains(part), "{line}: no {part} in {reply}");
}
