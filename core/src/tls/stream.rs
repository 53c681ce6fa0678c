//! An encrypted stream that its users can treat as they treat a socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::rt::net::TcpStream;
use crate::stream::Stream;

/// A TLS connection that needs no flushing: bytes count as written only once the socket has them.
///
/// In return, a write that is pending must be repeated with the same bytes at its start, as every
/// queue of output does.
#[derive(Debug)]
pub struct TlsStream {
    inner: tokio_rustls::TlsStream<TcpStream>,
    /// How many bytes rustls has taken that have not been reported as written.
    unreported: usize,
}

impl TlsStream {
    pub(super) fn wrap(inner: impl Into<tokio_rustls::TlsStream<TcpStream>>) -> Stream {
        Stream::Tls(Box::new(Self { inner: inner.into(), unreported: 0 }))
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.inner.get_ref().0
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(Pin::new(&mut self.inner).poll_read(cx, buffer)) {
            // Many peers close without notice. Our protocols show if a message is cut short.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            outcome => outcome,
        })
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.unreported == 0 {
            self.unreported = ready!(Pin::new(&mut self.inner).poll_write(cx, bytes))?;
        }
        ready!(Pin::new(&mut self.inner).poll_flush(cx))?;
        let written = self.unreported.min(bytes.len());
        self.unreported -= written;
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl Drop for TlsStream {
    /// Gives notice if the socket takes it at once. OpenSSL reports an error without it.
    fn drop(&mut self) {
        _ = Pin::new(self).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}
