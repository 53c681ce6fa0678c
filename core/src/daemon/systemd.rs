//! systemd's readiness protocol, for units of `Type=notify`.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::settings::Supervised;

/// The name of the socket on which systemd listens.
pub(super) struct Systemd(OsString);

impl Systemd {
    pub(super) fn find(supervised: Supervised) -> Option<Self> {
        match (supervised, std::env::var_os("NOTIFY_SOCKET")) {
            (Supervised::Systemd | Supervised::Auto, Some(socket)) => return Some(Self(socket)),
            (Supervised::Systemd, None) => {
                tracing::warn!("supervised is systemd, but NOTIFY_SOCKET is not set");
            }
            (Supervised::Upstart, _) => tracing::warn!("supervised upstart has no effect here"),
            (Supervised::Auto | Supervised::No, _) => {}
        }
        None
    }

    pub(super) fn notify(&self, state: &str) {
        if let Err(error) = self.send(state) {
            tracing::warn!("cannot notify systemd at {}: {error}", self.0.display());
        }
    }

    fn send(&self, state: &str) -> io::Result<usize> {
        let mut name = self.0.clone().into_vec();
        // `@` stands for the zero byte that starts an abstract socket's name.
        if let Some(first @ b'@') = name.first_mut() {
            *first = 0;
        }
        let address = SockAddr::unix(OsString::from_vec(name))?;
        Socket::new(Domain::UNIX, Type::DGRAM, None)?.send_to(state.as_bytes(), &address)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn the_state_arrives_as_one_datagram() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        Systemd(path.into()).send("READY=1\n").unwrap();
        let mut received = [0; 64];
        let length = socket.recv(&mut received).unwrap();
        assert_eq!(&received[..length], b"READY=1\n");
    }
}
