//! `cluster-secret`: the two ends of a bus link prove that they know it, and then sign all they say.
//!
//! Each end sends `SFbs`, the version and a random nonce, the dialling end first. Each direction's
//! key is an HMAC of both greetings under the secret, so nothing can be replayed on another link or
//! reflected. All else travels in records: a length, that many bytes, and an HMAC of the record's
//! number and bytes. The first record is empty, and is the proof. The listening end gives its own
//! only when it has checked the other, so a stranger gets nothing to test guesses against.

use std::io;

use bytes::{Buf, BufMut, BytesMut};
use ring::hmac::{self, HMAC_SHA256, Key, Tag};
use standfast_core::id::Id;
use standfast_core::settings::Secret;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// How a greeting starts.
pub(super) const SIGNATURE: &[u8; 4] = b"SFbs";
const VERSION: u8 = 1;
const GREETING_LEN: usize = SIGNATURE.len() + 1 + 40;

/// The most bytes in a record, and so the most that are held without having been checked.
pub(super) const MAX_RECORD: usize = u16::MAX as usize;
const LENGTH_LEN: usize = 2;
const TAG_LEN: usize = 32;

/// Which end of a link this is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Dialler,
    Listener,
}

/// Both directions of a link whose other end has proved that it knows the secret.
pub(super) struct Signers {
    pub(super) incoming: Signer,
    pub(super) outgoing: Signer,
}

/// Signs or verifies the records of one direction of a link.
pub(super) struct Signer {
    key: Key,
    records: u64,
}

/// Exchanges proofs. A peer without the secret gives `InvalidData`.
pub(super) async fn handshake(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    secret: &Secret,
    end: End,
) -> io::Result<Signers> {
    let mine = [SIGNATURE, &[VERSION][..], Id::random().as_bytes()].concat();
    let theirs = async |stream: &mut _| {
        let greeting = receive::<GREETING_LEN>(stream).await?;
        match greeting.strip_prefix(SIGNATURE) {
            Some([VERSION, ..]) => Ok(greeting),
            Some(_) => Err(refusal("it proves cluster-secret in a way that this version cannot")),
            None => Err(refusal("it has no cluster-secret")),
        }
    };
    if end == End::Dialler {
        send(stream, &mine).await?;
        let (outgoing, incoming) = Signer::pair(secret, &mine, &theirs(stream).await?);
        let mut signers = Signers { incoming, outgoing };
        signers.outgoing.prove(stream).await?;
        signers.incoming.check(stream).await?;
        Ok(signers)
    } else {
        let (incoming, outgoing) = Signer::pair(secret, &theirs(stream).await?, &mine);
        let mut signers = Signers { incoming, outgoing };
        send(stream, &mine).await?;
        signers.incoming.check(stream).await?;
        signers.outgoing.prove(stream).await?;
        Ok(signers)
    }
}

impl Signer {
    /// For what the dialler sends, and for what the listener sends.
    fn pair(secret: &Secret, dialler: &[u8], listener: &[u8]) -> (Self, Self) {
        let secret = Key::new(HMAC_SHA256, secret.expose());
        let derive = |sender: &[u8]| {
            let key = hmac::sign(&secret, &[dialler, listener, sender].concat());
            Self { key: Key::new(HMAC_SHA256, key.as_ref()), records: 0 }
        };
        (derive(b"dialler"), derive(b"listener"))
    }

    /// Makes a record of at most [`MAX_RECORD`] bytes.
    pub(super) fn sign(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut record = Vec::with_capacity(LENGTH_LEN + bytes.len() + TAG_LEN);
        record.put_u16(bytes.len().try_into().expect("the caller cuts what is longer"));
        record.put_slice(bytes);
        record.put_slice(self.sign_next(bytes).as_ref());
        record
    }

    /// Moves the content of every whole record in `records` to `content`.
    pub(super) fn verify(
        &mut self,
        records: &mut BytesMut,
        content: &mut BytesMut,
    ) -> io::Result<()> {
        while let Some((&len, rest)) = records.split_first_chunk()
            && let Some((bytes, rest)) = rest.split_at_checked(u16::from_be_bytes(len).into())
            && let Some(tag) = rest.get(..TAG_LEN)
        {
            if !self.verify_next(bytes, tag) {
                return Err(refusal("what it sent was not signed with the cluster-secret"));
            }
            content.extend_from_slice(bytes);
            records.advance(LENGTH_LEN + bytes.len() + TAG_LEN);
        }
        Ok(())
    }

    async fn prove(&mut self, stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        send(stream, &self.sign(&[])).await
    }

    async fn check(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        let proof = receive::<{ LENGTH_LEN + TAG_LEN }>(stream).await?;
        match proof.split_at(LENGTH_LEN) {
            ([0, 0], tag) if self.verify_next(&[], tag) => Ok(()),
            _ => Err(refusal("it has another cluster-secret")),
        }
    }

    fn sign_next(&mut self, bytes: &[u8]) -> Tag {
        let mut context = hmac::Context::with_key(&self.key);
        context.update(&self.records.to_be_bytes());
        context.update(bytes);
        self.records += 1;
        context.sign()
    }

    fn verify_next(&mut self, bytes: &[u8], tag: &[u8]) -> bool {
        subtle::ConstantTimeEq::ct_eq(self.sign_next(bytes).as_ref(), tag).into()
    }
}

async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn receive<const LEN: usize>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<[u8; LEN]> {
    let mut bytes = [0; LEN];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

fn refusal(reason: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn connect(dialler: &str, listener: &str) -> (io::Result<Signers>, io::Result<Signers>) {
        let shake = async |mut stream, secret: &str, end| {
            handshake(&mut stream, &Secret::new(secret), end).await
        };
        let (near, far) = tokio::io::duplex(1024);
        tokio::join!(shake(near, dialler, End::Dialler), shake(far, listener, End::Listener))
    }

    async fn link() -> (Signers, Signers) {
        let (dialler, listener) = connect("same", "same").await;
        (dialler.unwrap(), listener.unwrap())
    }

    fn read(signer: &mut Signer, records: &[u8]) -> io::Result<BytesMut> {
        let (mut pending, mut content) = Default::default();
        for piece in records.chunks(7) {
            BytesMut::extend_from_slice(&mut pending, piece);
            signer.verify(&mut pending, &mut content)?;
        }
        Ok(content)
    }

    #[tokio::test]
    async fn records_arrive_whole_in_both_directions() {
        let (mut near, mut far) = link().await;
        let records = [near.outgoing.sign(b"one"), near.outgoing.sign(&[7; MAX_RECORD])].concat();
        assert_eq!(read(&mut far.incoming, &records).unwrap().len(), 3 + MAX_RECORD);
        assert_eq!(read(&mut near.incoming, &far.outgoing.sign(b"two")).unwrap(), "two");
    }

    #[tokio::test]
    async fn a_dialler_with_another_secret_is_refused_and_gets_no_proof() {
        let (dialler, listener) = connect("one", "other").await;
        assert_eq!(listener.err().unwrap().to_string(), "it has another cluster-secret");
        assert_eq!(dialler.err().unwrap().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[tokio::test]
    async fn a_record_cannot_be_altered_repeated_reflected_or_moved_to_another_link() {
        let (mut near, mut far) = link().await;
        let record = near.outgoing.sign(b"vote");
        assert!(read(&mut near.incoming, &record).is_err());
        assert!(read(&mut link().await.1.incoming, &record).is_err());
        assert_eq!(read(&mut far.incoming, &record).unwrap(), "vote");
        assert!(read(&mut far.incoming, &record).is_err());

        let (mut near, mut far) = link().await;
        let mut record = near.outgoing.sign(b"vote");
        record[LENGTH_LEN] ^= 1;
        assert!(read(&mut far.incoming, &record).is_err());
    }
}
