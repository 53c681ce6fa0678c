//! The life of a client's connection.

use std::sync::Arc;

use standfast_core::server::{ClientFlags, Closed, Connection};

use crate::client::{ClientState, Completion, Interruption, Origin};
use crate::{Node, dispatch, replication};

pub(crate) async fn serve(node: Arc<Node>, mut connection: Connection) -> Result<(), Closed> {
    let mut client = ClientState::new(&node, Origin::Client);
    loop {
        connection.ready().await?;
        connection.run(|pipeline, session| {
            (dispatch::run(&node, session, &mut client, pipeline, |_, _| {}), ())
        });
        match client.interruption.take() {
            None => {}
            Some(Interruption::Stall(until)) => wait(&mut connection, until).await?,
            Some(Interruption::Finish(command)) => {
                let outcome = wait(&mut connection, command).await?;
                let output = &mut connection.session.reply;
                let mark = output.mark();
                match outcome {
                    Ok(Completion { reply, offset }) => {
                        client.written = offset.unwrap_or(client.written);
                        output.raw(reply.as_bytes());
                    }
                    Err(error) => {
                        node.errors.count(&error);
                        output.error(&error);
                    }
                }
                if !client.take_reply() {
                    output.truncate(mark);
                }
            }
            Some(Interruption::Replicate(request)) => {
                connection.flush().await?;
                // Boxed, so that an ordinary connection's task does not carry room for a feed.
                return Box::pin(replication::feed(node, connection, client.handshake, request))
                    .await;
            }
        }
    }
}

async fn wait<T>(connection: &mut Connection, event: impl Future<Output = T>) -> Result<T, Closed> {
    connection.session.client.details().flags.insert(ClientFlags::BLOCKED);
    let outcome = connection.wait(event).await;
    connection.session.client.details().flags.remove(ClientFlags::BLOCKED);
    outcome
}
