//! Where a node listens, and the names that it may go by.

use std::fmt;
use std::net::IpAddr;

use standfast_core::address::Address;

/// The 46 bytes that the protocol has for an IP address. Operators also announce short DNS names
/// in them, so the text is not parsed. It is empty while the address is unknown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Host([u8; Self::LEN]);

impl Host {
    pub(crate) const LEN: usize = 46;

    /// No address.
    pub const UNKNOWN: Self = Self([0; Self::LEN]);

    /// Accepts text that fits, and that cannot break a line of `nodes.conf`.
    pub fn new(text: &[u8]) -> Option<Self> {
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte);
        (text.len() < Self::LEN && text.iter().all(allowed)).then(|| {
            let mut host = Self::UNKNOWN;
            host.0[..text.len()].copy_from_slice(text);
            host
        })
    }

    /// Whether there is an address.
    pub fn is_known(&self) -> bool {
        self.0[0] != 0
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("a host is ASCII").trim_end_matches('\0')
    }

    pub(crate) fn padded(&self) -> &[u8; Self::LEN] {
        &self.0
    }
}

impl Default for Host {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

impl From<IpAddr> for Host {
    fn from(ip: IpAddr) -> Self {
        Self::new(ip.to_canonical().to_string().as_bytes()).unwrap_or_default()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

/// Where a node listens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    /// Its address.
    pub host: Host,
    /// The port for clients and replicas.
    pub port: u16,
    /// The port for other nodes.
    pub bus_port: u16,
    /// A second port for clients, with TLS if the first has none and the other way round; or 0.
    pub other_port: u16,
}

impl Endpoint {
    /// Where clients and replicas connect.
    pub fn client_address(&self) -> Address {
        Address::new(self.host.as_str(), self.port)
    }

    /// With `port` as a client needs it. One that differs from the bus in its use of TLS is sent to
    /// the second port, if there is one.
    pub fn for_client(self, differs: bool) -> Self {
        match self.other_port {
            1.. if differs => Self { port: self.other_port, other_port: self.port, ..self },
            _ => self,
        }
    }

    /// Where other nodes connect.
    pub fn bus_address(&self) -> Address {
        Address::new(self.host.as_str(), self.bus_port)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}@{}", self.host, self.port, self.bus_port)
    }
}

const MAX_NAME_LEN: usize = 255;

/// Whether a node may announce this as its hostname.
pub fn is_hostname(name: &str) -> bool {
    name.len() <= MAX_NAME_LEN
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
}

/// Whether a node may announce this as its name for people.
pub fn is_nodename(name: &str) -> bool {
    name.len() <= MAX_NAME_LEN
        && name.bytes().all(|byte| byte.is_ascii_graphic() && !b",=\"'\\".contains(&byte))
}
