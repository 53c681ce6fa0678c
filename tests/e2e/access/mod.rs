//! Who may do what: users, secrets and TLS.

mod pki;
mod table;
mod tls;
mod users;

use crate::harness::{Client, Server};

/// A connection as a user whose password is `pw`.
#[track_caller]
fn login(server: &Server, user: &str) -> Client {
    let mut client = server.client();
    client.ok(&format!("AUTH {user} pw"));
    client
}
