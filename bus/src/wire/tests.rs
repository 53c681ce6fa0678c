use std::time::Duration;

use bytes::BytesMut;
use proptest::prelude::*;
use standfast_core::id::{Epoch, Id};

use super::*;
use crate::{Body, Greeting, Heartbeat, Message, Scope};

/// Heartbeats captured from real servers, each of which owned slots 0 to 100, knew one other node,
/// and announced the hostname `host-a` and, if it could, the name `alpha`.
const REDIS_7: &[u8] = include_bytes!("../../tests/frames/redis-7.0.bin");
const REDIS_8: &[u8] = include_bytes!("../../tests/frames/redis-8.2.bin");
const VALKEY_9: &[u8] = include_bytes!("../../tests/frames/valkey-9.1.bin");

fn decode(frame: &[u8]) -> Result<Option<Message>, MalformedFrame> {
    Message::decode(&mut BytesMut::from(frame))
}

fn real(frame: &[u8]) -> (Message, Heartbeat) {
    let message = decode(frame).unwrap().unwrap();
    let Body::Heartbeat(_, heartbeat) = message.body.clone() else { panic!("{message:?}") };
    (message, heartbeat)
}

fn patched(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut frame = REDIS_7.to_vec();
    frame[offset..offset + bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn real_heartbeats_are_understood() {
    for (frame, nodename) in [(REDIS_7, None), (REDIS_8, Some("alpha")), (VALKEY_9, Some("alpha"))]
    {
        let (Message { header, .. }, heartbeat) = real(frame);
        assert_eq!(header.slots.ranges().map(|r| r.to_string()).collect::<String>(), "0-100");
        assert_eq!(header.endpoint.bus_port, header.endpoint.port + 10_000);
        assert!(!header.standfast);
        assert_eq!(heartbeat.gossip[0].endpoint.host.as_str(), "127.0.0.1");
        assert_eq!(heartbeat.hostname.as_deref(), Some("host-a"));
        assert_eq!(heartbeat.nodename.as_deref(), nodename);
        assert_eq!(heartbeat.shard.is_some(), nodename.is_some());
    }
}

#[test]
fn real_heartbeats_are_reproduced_byte_for_byte() {
    for frame in [REDIS_7, VALKEY_9] {
        assert_eq!(real(frame).0.encode(), frame);
    }
    // Redis 8 ends with an extension of its own, which is skipped.
    let ours = real(REDIS_8).0.encode();
    assert_eq!(ours[HEADER_LEN..], REDIS_8[HEADER_LEN..ours.len()]);
}

#[test]
fn every_type_of_message_survives_the_wire() {
    let (Message { header, .. }, heartbeat) = real(VALKEY_9);
    let id = Id::from_bits([7; 20]);
    let forgotten = vec![(id, Duration::from_secs(60))];
    for body in [
        Body::Heartbeat(Greeting::Meet, Heartbeat { forgotten, ..heartbeat }),
        Body::Fail(id),
        Body::Publish { scope: Scope::Shard, channel: "news".into(), payload: "".into() },
        Body::Publish { scope: Scope::Cluster, channel: "".into(), payload: "hello".into() },
        Body::VoteRequest { manual: true },
        Body::Vote,
        Body::Update { owner: id, config_epoch: Epoch(9), slots: header.slots.clone() },
        Body::StartHandover,
    ] {
        let message = Message { header: header.clone(), body };
        assert_eq!(decode(&message.encode()), Ok(Some(message)));
    }
}

#[test]
fn a_partial_frame_waits_for_the_rest() {
    for len in [0, 15, 16, REDIS_7.len() - 1] {
        assert_eq!(decode(&REDIS_7[..len]), Ok(None));
    }
}

#[test]
fn unknown_types_and_versions_are_skipped() {
    let stream = [&patched(12, &[0, 99]), &patched(8, &[0, 2]), REDIS_8].concat();
    assert_eq!(decode(&stream), decode(REDIS_8));
}

#[test]
fn an_oversized_frame_is_refused_from_its_first_bytes() {
    assert!(decode(&patched(4, &[0x10, 0, 0, 0])[..16]).is_err());
}

#[test]
fn malformed_frames_are_refused() {
    for (what, frame) in [
        ("signature", patched(0, b"GET ")),
        ("length", patched(4, &[0, 0, 0, 20])),
        ("gossip count", patched(14, &[0, 2])),
        ("sender", patched(40, b"\n")),
        ("address", patched(2168, b"a b")),
        ("extension count", patched(2214, &[0, 0])),
        ("extension length", patched(HEADER_LEN + 104, &[0, 0, 0, 0])),
    ] {
        assert!(decode(&frame).is_err(), "{what}");
    }
}

#[test]
fn a_hostname_that_would_break_a_line_is_dropped() {
    assert_eq!(real(&patched(HEADER_LEN + 112, b"a\nb")).1.hostname, None);
}

proptest! {
    #[test]
    fn a_damaged_frame_is_refused_or_read_consistently(
        damage in prop::collection::vec((prop_oneof![0..80usize, 2128..REDIS_8.len()], any::<u8>()), 1..4),
    ) {
        let mut frame = REDIS_8.to_vec();
        damage.into_iter().for_each(|(offset, byte)| frame[offset] = byte);
        if let Ok(Some(message)) = decode(&frame) {
            prop_assert_eq!(decode(&message.encode()), Ok(Some(message)));
        }
    }
}
