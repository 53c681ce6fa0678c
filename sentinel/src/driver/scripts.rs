//! Runs the scripts that the machine asks for.

use std::collections::HashMap;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Stdio};

use standfast_core::rt;
use tokio::process::Command;
use tokio::sync::{mpsc, oneshot};

use super::engine::Input;
use crate::machine::{ScriptEvent, ScriptId};

/// The status of a script that could not be started. It is not tried again.
const CANNOT_RUN: i32 = 2;

pub(super) struct Scripts {
    kill_switches: HashMap<ScriptId, oneshot::Sender<()>>,
    inputs: mpsc::Sender<Input>,
}

impl Scripts {
    pub(super) fn new(inputs: mpsc::Sender<Input>) -> Self {
        Self { kill_switches: HashMap::new(), inputs }
    }

    pub(super) fn run(&mut self, id: ScriptId, words: Vec<String>) {
        let ((switch, killed), inputs) = (oneshot::channel(), self.inputs.clone());
        self.kill_switches.retain(|_, switch| !switch.is_closed());
        self.kill_switches.insert(id, switch);
        rt::spawn_supervised("script", async move {
            let end = match run_to_end(id, &words, killed, &inputs).await {
                Ok(status) => match status.signal() {
                    Some(signal) => ScriptEvent::Killed(signal),
                    None => ScriptEvent::Exited(status.code().unwrap_or(CANNOT_RUN)),
                },
                Err(error) => {
                    tracing::warn!("cannot run the script {}: {error}", words[0]);
                    ScriptEvent::Exited(CANNOT_RUN)
                }
            };
            _ = inputs.send(Input::Script(id, end)).await;
        });
    }

    pub(super) fn kill(&mut self, id: ScriptId) {
        if let Some(switch) = self.kill_switches.remove(&id) {
            _ = switch.send(());
        }
    }
}

async fn run_to_end(
    id: ScriptId,
    words: &[String],
    killed: oneshot::Receiver<()>,
    inputs: &mpsc::Sender<Input>,
) -> io::Result<ExitStatus> {
    // A bare name means a file in `dir`, not a program on the `PATH`.
    let program = Path::new(".").join(&words[0]);
    let mut child = Command::new(program).args(&words[1..]).stdin(Stdio::null()).spawn()?;
    _ = inputs.send(Input::Script(id, ScriptEvent::Started(child.id().unwrap_or(0)))).await;
    tokio::select! {
        status = child.wait() => return status,
        Ok(()) = killed => child.start_kill()?,
    }
    child.wait().await
}
