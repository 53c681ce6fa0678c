//! The signals that ask a daemon to stop.

use std::io;

use tokio::signal::unix::SignalKind;

use crate::rt::process;

/// A request to shut down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM.
    Terminate,
    /// SIGINT.
    Interrupt,
}

/// SIGTERM and SIGINT, as they arrive. A shutdown can fail, so there may be more than one.
#[derive(Debug)]
pub struct Signals {
    terminate: process::Signal,
    interrupt: process::Signal,
}

impl Signals {
    /// Starts to catch both. Call it within a tokio runtime.
    ///
    /// A closed terminal (SIGHUP) and a file-size limit (SIGXFSZ) stop ending the process.
    pub fn new() -> io::Result<Self> {
        for survived in [libc::SIGHUP, libc::SIGXFSZ] {
            drop(process::signal(SignalKind::from_raw(survived))?);
        }
        Ok(Self {
            terminate: process::signal(SignalKind::terminate())?,
            interrupt: process::signal(SignalKind::interrupt())?,
        })
    }

    /// Waits for the next one. Cancelling the wait loses no signal.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.terminate.recv() => Signal::Terminate,
            _ = self.interrupt.recv() => Signal::Interrupt,
        }
    }
}
