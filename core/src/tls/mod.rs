//! TLS, with Redis's settings and Redis's idea of a trustworthy peer.

mod contexts;
mod handshakes;
mod pem;
mod reload;
mod stream;
#[cfg(test)]
mod tests;
mod trust;

pub use contexts::{Connector, Visitors};
pub use handshakes::{Handshakes, accept};
pub(crate) use reload::Certificates;
pub use stream::TlsStream;

use crate::settings::Settings;

/// Why TLS cannot be set up. It names the file or the setting at fault.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<rustls::Error> for Error {
    fn from(error: rustls::Error) -> Self {
        Self(error.to_string())
    }
}

#[allow(deprecated, reason = "`ring` has no post-quantum algorithms, but needs only a C compiler")]
fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

impl Settings {
    fn uses_tls(&self) -> bool {
        self.tls_port != 0 || self.tls_replication || self.tls_cluster || self.http_tls
    }

    /// The port that the daemon is known by: `port`, or else `tls-port`.
    pub fn main_port(&self) -> u16 {
        if self.port == 0 { self.tls_port } else { self.port }
    }

    /// The port at which replicas and sentinels reach the daemon.
    pub fn replication_port(&self) -> u16 {
        if self.tls_replication && self.tls_port != 0 { self.tls_port } else { self.port }
    }
}
