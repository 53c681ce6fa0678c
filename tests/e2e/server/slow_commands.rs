//! What becomes of other requests while one keeps the node.

use super::*;

/// Starts a script that runs until it is killed, and returns once others wait for it.
fn occupy(server: &Server) -> (Client, Client) {
    let (mut runner, mut killer) = (server.client(), server.client());
    killer.ok("CONFIG SET busy-reply-threshold 600000");
    runner.send("EVAL 'while true do end' 0");
    wait_for("the script", || show(&killer.call("FUNCTION KILL")).starts_with("-BUSY"));
    (runner, killer)
}

/// Nothing shows that a request has begun to wait, so this gives it the time to.
fn expect_silence(client: Client) -> Client {
    let mut client = client.with_timeout(std::time::Duration::from_millis(200));
    let error = client.try_read().expect_err("no reply");
    assert_eq!(error.kind(), std::io::ErrorKind::WouldBlock);
    client.with_timeout(crate::harness::DEADLINE)
}

#[test]
fn requests_that_wait_for_a_script_run_although_their_client_has_stopped_sending() {
    let server = node(&[]);
    let ((_runner, mut killer), mut writer) = (occupy(&server), server.client());
    writer.send("SET k v");
    writer.stream().shutdown(std::net::Shutdown::Write).unwrap();
    let mut writer = expect_silence(writer);
    killer.ok("SCRIPT KILL");
    writer.expect_next("OK");
}

#[test]
fn a_shutdown_waits_for_a_script_that_is_not_overdue() {
    let mut server = node(&[]);
    let ((_runner, mut killer), mut operator) = (occupy(&server), server.client());
    operator.send("SHUTDOWN");
    let _operator = expect_silence(operator);
    killer.send("SCRIPT KILL");
    assert!(server.wait_exit().success());
}

#[test]
fn the_clock_moves_on_after_a_slow_command_in_a_pipeline() {
    let server = node(&[]);
    let mut client = server.client();
    client.ok(&format!("MSET a {0} b {0}", "x".repeat(4000)));
    let replies = client.pipeline(["SET k v PX 1", "LCS a b LEN", "GET k"]);
    assert_eq!(show(&replies[2]), "nil");
}
