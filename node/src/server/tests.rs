//! Tests that need to reach inside a node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use standfast_core::command::Args;
use standfast_core::settings::{Config, Daemon, Settings};
use tempfile::TempDir;

use super::*;
use crate::exec::{Origin, Runner};

fn node(directory: &TempDir) -> Arc<Node> {
    let settings =
        Settings { dir: directory.path().to_owned(), rdbcompression: false, ..Settings::default() };
    let commands = table::table(&settings, None).unwrap();
    let config = Arc::new(Config::new(Daemon::Node, settings));
    Node::new(config, commands, None, tokio::runtime::Handle::current())
}

/// Whether a client's command runs at once.
fn runs(node: &Arc<Node>, args: Args<'_>) -> bool {
    let mut session = node.executor.own_session();
    Runner::new(&node.executor, Origin::Client).run(&mut session, [args].into_iter(), |_, _| {})
        == 1
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_reload_goes_through_the_file_and_keeps_the_data() {
    let directory = TempDir::new().unwrap();
    let node = node(&directory);
    assert!(runs(&node, &[b"SET", b"k", b"v"]) && node.persistence.unsaved_changes() == 1);
    node.reload().await.unwrap();
    assert!(directory.path().join("dump.rdb").exists() && node.persistence.unsaved_changes() == 0);
    assert!(node.exclusively(|db| db.contains(b"k")).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn writers_wait_while_the_disk_does_not_take_a_snapshot() {
    let directory = TempDir::new().unwrap();
    let (node, value) = (node(&directory), vec![0; 4 << 20]);
    let set = |key: &u8| runs(&node, &[b"SET", &[*key], &value]);
    assert!((0..8).all(|key| set(&key)));
    let turn = node.engine.snapshots.turn().await;
    let mut capture = node
        .engine
        .exclusively(|it| node.engine.capture(it, turn, node.executor.metadata(it)))
        .await;
    node.engine.snapshots.is_to_disk.store(true, Relaxed);
    assert_eq!((0..8).take_while(set).count(), 4);
    assert!(runs(&node, &[b"STRLEN", &[7]]));
    capture.next();
    assert!(set(&7));
}
