//! Just enough HTTP to read the daemons' endpoints.

use std::io::{self, Read, Write};

use super::Client;

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    /// The status line and the headers.
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Response {
    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).expect("the body is JSON")
    }
}

/// A GET on a loopback port.
pub(crate) fn http_get(port: u16, path: &str) -> io::Result<Response> {
    let mut client = Client::connect(port)?;
    // Version 1.0, so that the body is not chunked and ends with the connection.
    let request = format!("GET {path} HTTP/1.0\r\nHost: 127.0.0.1:{port}\r\n\r\n");
    client.stream().write_all(request.as_bytes())?;
    let mut text = String::new();
    client.stream().read_to_string(&mut text)?;
    let parse = || {
        let (head, body) = text.split_once("\r\n\r\n")?;
        let status = head.split(' ').nth(1)?.parse().ok()?;
        Some(Response { status, head: head.into(), body: body.into() })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}
