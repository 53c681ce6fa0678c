//! RESP, in both directions.

use standfast_core::resp::{Frame, ProtocolError, RequestLimits, RequestParser, encode_request};

use super::{Parser, requests, texts};

/// Requests are the same however they arrive, and when they are encoded again.
pub const REQUEST: Parser = Parser {
    samples: || {
        let long = format!("SET key {}\nMGET a b c d e f g h i j k l", "v".repeat(120));
        let inline = b"ping\r\nset \"a\\x41\\n\" 'it\\'s'\n\r\n*-1\r\n*0\r\n".to_vec();
        vec![requests("AUTH user password\nGET \"\""), requests(&long), inline]
    },
    check: |input| {
        let [_, (found, error)] = [false, true].map(|authenticated| {
            let whole = read(input, usize::MAX, authenticated);
            assert_eq!(read(input, 1 + input.len() % 13, authenticated), whole);
            whole
        });
        let mut encoded = Vec::new();
        found.iter().for_each(|request| encode_request(&mut encoded, request));
        assert_eq!(read(&encoded, usize::MAX, true), (found, None));
        error.is_none()
    },
};

type Request = Vec<Vec<u8>>;

/// Feeds `stream` to a parser in pieces, as a connection would.
fn read(stream: &[u8], piece: usize, authenticated: bool) -> (Vec<Request>, Option<ProtocolError>) {
    let limits = RequestLimits { bulk_len: 512 << 20, authenticated };
    let (mut parser, mut input, mut found) = (RequestParser::default(), Vec::new(), Vec::new());
    for piece in stream.chunks(piece) {
        input.extend_from_slice(piece);
        loop {
            let used = parser.parse(&input, limits, |pipeline| {
                found.extend(pipeline.iter().map(|args| args.iter().map(|w| w.to_vec()).collect()));
                pipeline.bytes_of(pipeline.len())
            });
            match used {
                Ok(0) => break,
                Ok(used) => _ = input.drain(..used),
                Err(error) => return (found, Some(error)),
            }
        }
    }
    (found, None)
}

/// A reply depends on exactly the bytes that it is said to take.
pub const REPLY: Parser = Parser {
    samples: || {
        texts(&[
            "*5\r\n+OK\r\n-ERR why\r\n:-12\r\n$5\r\nhello\r\n*2\r\n$-1\r\n*-1\r\n",
            "%2\r\n#t\r\n,1.5e3\r\n(123\r\n~2\r\n_\r\n=7\r\ntxt:abc\r\n",
            ">3\r\n$7\r\nmessage\r\n$1\r\nc\r\n*0\r\n",
        ])
    },
    check: |input| {
        let Ok(Some((frame, len))) = Frame::parse(input) else { return false };
        // As text, because NaN is not equal to itself.
        let alone = Frame::parse(&input[..len]).unwrap();
        assert_eq!(format!("{alone:?}"), format!("{:?}", Some((frame, len))));
        for cut in [len / 2, len - 2, len - 1] {
            assert_eq!(Frame::parse(&input[..cut]), Ok(None));
        }
        true
    },
};
