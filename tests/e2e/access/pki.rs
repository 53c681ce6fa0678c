//! Certificates made for one test, and clients that use them.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use standfast_core::address::Address;
use standfast_core::link::{Dialer, Link};
use standfast_core::{tls::Connector, words};
use tempfile::TempDir;

use crate::harness::{DEADLINE, Daemon, Frame, Product, Server, show, wait_for};

/// An authority, and a certificate of its for a name that is not the servers'.
pub(super) struct Pki(TempDir);

impl Pki {
    pub(super) fn new() -> Self {
        let pki = Self(tempfile::tempdir().unwrap());
        let [authority_key, key] = [(); 2].map(|()| KeyPair::generate().unwrap());
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "authority");
        fs::write(pki.file("cacert"), authority.self_signed(&authority_key).unwrap().pem())
            .unwrap();
        let own = CertificateParams::new(["elsewhere.example".into()]).unwrap();
        let own = own.signed_by(&key, &Issuer::new(authority, authority_key)).unwrap();
        fs::write(pki.file("cert"), own.pem()).unwrap();
        fs::write(pki.file("key"), key.serialize_pem()).unwrap();
        pki
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// For `standfast` and for `redis-cli`.
    pub(super) fn flags(&self) -> Vec<String> {
        let files = ["cacert", "cert", "key"]
            .map(|n| [format!("--{n}"), self.file(n).display().to_string()]);
        files.into_iter().flatten().chain(["--tls".into()]).collect()
    }

    /// Starts a server whose port speaks only TLS, as all of its links do.
    pub(super) fn start(&self, daemon: Daemon, product: Product, lines: &[&str]) -> Server {
        let mut server = Server::prepare(daemon, product, lines);
        let [ca, cert, key] = ["cacert", "cert", "key"].map(|name| self.file(name));
        let text = fs::read_to_string(server.config()).unwrap().replacen("port", "tls-port", 1);
        let tls = format!(
            "port 0\ntls-ca-cert-file {ca:?}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\n\
             tls-replication yes\ntls-cluster yes\n"
        );
        server.use_config("server.conf", tls + &text);
        server.spawn();
        wait_for("the server to answer over TLS", || {
            assert!(server.is_running(), "{}", server.log());
            self.call(&server, "PING") == "PONG"
        });
        server
    }

    pub(super) fn dialer(&self) -> Dialer {
        let [ca, cert, key] = ["cacert", "cert", "key"].map(|name| self.file(name));
        Dialer { source: None, tls: Some(Connector::new(Some(&ca), Some((&cert, &key))).unwrap()) }
    }

    /// One command as the user `admin`. Gives the reply in brief, or why there is none.
    pub(super) fn call(&self, server: &Server, line: &str) -> String {
        let exchange = async {
            let address = Address::new("127.0.0.1", server.port());
            let mut link = Link::connect(&address, &self.dialer(), DEADLINE).await?;
            link.call(&["AUTH", "admin", "pw"]).await?;
            link.call(&words::split(line.as_bytes()).unwrap()).await
        };
        show(&block_on(exchange).unwrap_or_else(|error| Frame::Error(error.to_string())))
    }

    #[track_caller]
    pub(super) fn wait_until(&self, server: &Server, line: &str, part: &str) {
        wait_for(&format!("{part:?} in {line}"), || self.call(server, line).contains(part));
    }
}

pub(super) fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
