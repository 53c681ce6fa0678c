//! A daemon whose listener has died must not stay up, with clients queueing at its port for ever.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::Arc;

use standfast_core::command::Table;
use standfast_core::server::{self, Listener, Server};
use standfast_core::settings::{Config, Daemon, Settings};
use tokio::net::UnixStream;

/// Makes the test below the daemon, and says where it listens.
const SOCKET: &str = "STANDFAST_TEST_SOCKET";

#[tokio::test]
async fn a_listener_that_panics_ends_the_process() {
    if let Some(path) = std::env::var_os(SOCKET) {
        tracing_subscriber::fmt().with_writer(std::io::stderr).init();
        let settings =
            Settings { port: 0, unixsocket: Some(path.clone().into()), ..Settings::default() };
        let listener = Listener::bind(&settings).unwrap();
        let config = Arc::new(Config::new(Daemon::Node, settings));
        let server = Server::new(config, &Table::new(server::commands()));
        let _client = UnixStream::connect(path).await.unwrap();
        let serving = listener.serve(server, |_| -> std::future::Ready<()> { panic!("injected") });
        _ = tokio::time::timeout(std::time::Duration::from_secs(60), serving).await;
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let mut daemon = Command::new(std::env::current_exe().unwrap());
    daemon.arg("--nocapture").current_dir(&dir).env(SOCKET, dir.path().join("socket"));
    let output = daemon.output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    assert!(String::from_utf8_lossy(&output.stderr).contains("the listener task has died"));
}
