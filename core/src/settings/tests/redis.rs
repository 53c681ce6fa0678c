use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::*;

/// A real Redis that runs from a site's file, on a Unix socket in its directory.
struct Redis<'a>(Child, &'a Site);

impl<'a> Redis<'a> {
    fn start(site: &'a Site) -> Self {
        let mut server = Command::new("redis-server");
        server.arg(&site.file).current_dir(&site.dir).stdout(Stdio::null());
        let mut redis = Self(server.spawn().expect("redis-server is installed"), site);
        while redis.ask("ping") != "PONG" {
            assert_eq!(redis.0.try_wait().unwrap(), None, "Redis refused:\n{}", site.text());
            std::thread::sleep(Duration::from_millis(20));
        }
        redis
    }

    fn ask(&self, command: &str) -> String {
        let mut client = Command::new("redis-cli");
        client.args(["-s", "socket", "-a", "secret"]).args(command.split(' '));
        let output = client.current_dir(&self.1.dir).output().expect("redis-cli is installed");
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }
}

impl Drop for Redis<'_> {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs redis-server and redis-cli"]
fn a_file_with_every_directive_goes_from_redis_to_us_and_back() {
    let site =
        Site::conf("port 0\nunixsocket socket\nrequirepass secret\nenable-debug-command yes\n");
    assert_eq!(Redis::start(&site).ask("debug config-rewrite-force-all"), "OK");

    let config = site.start();
    assert!(config.load().accepts_password(b"secret") && !config.load().accepts_password(b""));
    let changes = [("save", "5 6 7 8"), ("notify-keyspace-events", "AKE"), ("hz", "20")];
    set(&config, &changes).unwrap();
    config.rewrite().unwrap();

    let redis = Redis::start(&site);
    for (name, value) in changes {
        assert_eq!(redis.ask(&format!("config get {name}")), format!("{name}\n{value}"));
    }
}
