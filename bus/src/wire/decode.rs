//! Reads frames.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use standfast_core::id::{Epoch, Id, ReplicationOffset};

use super::*;
use crate::{
    Body, Endpoint, Gossip, Greeting, Header, Heartbeat, Host, Kind, Message, NodeFlags, Scope,
    SlotSet, is_hostname, is_nodename,
};

type Result<T> = std::result::Result<T, MalformedFrame>;

/// The start of a frame, up to and including its type and count.
const PREFIX_LEN: usize = 16;
/// Room for gossip about the largest cluster that there can be.
const MAX_CONTROL_LEN: usize = 4 << 20;
/// Room for a channel and a payload of the largest size that a client may send by default.
const MAX_PUBLISH_LEN: usize = HEADER_LEN + 8 + (1 << 30);

impl Message {
    /// Takes the next message from the front of `input`, if all of it has arrived. Frames of an
    /// unknown type or version are dropped.
    pub fn decode(input: &mut BytesMut) -> Result<Option<Self>> {
        while let Some(prefix) = input.get(..PREFIX_LEN) {
            let (len, kind) = read_prefix(prefix)?;
            if input.len() < len {
                break;
            }
            let frame = input.split_to(len).freeze();
            if let Some(kind) = kind {
                return read_message(kind, &frame).map(Some);
            }
        }
        Ok(None)
    }
}

fn read_prefix(prefix: &[u8]) -> Result<(usize, Option<Kind>)> {
    let mut fields = Fields(prefix);
    if fields.array()? != SIGNATURE {
        return Err(MalformedFrame("it does not start with RCmb"));
    }
    let (len, version) = (fields.u32()? as usize, fields.u16()?);
    let (_port, number) = (fields.u16()?, fields.u16()?);
    let mut kinds = Kind::ALL.into_iter().map(|(kind, _)| kind);
    let kind = kinds.find(|&kind| kind as u16 == number && version == VERSION);
    let allowed = match kind {
        Some(Kind::Publish | Kind::PublishShard) => HEADER_LEN..=MAX_PUBLISH_LEN,
        Some(_) => HEADER_LEN..=MAX_CONTROL_LEN,
        None => PREFIX_LEN..=MAX_CONTROL_LEN,
    };
    if !allowed.contains(&len) {
        return Err(MalformedFrame("its length is impossible for its type"));
    }
    Ok((len, kind))
}

/// What the header says about the body.
struct Layout {
    gossip: u16,
    extensions: u16,
    manual: bool,
}

fn read_message(kind: Kind, frame: &Bytes) -> Result<Message> {
    let mut fields = Fields(frame);
    let (header, layout) = fields.header()?;
    let body = match kind {
        Kind::Ping => Body::Heartbeat(Greeting::Ping, fields.heartbeat(&layout)?),
        Kind::Pong => Body::Heartbeat(Greeting::Pong, fields.heartbeat(&layout)?),
        Kind::Meet => Body::Heartbeat(Greeting::Meet, fields.heartbeat(&layout)?),
        Kind::Fail => Body::Fail(fields.id()?),
        Kind::Publish => fields.publish(Scope::Cluster, frame)?,
        Kind::PublishShard => fields.publish(Scope::Shard, frame)?,
        Kind::VoteRequest => Body::VoteRequest { manual: layout.manual },
        Kind::Vote => Body::Vote,
        Kind::Update => Body::Update {
            config_epoch: fields.epoch()?,
            owner: fields.id()?,
            slots: SlotSet::from_bitmap(fields.array()?),
        },
        Kind::StartHandover => Body::StartHandover,
    };
    if !fields.0.is_empty() {
        return Err(MalformedFrame("it is longer than its content"));
    }
    Ok(Message { header, body })
}

/// The part of a frame that is still to be read.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    const TRUNCATED: MalformedFrame = MalformedFrame("it is shorter than its content");

    fn header(&mut self) -> Result<(Header, Layout)> {
        self.take(10)?;
        let (port, _kind, gossip) = (self.u16()?, self.u16()?, self.u16()?);
        let (current_epoch, config_epoch) = (self.epoch()?, self.epoch()?);
        let (offset, sender) = (ReplicationOffset(self.u64()?), self.id()?);
        let slots = SlotSet::from_bitmap(self.array()?);
        let master = match self.array()? {
            master if *master == [0; ID_LEN] => None,
            master => Some(Fields(master).id()?),
        };
        let (host, extensions) = (self.host()?, self.u16()?);
        self.take(UNUSED_LEN)?;
        let (other_port, bus_port, flags) = (self.u16()?, self.u16()?, self.flags()?);
        let &[state, bits, _, more_bits] = self.array()?;
        let header = Header {
            sender,
            endpoint: Endpoint { host, port, bus_port, other_port },
            flags,
            master,
            current_epoch,
            config_epoch,
            slots,
            offset,
            cluster_down: state != 0,
            paused: bits & PAUSED != 0,
            reads_extensions: bits & EXTENSIONS != 0,
            standfast: more_bits & STANDFAST != 0,
        };
        let extensions = if header.reads_extensions { extensions } else { 0 };
        Ok((header, Layout { gossip, extensions, manual: bits & MANUAL != 0 }))
    }

    fn heartbeat(&mut self, layout: &Layout) -> Result<Heartbeat> {
        let gossip = (0..layout.gossip).map(|_| self.gossip()).collect::<Result<_>>()?;
        let mut heartbeat = Heartbeat { gossip, ..Heartbeat::default() };
        for _ in 0..layout.extensions {
            let (len, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if len < EXTENSION_HEADER_LEN || !len.is_multiple_of(8) {
                return Err(MalformedFrame("an extension has an impossible length"));
            }
            let mut content = Fields(self.take(len - EXTENSION_HEADER_LEN)?);
            match kind {
                HOSTNAME => heartbeat.hostname = content.name(is_hostname),
                NODENAME => heartbeat.nodename = content.name(is_nodename),
                FORGOTTEN_NODE => {
                    heartbeat.forgotten.push((content.id()?, Duration::from_secs(content.u64()?)));
                }
                SHARD_ID => heartbeat.shard = Some(content.id()?),
                _ => {}
            }
        }
        Ok(heartbeat)
    }

    fn gossip(&mut self) -> Result<Gossip> {
        let (id, ping_sent, pong_received) = (self.id()?, self.u32()?, self.u32()?);
        let (host, port, bus_port) = (self.host()?, self.u16()?, self.u16()?);
        let (flags, other_port, _unused) = (self.flags()?, self.u16()?, self.u16()?);
        let endpoint = Endpoint { host, port, bus_port, other_port };
        Ok(Gossip { id, endpoint, flags, ping_sent, pong_received })
    }

    fn publish(&mut self, scope: Scope, frame: &Bytes) -> Result<Body> {
        let (channel_len, payload_len) = (self.u32()? as usize, self.u32()? as usize);
        let channel = frame.slice_ref(self.take(channel_len)?);
        Ok(Body::Publish { scope, channel, payload: frame.slice_ref(self.take(payload_len)?) })
    }

    /// A name that could not be stored or shown safely counts as none.
    fn name(&self, is_valid: fn(&str) -> bool) -> Option<String> {
        str::from_utf8(until_zero(self.0)).ok().filter(|name| is_valid(name)).map(str::to_owned)
    }

    fn host(&mut self) -> Result<Host> {
        Host::new(until_zero(self.take(Host::LEN)?)).ok_or(MalformedFrame("an address is invalid"))
    }

    fn id(&mut self) -> Result<Id> {
        Id::parse(self.take(ID_LEN)?).ok_or(MalformedFrame("an ID is invalid"))
    }

    fn flags(&mut self) -> Result<NodeFlags> {
        self.u16().map(NodeFlags::from_bits_retain)
    }

    fn epoch(&mut self) -> Result<Epoch> {
        self.u64().map(Epoch)
    }

    fn u16(&mut self) -> Result<u16> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        self.take(N)?.first_chunk().ok_or(Self::TRUNCATED)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Self::TRUNCATED)
    }
}

fn until_zero(padded: &[u8]) -> &[u8] {
    padded.split(|&byte| byte == 0).next().unwrap_or_default()
}
