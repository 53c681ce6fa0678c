//! The `tls-*` settings, turned into what rustls needs for each kind of connection.

use std::io;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::SingleCertAndKey;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};

use super::trust::{Authorities, Clients, Servers};
use super::{Error, TlsStream, pem};
use crate::rt::net::TcpStream;
use crate::settings::{ClientCertificates, Settings};
use crate::stream::Stream;

/// Who dials a port, which decides whether they must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visitors {
    /// As `tls-auth-clients` says.
    Clients,
    /// Always: the bus has no other check.
    Bus,
    /// Never: a probe has none.
    Http,
}

/// Secures the connections that we open.
#[derive(Clone, Debug)]
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    /// For a client that trusts the authorities in a file, or any server if there is none, and that
    /// may have a certificate file and a key file of its own.
    pub fn new(trusted: Option<&Path>, own: Option<(&Path, &Path)>) -> Result<Self, Error> {
        let trusted = trusted.map(pem::certificates).transpose()?;
        let own = own.map(|(chain, key)| pem::identity(chain, key)).transpose()?;
        let trusted = trusted.map(Authorities::new).transpose()?;
        Self::with(&Protocols::of(&Settings::default())?, trusted, own)
    }

    fn with(
        dialects: &Protocols,
        trusted: Option<Arc<Authorities>>,
        own: Option<Arc<SingleCertAndKey>>,
    ) -> Result<Self, Error> {
        let builder = ClientConfig::builder_with_provider(Arc::clone(&dialects.provider))
            .with_protocol_versions(&dialects.versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Servers(trusted)));
        let mut config = match own {
            Some(own) => builder.with_client_cert_resolver(own),
            None => builder.with_no_client_auth(),
        };
        // Sessions are remembered by host, and one host often has many servers.
        config.resumption = Resumption::disabled();
        Ok(Self(Arc::new(config)))
    }

    /// `host` is only told to the server, for a proxy to route by.
    pub(crate) async fn connect(&self, host: &str, tcp: TcpStream) -> io::Result<Stream> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let connector = tokio_rustls::TlsConnector::from(Arc::clone(&self.0));
        Ok(TlsStream::wrap(connector.connect(name, tcp).await?))
    }
}

/// The versions and the cipher suites that may be used.
struct Protocols {
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
}

impl Protocols {
    fn of(settings: &Settings) -> Result<Self, Error> {
        let mut provider = super::provider();
        if let Some(names) = &settings.tls_ciphersuites {
            let (modern, older): (Vec<_>, _) =
                provider.cipher_suites.iter().partition(|suite| suite.tls13().is_some());
            let named = |name| modern.iter().copied().find(|suite| openssl_name(suite) == name);
            provider.cipher_suites = names.split(':').filter_map(named).collect();
            if provider.cipher_suites.is_empty() {
                let known = Vec::from_iter(modern.iter().map(openssl_name)).join(", ");
                return Err(Error(format!("tls-ciphersuites names none of {known}")));
            }
            provider.cipher_suites.extend(older);
        }
        let versions = versions(settings.tls_protocols.as_deref().unwrap_or("TLSv1.2 TLSv1.3"))?;
        Ok(Self { provider: Arc::new(provider), versions })
    }
}

fn openssl_name(suite: &SupportedCipherSuite) -> String {
    suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_")
}

fn versions(names: &str) -> Result<Vec<&'static SupportedProtocolVersion>, Error> {
    let mut versions = Vec::new();
    for name in names.split_whitespace() {
        match &*name.to_ascii_lowercase() {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => tracing::warn!("{name} in tls-protocols has no effect"),
            _ => return Err(Error(format!("tls-protocols: {name} is no version of TLS"))),
        }
    }
    if versions.is_empty() {
        return Err(Error("tls-protocols must name TLSv1.2 or TLSv1.3".into()));
    }
    Ok(versions)
}

/// Everything that one reading of the files gives.
#[derive(Debug)]
pub(crate) struct Contexts {
    /// For each of [`Visitors`]. Those that need authorities are missing if there are none.
    servers: [Option<Arc<ServerConfig>>; 3],
    connector: Option<Connector>,
}

impl Contexts {
    pub(super) fn load(settings: &Settings) -> Result<Self, Error> {
        let (dialects, trusted) = (Protocols::of(settings)?, authorities(settings)?);
        let own = identity(settings, "tls", &settings.tls_cert_file, &settings.tls_key_file)?;
        let own = own.ok_or_else(|| Error("TLS needs tls-cert-file and tls-key-file".into()))?;
        let (chain, key) = (&settings.tls_client_cert_file, &settings.tls_client_key_file);
        let as_client = identity(settings, "tls-client", chain, key)?.unwrap_or(Arc::clone(&own));
        let server = |demand| {
            let builder = ServerConfig::builder_with_provider(Arc::clone(&dialects.provider));
            let builder = builder.with_protocol_versions(&dialects.versions)?;
            let builder = match (demand, trusted.clone()) {
                (ClientCertificates::No, _) => builder.with_no_client_auth(),
                (_, None) => return Ok(None),
                (_, Some(authorities)) => {
                    let must_show_one = demand == ClientCertificates::Yes;
                    builder
                        .with_client_cert_verifier(Arc::new(Clients { authorities, must_show_one }))
                }
            };
            Ok::<_, Error>(Some(tuned(builder.with_cert_resolver(own.clone()), settings)))
        };
        let servers = [
            server(settings.tls_auth_clients)?,
            server(ClientCertificates::Yes)?,
            server(ClientCertificates::No)?,
        ];
        let connector = trusted.map(|t| Connector::with(&dialects, Some(t), Some(as_client)));
        Ok(Self { servers, connector: connector.transpose()? })
    }

    pub(super) fn server(&self, visitors: Visitors) -> Option<Arc<ServerConfig>> {
        self.servers[visitors as usize].clone()
    }

    pub(super) fn connector(&self) -> Option<Connector> {
        self.connector.clone()
    }
}

fn tuned(mut config: ServerConfig, settings: &Settings) -> Arc<ServerConfig> {
    /// The cache is allocated at once, and Redis's 0 stands for no limit.
    const MAX_SESSIONS: usize = 100_000;
    config.ignore_client_order = settings.tls_prefer_server_ciphers;
    config.session_storage = match settings.tls_session_cache_size {
        _ if !settings.tls_session_caching => Arc::new(NoServerSessionStorage {}),
        size @ 1..MAX_SESSIONS => ServerSessionMemoryCache::new(size),
        _ => ServerSessionMemoryCache::new(MAX_SESSIONS),
    };
    Arc::new(config)
}

fn authorities(settings: &Settings) -> Result<Option<Arc<Authorities>>, Error> {
    let [file, dir] = [&settings.tls_ca_cert_file, &settings.tls_ca_cert_dir]
        .map(|path| path.as_ref().map(|path| settings.dir.join(path)));
    let certificates = pem::authorities(file.as_deref(), dir.as_deref())?;
    let checks_clients =
        settings.tls_port != 0 && settings.tls_auth_clients != ClientCertificates::No;
    if !certificates.is_empty() {
        Ok(Some(Authorities::new(certificates)?))
    } else if checks_clients || settings.tls_replication || settings.tls_cluster {
        Err(Error(
            "tls-auth-clients, tls-replication and tls-cluster need tls-ca-cert-file or \
             tls-ca-cert-dir"
                .into(),
        ))
    } else {
        Ok(None)
    }
}

fn identity(
    settings: &Settings,
    prefix: &str,
    chain: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<Option<Arc<SingleCertAndKey>>, Error> {
    match (chain, key) {
        (Some(chain), Some(key)) => {
            pem::identity(&settings.dir.join(chain), &settings.dir.join(key)).map(Some)
        }
        (None, None) => Ok(None),
        _ => Err(Error(format!("{prefix}-cert-file and {prefix}-key-file need each other"))),
    }
}
