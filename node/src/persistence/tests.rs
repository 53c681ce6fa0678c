//! Tests that need to reach inside a node.

use standfast_core::command::Args;
use standfast_core::server::Session;
use standfast_core::settings::{Config, Daemon};
use tempfile::TempDir;

use super::*;
use crate::exec::client::{ClientState, Origin};

fn node(directory: &TempDir) -> Arc<Node> {
    let settings =
        Settings { dir: directory.path().to_owned(), rdbcompression: false, ..Settings::default() };
    let commands = crate::commands::table(&settings, None).unwrap();
    let config = Arc::new(Config::new(Daemon::Node, settings));
    Node::new(config, commands, None, tokio::runtime::Handle::current())
}

/// Whether a client's command runs at once.
fn runs(node: &Arc<Node>, args: Args<'_>) -> bool {
    let mut session = Session::trusted(Arc::clone(&node.server), None);
    let mut client = ClientState::new(node, Origin::Client);
    crate::exec::run(node, &mut session, &mut client, [args].into_iter(), |_, _| {}) == 1
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_reload_goes_through_the_file_and_keeps_the_data() {
    let directory = TempDir::new().unwrap();
    let node = node(&directory);
    assert!(runs(&node, &[b"SET", b"k", b"v"]) && node.unsaved_changes() == 1);
    node.reload().await.unwrap();
    assert!(saves::path(&node.settings()).exists() && node.unsaved_changes() == 0);
    assert!(node.exclusively(|db| db.contains(b"k")).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn writers_wait_while_the_disk_does_not_take_a_snapshot() {
    let directory = TempDir::new().unwrap();
    let (node, value) = (node(&directory), vec![0; MAX_BACKLOG / 4]);
    let set = |key: &u8| runs(&node, &[b"SET", &[*key], &value]);
    assert!((0..8).all(|key| set(&key)));
    let turn = node.snapshots.turn().await;
    let mut capture = node.exclusively(|_| node.capture(turn, node.metadata())).await;
    node.persistence.writing_snapshot.store(true, Relaxed);
    assert_eq!((0..8).take_while(set).count(), 4);
    assert!(runs(&node, &[b"STRLEN", &[7]]));
    capture.next();
    assert!(set(&7));
}
