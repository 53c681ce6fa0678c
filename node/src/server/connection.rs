//! The life of a client's connection.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::id::ReplicationOffset;
use standfast_core::server::{Client, ClientFlags, Closed, Connection};
use tokio::time::timeout;

use super::Node;
use crate::engine::Mode;
use crate::exec::{ClientState, Completion, Interruption, Origin, Runner, Task};

pub(super) async fn serve(node: Arc<Node>, mut connection: Connection) -> Result<(), Closed> {
    let mut runner = Runner::new(&node.executor, Origin::Client);
    runner.client.has_met_master = node.engine.modes.get().is_master();
    let mut recorded = runner.client.written;
    loop {
        connection.ready().await?;
        connection.run(|pipeline, session| (runner.run(session, pipeline.iter(), |_, _| {}), ()));
        let client = &mut runner.client;
        let unconfirmed = client.unconfirmed;
        if client.interruption.is_some() || !connection.is_mid_pipeline() {
            hold_replies(&node, &connection.session.client, client, &mut recorded).await?;
        }
        match client.interruption.take() {
            None => {}
            Some(Interruption::Stall(until)) => stall(&node, &mut connection, until).await?,
            Some(Interruption::Finish(command)) => {
                let outcome = wait(&mut connection, command).await?;
                let output = &mut connection.session.reply;
                let mark = output.mark();
                match outcome {
                    Ok(Completion { reply, offset }) => {
                        client.written = offset.unwrap_or(client.written);
                        output.append(&reply);
                    }
                    Err(error) => {
                        node.engine.errors.count(&error);
                        output.error(&error);
                    }
                }
                if !client.take_reply() {
                    output.truncate(mark);
                }
                client.tracking.iter_mut().for_each(|tracking| tracking.end_wait());
                client.unconfirmed = unconfirmed;
                hold_replies(&node, &connection.session.client, client, &mut recorded).await?;
            }
            Some(Interruption::Divert(speak)) => {
                connection.flush().await?;
                let (session, stream, _) = connection.into_parts();
                tokio::select! {
                    () = session.client.killed() => {}
                    () = speak(stream) => {}
                }
                return Err(Closed);
            }
            Some(Interruption::Replicate(request)) => {
                connection.flush().await?;
                // Boxed, so that an ordinary connection's task does not carry room for a feed.
                let handshake = std::mem::take(&mut client.handshake);
                Box::pin(node.replication.feed(connection, handshake, request)).await;
                return Err(Closed);
            }
        }
    }
}

/// Keeps replies back until the append-only file and the in-sync replicas have what they tell of.
/// `recorded` is how far the client had written when this was last done.
#[inline]
async fn hold_replies(
    node: &Node,
    handle: &Client,
    client: &mut ClientState,
    recorded: &mut ReplicationOffset,
) -> Result<(), Closed> {
    let is_new = std::mem::replace(recorded, client.written) != client.written;
    let (recording, unconfirmed) = (
        node.persistence.until_written(is_new.then_some(client.written)),
        client.unconfirmed.take(),
    );
    if recording.is_none() && unconfirmed.is_none() && client.reply_waits.is_empty() {
        return Ok(());
    }
    let waits = std::mem::take(&mut client.reply_waits);
    let safe = async {
        if let Some(replies) = unconfirmed {
            node.replication.membership().ok_or(Closed)?.confirm(replies, is_new).await?;
        }
        if let Some(recording) = recording {
            recording.await;
        }
        for wait in waits {
            wait.await;
        }
        Ok(())
    };
    tokio::select! {
        biased;
        outcome = safe => outcome,
        () = handle.killed() => Err(Closed),
    }
}

/// Waits until the next request can run. A client may leave without waiting for its replies, and
/// what it sent still counts, unless the node is keeping writes out on purpose.
async fn stall(
    node: &Node,
    connection: &mut Connection,
    mut until: Task<()>,
) -> Result<(), Closed> {
    // Brief waits are for memory or for the disk. Reading on meanwhile would undo their purpose.
    const BRIEF: Duration = Duration::from_millis(10);
    if timeout(BRIEF, &mut until).await.is_ok() || wait(connection, &mut until).await.is_ok() {
        return Ok(());
    }
    let keeps_out = |mode: &Mode| mode.pause().is_some() || mode.is_master() && !mode.is_writable();
    tokio::select! {
        biased;
        () = connection.session.client.killed() => Err(Closed),
        () = node.engine.modes.until(keeps_out) => Err(Closed),
        () = until => Ok(()),
    }
}

async fn wait<T>(connection: &mut Connection, event: impl Future<Output = T>) -> Result<T, Closed> {
    connection.session.client.details().flags.insert(ClientFlags::BLOCKED);
    let outcome = connection.wait(event).await;
    connection.session.client.details().flags.remove(ClientFlags::BLOCKED);
    outcome
}
