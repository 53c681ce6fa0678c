//! Writes frames.

use bytes::{BufMut, Bytes};

use super::*;
use crate::{Body, Gossip, Heartbeat, Message};

impl Message {
    /// The frame that carries this message.
    pub fn encode(&self) -> Bytes {
        let mut frame = Vec::with_capacity(HEADER_LEN + 512);
        self.put_header(&mut frame);
        self.put_body(&mut frame);
        let len = frame.len() as u32;
        frame[4..8].copy_from_slice(&len.to_be_bytes());
        frame.into()
    }

    fn put_header(&self, out: &mut Vec<u8>) {
        let Self { header, body } = self;
        let (gossip, extensions) = match body {
            Body::Heartbeat(_, heartbeat) => (heartbeat.gossip.len(), heartbeat.extension_count()),
            _ => (0, 0),
        };
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        out.put_slice(SIGNATURE);
        out.put_u32(0);
        out.put_u16(VERSION);
        out.put_u16(header.endpoint.port);
        out.put_u16(body.kind() as u16);
        out.put_u16(gossip as u16);
        out.put_u64(header.current_epoch.0);
        out.put_u64(header.config_epoch.0);
        out.put_u64(header.offset.0);
        out.put_slice(header.sender.as_bytes());
        out.put_slice(&header.slots.to_bitmap());
        out.put_slice(&header.master.map_or([0; ID_LEN], |master| *master.as_bytes()));
        out.put_slice(header.endpoint.host.padded());
        out.put_u16(extensions as u16);
        out.put_bytes(0, UNUSED_LEN);
        out.put_u16(header.endpoint.other_port);
        out.put_u16(header.endpoint.bus_port);
        out.put_u16(header.flags.bits());
        out.put_u8(header.cluster_down.into());
        out.put_u8(
            bit(header.paused, PAUSED)
                | bit(matches!(body, Body::VoteRequest { manual: true }), MANUAL)
                | bit(header.reads_extensions || extensions > 0, EXTENSIONS),
        );
        out.put_slice(&[0, bit(header.standfast, STANDFAST)]);
    }

    fn put_body(&self, out: &mut Vec<u8>) {
        match &self.body {
            Body::Heartbeat(_, heartbeat) => {
                heartbeat.gossip.iter().for_each(|entry| put_gossip(out, entry));
                heartbeat.put_extensions(out);
            }
            Body::Fail(id) => out.put_slice(id.as_bytes()),
            Body::Publish { channel, payload, .. } => {
                out.put_u32(channel.len() as u32);
                out.put_u32(payload.len() as u32);
                out.put_slice(channel);
                out.put_slice(payload);
            }
            Body::Update { owner, config_epoch, slots } => {
                out.put_u64(config_epoch.0);
                out.put_slice(owner.as_bytes());
                out.put_slice(&slots.to_bitmap());
            }
            Body::VoteRequest { .. } | Body::Vote | Body::StartHandover => {}
        }
    }
}

impl Heartbeat {
    fn extension_count(&self) -> usize {
        let single = [self.hostname.is_some(), self.nodename.is_some(), self.shard.is_some()];
        single.into_iter().map(usize::from).sum::<usize>() + self.forgotten.len()
    }

    fn put_extensions(&self, out: &mut Vec<u8>) {
        for (kind, name) in [(HOSTNAME, &self.hostname), (NODENAME, &self.nodename)] {
            if let Some(name) = name {
                put_extension(out, kind, &[name.as_bytes(), b"\0"]);
            }
        }
        for (id, ban) in &self.forgotten {
            put_extension(out, FORGOTTEN_NODE, &[id.as_bytes(), &ban.as_secs().to_be_bytes()]);
        }
        if let Some(shard) = &self.shard {
            put_extension(out, SHARD_ID, &[shard.as_bytes()]);
        }
    }
}

fn put_gossip(out: &mut Vec<u8>, entry: &Gossip) {
    out.put_slice(entry.id.as_bytes());
    out.put_u32(entry.ping_sent);
    out.put_u32(entry.pong_received);
    out.put_slice(entry.endpoint.host.padded());
    out.put_u16(entry.endpoint.port);
    out.put_u16(entry.endpoint.bus_port);
    out.put_u16(entry.flags.bits());
    out.put_u16(entry.endpoint.other_port);
    out.put_u16(0);
}

fn put_extension(out: &mut Vec<u8>, kind: u16, parts: &[&[u8]]) {
    let content: usize = parts.iter().map(|part| part.len()).sum();
    let padded = content.next_multiple_of(8);
    out.put_u32((EXTENSION_HEADER_LEN + padded) as u32);
    out.put_u16(kind);
    out.put_u16(0);
    parts.iter().for_each(|part| out.put_slice(part));
    out.put_bytes(0, padded - content);
}
