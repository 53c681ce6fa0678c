use std::fs;
use std::sync::Arc;
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, SigningKey};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use x509_cert::der::{Decode, Encode, EncodePem, asn1::BitString};

use super::*;
use crate::settings::{Arguments, Config, Daemon};
use crate::stream::Stream;

/// A directory of `NAME.crt` and `NAME.key`, for two authorities and what they have signed.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        for (authority, prefix) in [("ca", ""), ("other-ca", "other-")] {
            let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            files.save(authority, &params.self_signed(&key).unwrap().pem(), &key);
            let issuer = Issuer::new(params, key);
            for name in ["good", "v1", "expired", "expired-v1"] {
                let key = KeyPair::generate().unwrap();
                files.save(&format!("{prefix}{name}"), &issue(name, &key, &issuer), &key);
            }
        }
        files
    }

    fn save(&self, name: &str, certificate: &str, key: &KeyPair) {
        fs::write(self.0.path().join(format!("{name}.crt")), certificate).unwrap();
        fs::write(self.0.path().join(format!("{name}.key")), key.serialize_pem()).unwrap();
    }

    fn try_server(&self, name: &str, flags: &str) -> Result<Arc<Config>, String> {
        let line = format!(
            "--dir {} --tls-port 1 --tls-ca-cert-file ca.crt --tls-cert-file {name}.crt \
             --tls-key-file {name}.key {flags}",
            self.0.path().display()
        );
        let arguments = Arguments::parse(line.split_whitespace()).unwrap();
        Config::from_arguments(Daemon::Node, &arguments).map(Arc::new).map_err(|e| e.to_string())
    }

    fn server(&self, name: &str, flags: &str) -> Arc<Config> {
        self.try_server(name, flags).unwrap()
    }

    fn client(&self, name: Option<&str>) -> Connector {
        let path = |name, ending| self.0.path().join(name).with_extension(ending);
        let own = name.map(|name| (path(name, "crt"), path(name, "key")));
        Connector::new(Some(&path("ca", "crt")), own.as_ref().map(|(c, k)| (&**c, &**k))).unwrap()
    }
}

fn issue(kind: &str, key: &KeyPair, issuer: &Issuer<'_, KeyPair>) -> String {
    let mut params = CertificateParams::new(["elsewhere.example".into()]).unwrap();
    if kind.starts_with("expired") {
        params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    }
    let modern = params.signed_by(key, issuer).unwrap();
    if !kind.ends_with("v1") {
        return modern.pem();
    }
    let mut old = x509_cert::Certificate::from_der(modern.der()).unwrap();
    (old.tbs_certificate.version, old.tbs_certificate.extensions) = (x509_cert::Version::V1, None);
    let signature = issuer.key().sign(&old.tbs_certificate.to_der().unwrap()).unwrap();
    old.signature = BitString::from_bytes(&signature).unwrap();
    old.to_pem(Default::default()).unwrap()
}

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dialled = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (listener.accept().await.unwrap().0, dialled)
}

async fn meet(server: &Config, visitors: Visitors, client: &Connector) -> Option<(Stream, Stream)> {
    let (accepted, dialled) = sockets().await;
    let ends = tokio::join!(accept(server, visitors, accepted), client.connect("host", dialled));
    ends.0.ok().zip(ends.1.ok())
}

#[tokio::test]
async fn both_ends_believe_what_the_authority_signed_whatever_its_names() {
    let files = Files::new();
    for version in ["--tls-protocols TLSv1.2", "--tls-protocols TLSv1.3"] {
        for name in
            ["good", "v1", "ca", "expired", "expired-v1", "other-good", "other-v1", "other-ca"]
        {
            for (server, client) in [(name, "good"), ("good", name)] {
                let (config, connector) =
                    (files.server(server, version), files.client(Some(client)));
                let met = meet(&config, Visitors::Clients, &connector).await.is_some();
                assert_eq!(
                    met,
                    ["good", "v1", "ca"].contains(&name),
                    "{server} {client} {version}"
                );
            }
        }
    }
}

#[tokio::test]
async fn who_needs_a_certificate_depends_on_the_port() {
    let files = Files::new();
    for (setting, visitors, client, admitted) in [
        ("yes", Visitors::Clients, None, false),
        ("yes", Visitors::Http, None, true),
        ("optional", Visitors::Clients, None, true),
        ("optional", Visitors::Clients, Some("other-good"), false),
        ("no", Visitors::Clients, None, true),
        ("no", Visitors::Bus, None, false),
    ] {
        let server = files.server("good", &format!("--tls-auth-clients {setting}"));
        let met = meet(&server, visitors, &files.client(client)).await.is_some();
        assert_eq!(met, admitted, "{setting} {visitors:?} {client:?}");
    }
}

#[test]
fn settings_that_cannot_work_are_explained() {
    let files = Files::new();
    for (flags, cause) in [
        ("--tls-key-file v1.key", "is not the key of"),
        ("--tls-key-file good.crt", "no private key"),
        ("--tls-ca-cert-file missing", "missing: No such file"),
        ("--tls-client-cert-file good.crt", "need each other"),
        ("--tls-protocols TLSv1.1", "must name"),
        ("--tls-ciphersuites NONE", "TLS_AES_128_GCM_SHA256"),
    ] {
        let refusal = files.try_server("good", flags).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[tokio::test]
async fn certificates_follow_the_settings_and_the_files() {
    let files = Files::new();
    let (server, client) = (files.server("good", ""), files.client(Some("good")));
    let works = async || meet(&server, Visitors::Clients, &client).await.is_some();
    let set = |pairs: &[(&str, &str)]| {
        server.set(pairs.iter().map(|(n, v)| (n.as_bytes(), v.as_bytes())), true, |_, _| Ok(()))
    };
    let expired = [("tls-cert-file", "expired.crt"), ("tls-key-file", "expired.key")];
    assert!(set(&expired[..1]).is_err() && works().await);
    assert!(set(&expired).is_ok() && !works().await);
    for ending in ["crt", "key"] {
        let path = |name| files.0.path().join(format!("{name}.{ending}"));
        fs::rename(path("good"), path("expired")).unwrap();
    }
    let renewed = async {
        while !works().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), renewed).await.unwrap();
}

#[tokio::test]
async fn what_is_written_arrives_without_a_flush() {
    let files = Files::new();
    let met = meet(&files.server("good", ""), Visitors::Http, &files.client(None)).await;
    let (mut writer, mut reader) = met.unwrap();
    socket2::SockRef::from(writer.tcp().unwrap()).set_send_buffer_size(4096).unwrap();
    let sent: Vec<u8> = (0..251).cycle().take(300_000).collect();
    let mut received = vec![0; sent.len()];
    let both =
        async { tokio::try_join!(writer.write_all(&sent), reader.read_exact(&mut received)) };
    tokio::time::timeout(Duration::from_secs(60), both).await.unwrap().unwrap();
    assert!(sent == received);
}

#[tokio::test]
async fn silent_peers_make_way_for_one_that_talks() {
    let files = Files::new();
    let mut handshakes = Handshakes::new(files.server("good", ""), Visitors::Http);
    handshakes.limit = 1;
    let ((first, mut silent), (second, talking)) = (sockets().await, sockets().await);
    let (secured, arrival) = tokio::sync::oneshot::channel();
    handshakes.start(first, drop);
    handshakes.start(second, |stream| _ = secured.send(stream));
    let _client = files.client(None).connect("host", talking).await.unwrap();
    arrival.await.unwrap();
    let sooner_than_its_timeout = Duration::from_secs(5);
    let end = tokio::time::timeout(sooner_than_its_timeout, silent.read(&mut [0])).await.unwrap();
    assert_eq!(end.unwrap(), 0);
}
