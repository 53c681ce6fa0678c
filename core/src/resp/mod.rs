//! RESP, Redis's wire protocol, in versions 2 and 3.
//!
//! A server reads with [`RequestParser`] and answers with [`Reply`]. A client writes with
//! [`encode_request`] and reads [`Frame`]s.

mod frame;
mod reply;
mod request;

pub use frame::{Frame, FrameError};
pub use reply::{Protocol, Reply};
pub use request::{Pipeline, ProtocolError, RequestLimits, RequestParser};

/// Appends a request, as an array of bulk strings.
pub fn encode_request(out: &mut Vec<u8>, words: &[impl AsRef<[u8]>]) {
    put_header(out, b'*', words.len());
    for word in words {
        put_bulk(out, word.as_ref());
    }
}

#[inline(always)]
fn put_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |n: usize| b'0' + n as u8;
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => put_long_header(out, kind, len),
    }
}

#[inline(never)]
fn put_long_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    put_line(out, kind, itoa::Buffer::new().format(len).as_bytes());
}

#[inline]
fn put_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // One reservation for all three parts, or the terminator would double a large buffer.
    out.reserve(bytes.len() + 16);
    put_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
