//! Ports that no other test, in this process or another, can be given.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A server also listens this far above its port, for HTTP and for the cluster bus.
const OFFSETS: [u16; 3] = [0, 1000, 10_000];

/// Consecutive ports, each with its HTTP and bus port, reserved until this is dropped.
///
/// The claim on a TCP port is a UDP socket of the same number. It excludes every other test on
/// the machine, outlives a restart of the server, and vanishes with the process. All of the
/// ports lie below the range from which the kernel picks for outgoing connections.
pub(crate) struct Ports {
    first: u16,
    _claims: Vec<UdpSocket>,
}

impl Ports {
    pub(crate) fn reserve(count: u16) -> Self {
        let attempt = |first: u16| {
            let ports = (first..first + count).flat_map(|port| OFFSETS.map(|above| port + above));
            Some(Self { first, _claims: ports.map(claim).collect::<Option<_>>()? })
        };
        (0..10_000).find_map(|_| attempt(fastrand::u16(10_000..22_000))).expect("free ports")
    }

    pub(crate) fn first(&self) -> u16 {
        self.first
    }
}

fn claim(port: u16) -> Option<UdpSocket> {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let claim = UdpSocket::bind(address).ok()?;
    // The probe never listens, so a copy that a concurrent fork holds cannot block the server.
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
    probe.set_reuse_address(true).ok()?;
    probe.bind(&address.into()).ok()?;
    Some(claim)
}
