//! Replies exactly as they were sent. `Frame` would hide which null it was, and how a float was spelt.

use std::fmt;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use standfast_core::resp::encode_request;

use crate::harness::Server;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Reply {
    /// RESP's type byte.
    pub(super) kind: u8,
    /// A string's bytes, or else the rest of the first line unless that is a length.
    pub(super) text: Vec<u8>,
    pub(super) items: Vec<Reply>,
}

impl Reply {
    pub(super) fn list(items: Vec<Self>) -> Self {
        Self { kind: b'*', text: Vec::new(), items }
    }

    pub(super) fn is_error(&self) -> bool {
        self.kind == b'-'
    }

    pub(super) fn number(&self) -> Option<f64> {
        str::from_utf8(&self.text).ok()?.parse().ok()
    }

    /// The strings in it, however deeply nested.
    pub(super) fn strings(&self) -> Vec<Vec<u8>> {
        let own = (self.kind == b'$').then(|| self.text.clone());
        own.into_iter().chain(self.items.iter().flat_map(Self::strings)).collect()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.text[..self.text.len().min(200)];
        write!(f, "{}{}", char::from(self.kind), shown.escape_ascii())?;
        if b"*~%>".contains(&self.kind) { write!(f, "{:?}", self.items) } else { Ok(()) }
    }
}

pub(super) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub(super) fn to(server: &Server) -> Self {
        Self(BufReader::new(server.client().stream().try_clone().unwrap()))
    }

    pub(super) fn send<W: AsRef<[u8]>>(&mut self, requests: &[impl AsRef<[W]>]) {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| encode_request(&mut bytes, request.as_ref()));
        self.0.get_mut().write_all(&bytes).expect("the server takes the request");
    }

    pub(super) fn call(&mut self, request: &[impl AsRef<[u8]>]) -> Reply {
        self.send(&[request]);
        self.read()
    }

    pub(super) fn read(&mut self) -> Reply {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).expect("the server replies");
        let [kind, text @ .., b'\r', b'\n'] = &line[..] else { panic!("the server hung up") };
        let mut reply = Reply { kind: *kind, text: text.to_vec(), items: Vec::new() };
        let len = reply.number().unwrap_or_default() as usize;
        match (kind, text) {
            (b'$', b"-1") => (reply.kind, reply.text) = (b'_', b"string".into()),
            (b'*', b"-1") => (reply.kind, reply.text) = (b'_', b"array".into()),
            (b'$' | b'=', _) => {
                reply.text = vec![0; len + 2];
                self.0.read_exact(&mut reply.text).expect("the server replies");
                reply.text.truncate(len);
            }
            (b'*' | b'~' | b'>' | b'%', _) => {
                reply.text.clear();
                reply.items = (0..len << u8::from(*kind == b'%')).map(|_| self.read()).collect();
            }
            _ => {}
        }
        reply
    }
}
