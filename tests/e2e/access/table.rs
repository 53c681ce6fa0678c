//! What must hold for every command in a daemon's table.

use std::collections::BTreeSet;

use super::login;
use crate::harness::{Client, Daemon, Frame, Product, Server, show};

const DAEMONS: [Daemon; 3] = [Daemon::Node, Daemon::Sentinel, Daemon::Cluster];

const USERS: [&str; 5] = [
    "user default off",
    "user admin on >pw ~* &* +@all",
    "user nothing on >pw ~* &* -@all",
    "user keyless on >pw +@all",
    "user blind on >pw %W~* &* +@all",
];

/// A command or a subcommand, as `COMMAND` describes it.
struct Described {
    name: String,
    arity: usize,
    categories: BTreeSet<String>,
    has_keys: bool,
}

impl Described {
    fn all(client: &mut Client) -> Vec<Self> {
        client.ok("COMMAND").as_array().unwrap().iter().flat_map(Self::read).collect()
    }

    fn read(info: &Frame) -> Vec<Self> {
        let fields = info.as_array().unwrap();
        let list = |index: usize| fields[index].as_array().unwrap();
        let own = Self {
            name: show(&fields[0]),
            arity: fields[1].as_integer().unwrap().unsigned_abs() as usize,
            categories: list(6).iter().map(show).collect(),
            has_keys: !list(8).is_empty(),
        };
        let runs = list(9).is_empty() || own.arity == 1;
        list(9).iter().flat_map(Self::read).chain(runs.then_some(own)).collect()
    }

    /// A request of the right arity. `1` serves as a key, and as a count of keys.
    fn request(&self) -> String {
        let arguments = match &*self.name {
            "pfmerge" => " 1 1".into(),
            "xread" => " STREAMS 1 1".into(),
            "xreadgroup" => " GROUP g c STREAMS 1 1".into(),
            "eval" | "eval_ro" | "evalsha" | "evalsha_ro" | "fcall" | "fcall_ro" => " 1 1 1".into(),
            name => " 1".repeat(self.arity - name.split('|').count()),
        };
        self.name.replace('|', " ") + &arguments
    }
}

#[test]
fn every_command_is_refused_to_strangers_and_to_users_who_lack_it() {
    for daemon in DAEMONS {
        let server = Server::prepare(daemon, Product::Standfast, &USERS).started();
        let mut commands = Described::all(&mut login(&server, "admin"));
        commands.retain(|command| !["auth", "hello", "quit", "reset"].contains(&&*command.name));
        assert!(commands.len() > 40);
        let (mut stranger, mut nothing) = (server.client(), login(&server, "nothing"));
        for command in commands {
            let (request, name) = (command.request(), &command.name);
            // A refused `EXEC` gives the reason after words of its own.
            let refusal = |client: &mut Client| show(&client.call(&request));
            assert!(refusal(&mut stranger).ends_with("NOAUTH Authentication required."), "{name}");
            let expected = format!("NOPERM User nothing has no permissions to run the '{name}' ");
            assert!(refusal(&mut nothing).contains(&expected), "{name}");
        }
    }
}

#[test]
fn every_command_with_keys_is_refused_to_a_user_without_them() {
    let server = Server::node(Product::Standfast, &USERS);
    let mut keyless = login(&server, "keyless");
    let mut commands = Described::all(&mut keyless);
    commands.retain(|command| command.has_keys && command.name != "sunsubscribe");
    assert!(commands.len() > 150);
    for command in commands {
        keyless.expect_error(&command.request(), "NOPERM No permissions to access a ");
    }
}

#[test]
#[ignore = "needs Redis 7.2 and 8"]
fn categories_and_key_rights_are_those_of_redis() {
    let users = [&USERS[..], &["user reader on >pw %R~* &* +@all"]].concat();
    let mut differences = Vec::new();
    for daemon in DAEMONS {
        let [ours, theirs @ ..] =
            [Product::Standfast, Product::Redis72, Product::Redis8].map(|p| {
                let server = Server::prepare(daemon, p, &users).started();
                let mut admin = login(&server, "admin");
                let commands = Described::all(&mut admin).into_iter().map(|command| {
                    let rights = ["keyless", "reader", "blind"].map(|user| {
                        show(&admin.call(&format!("ACL DRYRUN {user} {}", command.request())))
                            == "OK"
                    });
                    (command.name, (command.categories, rights))
                });
                commands.collect::<std::collections::BTreeMap<_, _>>()
            });
        // Redis 8 speaks only for the commands that 7.2 lacks.
        // `PFDEBUG` can change its key, although Redis asks only for the right to read it.
        for (name, facts) in ours.iter().filter(|(name, _)| *name != "pfdebug") {
            let known = theirs.iter().find_map(|table| table.get(name));
            if let Some(known) = known.filter(|known| *known != facts) {
                differences.push(format!("{daemon:?} {name}: {facts:?}, not {known:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
