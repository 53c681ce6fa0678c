//! Keeps the certificates in use up to date with the settings and the files.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::ServerConfig;

use super::contexts::Contexts;
use super::{Connector, Error, Visitors, pem};
use crate::rt;
use crate::rt::fs::{self, MetadataExt};
use crate::rt::sync::Mutex;
use crate::settings::Settings;

/// A handshake looks at the files if none has for this long.
const RECHECK: Duration = Duration::from_secs(1);

/// What changes when a file is written or replaced, or a link to it is turned elsewhere.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamps(settings: &Settings) -> Vec<Stamp> {
    let files = [
        &settings.tls_cert_file,
        &settings.tls_key_file,
        &settings.tls_client_cert_file,
        &settings.tls_client_key_file,
        &settings.tls_ca_cert_file,
    ];
    let dir =
        settings.tls_ca_cert_dir.iter().flat_map(|dir| pem::files_in(&settings.dir.join(dir)));
    let paths = files.into_iter().flatten().map(|file| settings.dir.join(file)).chain(dir);
    paths
        .map(|path| fs::metadata(path).ok().map(|m| (m.ino(), m.len(), m.ctime(), m.ctime_nsec())))
        .collect()
}

/// One reading of the files.
#[derive(Debug)]
pub(crate) struct Loaded {
    contexts: Contexts,
    settings: Settings,
    stamps: Vec<Stamp>,
    checked: Instant,
}

impl Loaded {
    /// Files that do not go together, as during a renewal, leave the old ones in use.
    fn refresh(&mut self) {
        self.checked = rt::now();
        let stamps = stamps(&self.settings);
        if std::mem::replace(&mut self.stamps, stamps) == self.stamps {
            return;
        }
        match Contexts::load(&self.settings) {
            Ok(contexts) => {
                tracing::info!("Reloaded the TLS certificates, whose files have changed");
                self.contexts = contexts;
            }
            Err(error) => tracing::warn!("Keeping the TLS certificates that are in use: {error}"),
        }
    }
}

/// A daemon's certificates, if it uses TLS. A change affects new connections only.
#[derive(Debug, Default)]
pub(crate) struct Certificates(Mutex<Option<Loaded>>);

impl Certificates {
    /// Reads the files, for [`Self::install`].
    pub(crate) fn load(settings: &Settings) -> Result<Option<Loaded>, Error> {
        if !settings.uses_tls() {
            return Ok(None);
        }
        let (stamps, checked) = (stamps(settings), rt::now());
        let contexts = Contexts::load(settings)?;
        Ok(Some(Loaded { contexts, settings: settings.clone(), stamps, checked }))
    }

    pub(crate) fn install(&self, loaded: Option<Loaded>) {
        *self.0.lock() = loaded;
    }

    fn current<T>(&self, pick: impl FnOnce(&Contexts) -> Option<T>) -> io::Result<T> {
        let mut loaded = self.0.lock();
        loaded.iter_mut().filter(|l| rt::since(l.checked) >= RECHECK).for_each(Loaded::refresh);
        let picked = loaded.as_ref().and_then(|loaded| pick(&loaded.contexts));
        picked.ok_or_else(|| io::Error::other("TLS is not set up"))
    }

    pub(super) fn server(&self, visitors: Visitors) -> io::Result<Arc<ServerConfig>> {
        self.current(|contexts| contexts.server(visitors))
    }

    pub(crate) fn connector(&self) -> io::Result<Connector> {
        self.current(Contexts::connector)
    }
}
