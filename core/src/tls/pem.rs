//! Certificates and keys in PEM files.

use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::Error;
use super::trust::public_key;
use crate::rt;

/// Several times a system's whole bundle of authorities.
const MAX_FILE_BYTES: u64 = 4 << 20;

fn fault(path: &Path, cause: impl Display) -> Error {
    Error(format!("{}: {cause}", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut text = Vec::new();
    // Opening a pipe would wait for ever.
    if !rt::fs::metadata(path).map_err(|error| fault(path, error))?.is_file() {
        return Err(fault(path, "it is not a file"));
    }
    let read = rt::fs::File::open(path).and_then(|f| f.take(MAX_FILE_BYTES).read_to_end(&mut text));
    read.map(|_| text).map_err(|error| fault(path, error))
}

/// At least one.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        _ => Err(fault(path, "it holds no certificate in PEM form")),
    }
}

pub(super) fn files_in(dir: &Path) -> Vec<PathBuf> {
    let entries = rt::fs::read_dir(dir).into_iter().flatten().flatten();
    let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// The certificates of a file and of a directory, in which anything else is passed over.
pub(super) fn authorities(
    file: Option<&Path>,
    dir: Option<&Path>,
) -> Result<Vec<CertificateDer<'static>>, Error> {
    let mut all = file.map(certificates).transpose()?.unwrap_or_default();
    if let Some(dir) = dir {
        all.extend(files_in(dir).iter().flat_map(|file| certificates(file)).flatten());
        if all.is_empty() {
            return Err(fault(dir, "it is no directory with certificates in PEM form"));
        }
    }
    Ok(all)
}

/// A certificate chain, with the key that belongs to it.
pub(super) fn identity(chain: &Path, key: &Path) -> Result<Arc<SingleCertAndKey>, Error> {
    let (certificates, text) = (certificates(chain)?, read(key)?);
    if memchr::memmem::find(&text, b"ENCRYPTED").is_some() {
        return Err(fault(
            key,
            "a key with a passphrase is not supported; `openssl pkey` removes it",
        ));
    }
    let secret = PrivateKeyDer::from_pem_slice(&text);
    let secret = secret.map_err(|_| fault(key, "it holds no private key in PEM form"))?;
    let signer = any_supported_type(&secret).map_err(|_| {
        fault(key, "the key is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519")
    })?;
    let certified = public_key(&certificates[0]).map_err(|error| fault(chain, error))?;
    if signer.public_key().is_some_and(|own| own != certified) {
        return Err(fault(key, format_args!("it is not the key of {}", chain.display())));
    }
    Ok(Arc::new(CertifiedKey::new(certificates, signer).into()))
}
