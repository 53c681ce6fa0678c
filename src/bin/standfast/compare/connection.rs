//! A blocking client.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use socket2::{Domain, Socket, Type};
use standfast_core::info::Info;
use standfast_core::number::parse_integer;
use standfast_core::resp::{Frame, encode_request};

use super::PATIENCE;

const READ_SIZE: usize = 64 * 1024;

pub(super) struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
    /// The part of `buffer` that has arrived and has not been taken.
    start: usize,
    end: usize,
}

impl Connection {
    pub(super) fn open(address: SocketAddr) -> Result<Self> {
        Self::open_from(Ipv4Addr::LOCALHOST.into(), address, PATIENCE)
    }

    pub(super) fn open_from(
        source: IpAddr,
        address: SocketAddr,
        timeout: Duration,
    ) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
        socket.connect_timeout(&address.into(), timeout)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        Ok(Self { stream: socket.into(), buffer: Vec::new(), start: 0, end: 0 })
    }

    pub(super) fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.stream.write_all(requests)?)
    }

    /// Runs a command whose words are separated by spaces. An error reply is an error.
    pub(super) fn call(&mut self, line: &str) -> Result<Frame> {
        self.call_words(&line.split(' ').collect::<Vec<_>>())
    }

    pub(super) fn call_words(&mut self, words: &[&str]) -> Result<Frame> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send(&request)?;
        loop {
            match Frame::parse(&self.buffer[self.start..self.end])? {
                Some((frame, len)) => {
                    self.start += len;
                    let Frame::Error(error) = frame else { return Ok(frame) };
                    bail!("{} was refused: {error}", words[0]);
                }
                None => self.read()?,
            }
        }
    }

    pub(super) fn text(&mut self, line: &str) -> Result<String> {
        Ok(self.call(line)?.as_str().with_context(|| format!("{line} gave no text"))?.to_owned())
    }

    pub(super) fn count(&mut self, line: &str) -> Result<u64> {
        Ok(self.call(line)?.as_integer().with_context(|| format!("{line} gave no number"))? as u64)
    }

    /// One field of a reply such as that of `INFO`; empty if there is none.
    pub(super) fn field(&mut self, line: &str, name: &str) -> Result<String> {
        Ok(Info::parse(&self.text(line)?).get(name).unwrap_or_default().to_owned())
    }

    /// Passes over replies as cheaply as can be. An error among them is an error.
    pub(super) fn skip(&mut self, mut replies: usize) -> Result<()> {
        while replies > 0 {
            let input = &self.buffer[self.start..self.end];
            let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
                self.read()?;
                continue;
            };
            let line = input[..end].trim_ascii_end();
            let length = |digits| parse_integer(digits).and_then(|n| usize::try_from(n).ok());
            let (payload, elements) = match line {
                [b'$', digits @ ..] => (length(digits).map_or(0, |len| len + 2), 0),
                [b'*', digits @ ..] => (0, length(digits).unwrap_or(0)),
                [b'+' | b':', ..] => (0, 0),
                _ => bail!("the server answered {}", line.escape_ascii()),
            };
            if input.len() <= end + payload {
                self.read()?;
                continue;
            }
            self.start += end + 1 + payload;
            replies = replies - 1 + elements;
        }
        Ok(())
    }

    fn read(&mut self) -> Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= std::mem::take(&mut self.start);
        self.buffer.resize(self.buffer.len().max(self.end + READ_SIZE), 0);
        match self.stream.read(&mut self.buffer[self.end..])? {
            0 => bail!("the server closed the connection"),
            len => self.end += len,
        }
        Ok(())
    }
}
