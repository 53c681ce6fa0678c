//! The loop that feeds the machine, saves its state, and carries out its outputs.

use std::collections::BTreeSet;
use std::future::pending;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use standfast_core::address::Address;
use standfast_core::command::Error;
use standfast_core::resp::{Protocol, Reply};
use standfast_core::rt;
use standfast_core::settings;
use tokio::sync::{mpsc, oneshot};

use super::connections::Connections;
use super::scripts::Scripts;
use super::{INPUT_QUEUE, Shared};
use crate::config::Config;
use crate::machine::{
    ConnectionEvent, ConnectionId, Event, Handler, Output, Release, ScriptEvent, ScriptId, Severity,
};

const NOT_SAVED: Error = Error::fixed("ERR Failed to save config file. Check server logs.");

pub(super) enum Input {
    Connection(ConnectionId, ConnectionEvent),
    Script(ScriptId, ScriptEvent),
    /// A client's commands. They come together so that one save serves them all.
    Calls(Vec<Call>, Protocol, oneshot::Sender<Vec<Reply>>),
    Saved(io::Result<()>),
    /// What the `sentinel-seeds` resolve to.
    Seeds(BTreeSet<Address>),
    Shutdown,
}

pub(super) struct Call {
    pub(super) handler: Handler,
    pub(super) words: Vec<Vec<u8>>,
}

/// The replies to a client's commands, until they may be sent.
struct Answers {
    replies: Vec<(Release, Reply)>,
    client: oneshot::Sender<Vec<Reply>>,
}

impl Answers {
    fn send(self, saved: bool) {
        let settle = |(release, mut reply): (Release, Reply)| {
            if release == Release::OnceSaved && !saved {
                reply.truncate(0);
                reply.error(&NOT_SAVED);
            }
            reply
        };
        _ = self.client.send(self.replies.into_iter().map(settle).collect());
    }
}

pub(super) struct Engine {
    shared: Arc<Shared>,
    inputs: mpsc::Receiver<Input>,
    connections: Connections,
    scripts: Scripts,
    /// Replies that need a save which has yet to begin.
    awaiting_next_save: Vec<Answers>,
    awaiting_this_save: Vec<Answers>,
}

impl Engine {
    pub(super) fn new(shared: Arc<Shared>, inputs: mpsc::Receiver<Input>) -> Self {
        Self {
            connections: Connections::new(shared.inputs.clone()),
            scripts: Scripts::new(shared.inputs.clone()),
            awaiting_next_save: Vec::new(),
            awaiting_this_save: Vec::new(),
            shared,
            inputs,
        }
    }

    /// Runs until a client asks for a shutdown.
    pub(super) async fn run(&mut self) {
        let mut batch = Vec::new();
        loop {
            self.begin_save();
            self.carry_out();
            let deadline = self.shared.machine.lock().poll_timeout();
            tokio::select! {
                // A reply that has come must be seen before the deadline that it meets.
                biased;
                _ = self.inputs.recv_many(&mut batch, INPUT_QUEUE) => {}
                () = sleep_until(deadline) => self.shared.machine.lock().handle_timeout(rt::now()),
            }
            let stopping = batch.iter().any(|input| matches!(input, Input::Shutdown));
            batch.drain(..).for_each(|input| self.feed(input));
            if stopping {
                return;
            }
        }
    }

    fn feed(&mut self, input: Input) {
        let (mut machine, now) = (self.shared.machine.lock(), rt::now());
        match input {
            Input::Connection(id, event) => machine.handle_connection(now, id, event),
            Input::Script(id, event) => machine.handle_script(now, id, event),
            Input::Calls(calls, protocol, client) => {
                let run = |call: &Call| {
                    let args: Vec<_> = call.words.iter().map(Vec::as_slice).collect();
                    let mut reply = Reply::new(protocol);
                    (machine.execute(now, call.handler, &args, &mut reply), reply)
                };
                let answers = Answers { replies: calls.iter().map(run).collect(), client };
                if answers.replies.iter().all(|(release, _)| *release == Release::Now) {
                    answers.send(false);
                } else {
                    self.awaiting_next_save.push(answers);
                }
            }
            Input::Saved(outcome) => {
                let saved = outcome.is_ok();
                if let (Err(error), false) =
                    (outcome, self.shared.save_failing.swap(!saved, Relaxed))
                {
                    tracing::error!("cannot save the state, so cannot vote: {error}");
                }
                machine.handle_saved(now, saved);
                self.awaiting_this_save.drain(..).for_each(|answers| answers.send(saved));
            }
            Input::Seeds(addresses) => machine.handle_seeds(now, addresses),
            Input::Shutdown => {}
        }
    }

    fn begin_save(&mut self) {
        let Some(state) = self.shared.machine.lock().poll_save() else { return };
        self.awaiting_this_save.append(&mut self.awaiting_next_save);
        let config = Arc::clone(&self.shared.server.config);
        spawn_save(self.shared.inputs.clone(), move || write(&config, &state));
    }

    fn carry_out(&mut self) {
        loop {
            let Some(output) = self.shared.machine.lock().poll_output() else { break };
            match output {
                Output::Connect(id, address) => {
                    self.connections.open(id, address, Arc::clone(&self.shared.server.config));
                }
                Output::Send(id, request) => self.connections.send(id, request),
                Output::Close(id) => self.connections.close(id),
                Output::Publish(event) => self.publish(&event),
                Output::RunScript(id, words) => self.scripts.run(id, words),
                Output::KillScript(id) => self.scripts.kill(id),
            }
        }
        self.shared.tilted.store(self.shared.machine.lock().is_tilted(), Relaxed);
    }

    fn publish(&self, Event { severity, channel, message }: &Event) {
        match severity {
            Severity::Notice => tracing::info!("{channel} {message}"),
            Severity::Warning => tracing::warn!("{channel} {message}"),
        }
        self.shared.server.pubsub.publish(channel.as_bytes(), message.as_bytes());
    }
}

/// Runs `save` beside the machine. If it panics, that is a failed save: otherwise no other would
/// ever begin, and every vote and every client that waits for this one would wait for ever.
fn spawn_save(inputs: mpsc::Sender<Input>, save: impl FnOnce() -> io::Result<()> + Send + 'static) {
    let saving = rt::spawn_blocking(save);
    rt::spawn(async move {
        let outcome = saving.await.unwrap_or_else(|panic| Err(panic.into()));
        _ = inputs.send(Input::Saved(outcome)).await;
    });
}

async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => pending().await,
    }
}

pub(super) fn loglevel(config: &settings::Config) -> String {
    let found = config.get([b"loglevel".as_slice()]);
    found.iter().map(|(_, value)| String::from_utf8_lossy(value)).collect()
}

pub(super) fn write(config: &settings::Config, state: &Config) -> io::Result<()> {
    if state.options.loglevel != loglevel(config) {
        let change = (b"loglevel".as_slice(), state.options.loglevel.as_bytes());
        config.set([change], true, |_, _| Ok(())).map_err(io::Error::other)?;
    }
    let bytes = |words: Vec<String>| words.into_iter().map(String::into_bytes).collect();
    config.rewrite_sentinel(&Vec::from_iter(state.to_directives().into_iter().map(bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_save_that_panics_is_reported_as_failed() {
        let (inputs, mut received) = mpsc::channel(1);
        spawn_save(inputs, || panic!("injected"));
        assert!(matches!(received.recv().await, Some(Input::Saved(Err(_)))));
    }
}
