//! The simulated system must be as harsh as it says, or the schedules prove nothing.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::rt::fs::{self, File};
use crate::rt::net::{self, TcpStream};
use crate::rt::sync::Mutex;
use crate::{DiskFault, Host, elapsed, network, rt, run};

const SECOND: Duration = Duration::from_secs(1);

/// What `/file` may hold once `work` has run and the power has been cut.
fn after_power_cuts(work: fn()) -> BTreeSet<Option<Vec<u8>>> {
    run(1, async move {
        let mut outcomes = BTreeSet::new();
        for _ in 0..200 {
            let host = Host::new("host");
            host.spawn(async move { work() }).await.unwrap();
            host.cut_power();
            outcomes.insert(host.disk().read("/file").map(<[u8]>::to_vec));
        }
        outcomes
    })
}

fn flush(path: &str) {
    File::open(path).unwrap().sync_all().unwrap();
}

#[test]
fn a_power_cut_drops_or_tears_what_was_not_flushed() {
    let outcomes = after_power_cuts(|| {
        let mut file = File::create("/file").unwrap();
        file.write_all(b"a").unwrap();
        ["/file", "/"].into_iter().for_each(flush);
        file.write_all(b"bc").unwrap();
    });
    let expected = [&b"a"[..], b"a\0\0", b"ab", b"ab\0", b"abc"];
    assert_eq!(outcomes, expected.map(|bytes| Some(bytes.to_vec())).into());
}

#[test]
fn a_name_lasts_only_once_its_directory_is_flushed() {
    let outcomes = after_power_cuts(|| {
        fs::write("/new", b"a").unwrap();
        flush("/new");
        fs::rename("/new", "/file").unwrap();
    });
    assert_eq!(outcomes, [None, Some(b"a".to_vec())].into());
}

#[test]
fn a_later_flush_does_not_make_up_for_one_that_failed() {
    let outcomes = after_power_cuts(|| {
        let (file, host) = (File::create("/file").unwrap(), Host::current().unwrap());
        (&file).write_all(b"a").unwrap();
        host.disk().set_fault(Some(DiskFault::Failing(1.0)));
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
        host.disk().set_fault(None);
        ["/file", "/"].into_iter().for_each(flush);
        assert_eq!(fs::read("/file").unwrap(), b"a");
    });
    assert_eq!(outcomes, [Some(Vec::new())].into());
}

#[test]
fn a_full_disk_refuses_writes() {
    run(1, async {
        let mut file = File::create("/file").unwrap();
        Host::current().unwrap().disk().set_fault(Some(DiskFault::Full));
        assert_eq!(file.write_all(b"abcd").unwrap_err().kind(), ErrorKind::StorageFull);
    });
}

#[test]
fn a_blocked_thread_keeps_its_lock_and_stops_no_other() {
    run(1, async {
        let lock = Arc::new(Mutex::new(()));
        let held = Arc::clone(&lock);
        rt::spawn_blocking(move || {
            let _guard = held.lock();
            rt::sleep_blocking(2 * SECOND);
        });
        sleep(SECOND).await;
        assert!(lock.try_lock().is_none());
        drop(lock.lock());
        assert_eq!(elapsed().as_secs(), 2);
    });
}

#[test]
fn a_killed_process_runs_no_destructor() {
    struct Farewell;
    impl Drop for Farewell {
        fn drop(&mut self) {
            fs::write("/farewell", b"").unwrap();
        }
    }
    fn main() -> ExitCode {
        let _farewell = Farewell;
        rt::sleep_blocking(2 * SECOND);
        ExitCode::SUCCESS
    }
    run(1, async {
        let hosts = ["spared", "killed"].map(Host::new);
        let [_, killed] = hosts.map(|host| host.start(&[], main));
        sleep(SECOND).await;
        killed.kill();
        sleep(2 * SECOND).await;
        assert_eq!(hosts.map(|host| host.disk().read("/farewell").is_some()), [true, false]);
    });
}

/// Starts a server that sends back what it gets, and connects to it.
async fn echo() -> (Host, crate::Process, TcpStream) {
    fn main() -> ExitCode {
        let listener = net::listen(([0, 0, 0, 0], 7).into(), 1).unwrap();
        rt::block_on(async {
            let (mut reader, mut writer) = tokio::io::split(listener.accept().await.unwrap().0);
            _ = tokio::io::copy(&mut reader, &mut writer).await;
        });
        ExitCode::SUCCESS
    }
    let host = Host::new("echo");
    let process = host.start(&[], main);
    sleep(SECOND).await;
    (host, process, net::connect(SocketAddr::new(host.ip(), 7), None).await.unwrap())
}

#[test]
fn a_cut_or_a_freeze_delays_bytes_and_loses_none() {
    run(1, async {
        let (host, process, mut stream) = echo().await;
        network::cut(host, Host::current().unwrap());
        stream.write_u8(1).await.unwrap();
        assert!(timeout(SECOND, stream.read_u8()).await.is_err());
        network::heal();
        assert_eq!(stream.read_u8().await.unwrap(), 1);

        process.freeze(2 * SECOND);
        stream.write_u8(2).await.unwrap();
        assert!(timeout(SECOND, stream.read_u8()).await.is_err());
        assert_eq!(stream.read_u8().await.unwrap(), 2);
    });
}

#[test]
fn a_peer_hears_of_a_crash_but_not_of_a_power_cut() {
    run(1, async {
        let (host, process, mut stream) = echo().await;
        process.kill();
        assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
        let redial = net::connect(SocketAddr::new(host.ip(), 7), None).await;
        assert_eq!(redial.unwrap_err().kind(), ErrorKind::ConnectionRefused);

        let (host, _, mut stream) = echo().await;
        host.cut_power();
        assert!(timeout(SECOND, stream.read_u8()).await.is_err());
        stream.write_u8(1).await.unwrap();
        assert_eq!(stream.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}
