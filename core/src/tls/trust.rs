//! Which peers are believed: as in Redis, any whose certificate leads to a trusted authority,
//! whatever names are in it.
//!
//! Redis is often run with two kinds of certificate that the web has outlawed, and so `webpki`
//! refuses: those of version 1, which `openssl x509 -req` makes when it is given no extensions, and
//! a self-signed authority that is its own server. These two are judged here.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use x509_cert::der::{Decode, Encode};
use x509_cert::{Certificate, Version};

fn algorithms() -> WebPkiSupportedAlgorithms {
    super::provider().signature_verification_algorithms
}

fn parse(certificate: &CertificateDer<'_>) -> Result<Certificate, Error> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

pub(super) fn public_key(
    certificate: &CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    if let Ok(modern) = ParsedCertificate::try_from(certificate) {
        return Ok(modern.subject_public_key_info());
    }
    let key = parse(certificate)?.tbs_certificate.subject_public_key_info.to_der();
    Ok(key.map_err(|_| CertificateError::BadEncoding)?.into())
}

fn has_signed(
    signer: &CertificateDer<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let Ok(key) = public_key(signer) else { return false };
    let Ok(key) = webpki::RawPublicKeyEntity::try_from(&key) else { return false };
    algorithms.iter().any(|&algorithm| key.verify_signature(algorithm, message, signature).is_ok())
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => {
            Err(CertificateError::NotValidYet.into())
        }
        now if now > validity.not_after.to_unix_duration().as_secs() => {
            Err(CertificateError::Expired.into())
        }
        _ => Ok(()),
    }
}

/// The certificates that vouch for peers.
#[derive(Debug)]
pub(super) struct Authorities {
    /// In the order of `anchors`.
    certificates: Vec<CertificateDer<'static>>,
    anchors: Arc<RootCertStore>,
    clients: Arc<dyn ClientCertVerifier>,
}

impl Authorities {
    pub(super) fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Arc<Self>, Error> {
        let mut anchors = RootCertStore::empty();
        certificates.iter().try_for_each(|certificate| anchors.add(certificate.clone()))?;
        let (anchors, provider) = (Arc::new(anchors), super::provider().into());
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::clone(&anchors), provider);
        let clients = clients.build().map_err(|error| Error::General(error.to_string()))?;
        Ok(Arc::new(Self { certificates, anchors, clients }))
    }

    /// The verdict on one of the two old kinds of certificate; `None` for any other.
    fn verify_legacy(&self, peer: &CertificateDer<'_>, now: UnixTime) -> Option<Result<(), Error>> {
        let parsed = parse(peer).ok()?;
        if self.certificates.iter().any(|trusted| trusted == peer) {
            return Some(check_dates(&parsed, now));
        }
        (parsed.tbs_certificate.version == Version::V1).then(|| {
            check_dates(&parsed, now)?;
            if self.have_issued(&parsed) {
                Ok(())
            } else {
                Err(CertificateError::UnknownIssuer.into())
            }
        })
    }

    /// An authority that is confined to some names cannot vouch for a certificate that has none.
    fn have_issued(&self, peer: &Certificate) -> bool {
        let Ok(body) = peer.tbs_certificate.to_der() else { return false };
        self.certificates.iter().zip(&self.anchors.roots).any(|(authority, anchor)| {
            let subject = parse(authority).map(|parsed| parsed.tbs_certificate.subject);
            anchor.name_constraints.is_none()
                && subject.is_ok_and(|subject| subject == peer.tbs_certificate.issuer)
                && has_signed(authority, algorithms().all, &body, peer.signature.raw_bytes())
        })
    }
}

/// The same for both ends: the peer must hold the key of the certificate that it shows.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let schemes = algorithms().mapping.iter();
            let mut named = schemes.filter(|(scheme, _)| *scheme == signed.scheme);
            match named.any(|(_, any)| has_signed(peer, any, message, signed.signature())) {
                true => Ok(HandshakeSignatureValid::assertion()),
                false => Err(CertificateError::BadSignature.into()),
            }
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = public_key(peer)?;
            crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &algorithms())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            algorithms().supported_schemes()
        }
    };
}

/// Judges the servers that we dial. Without authorities it believes any.
#[derive(Debug)]
pub(super) struct Servers(pub Option<Arc<Authorities>>);

impl ServerCertVerifier for Servers {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(authorities) = &self.0 {
            authorities.verify_legacy(peer, now).unwrap_or_else(|| {
                rustls::client::verify_server_cert_signed_by_trust_anchor(
                    &peer.try_into()?,
                    &authorities.anchors,
                    intermediates,
                    now,
                    algorithms().all,
                )
            })?;
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

/// Judges the peers that dial us.
#[derive(Debug)]
pub(super) struct Clients {
    pub authorities: Arc<Authorities>,
    pub must_show_one: bool,
}

impl ClientCertVerifier for Clients {
    fn client_auth_mandatory(&self) -> bool {
        self.must_show_one
    }

    /// Redis names no authorities either. With none named, a client offers what it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        peer: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.authorities.verify_legacy(peer, now) {
            Some(verdict) => verdict.map(|()| ClientCertVerified::assertion()),
            None => self.authorities.clients.verify_client_cert(peer, intermediates, now),
        }
    }

    verify_signatures!();
}
