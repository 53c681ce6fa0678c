//! Makes requests faster than a server can answer them.

use std::net::SocketAddr;

use anyhow::Result;
use standfast_core::resp::encode_request;

use super::connection::Connection;

/// In a request, this stands for a number of as many digits.
pub(super) const NUMBER: &str = "############";

/// A key of 16 bytes.
pub(super) const KEY: &str = "key:############";

/// A value of 32 bytes.
pub(super) const VALUE: &str = "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx";

/// The digits of each number below a thousand.
static TRIPLES: [[u8; 3]; 1000] = {
    let (mut triples, mut n) = ([[0; 3]; 1000], 0);
    while n < 1000 {
        triples[n] = [b'0' + (n / 100) as u8, b'0' + (n / 10 % 10) as u8, b'0' + (n % 10) as u8];
        n += 1;
    }
    triples
};

/// A pipeline of like requests, whose numbers are filled in anew each time it is sent.
pub(super) struct Batch {
    bytes: Vec<u8>,
    /// Where each number starts.
    numbers: Vec<usize>,
    requests: usize,
}

impl Batch {
    pub(super) fn new(words: &[&str], requests: usize) -> Self {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        let text = String::from_utf8(request.repeat(requests)).expect("it is made of text");
        let numbers = text.match_indices(NUMBER).map(|(start, _)| start).collect();
        Self { bytes: text.into_bytes(), numbers, requests }
    }

    /// The requests, with new numbers.
    pub(super) fn refill(&mut self, mut next: impl FnMut() -> u64) -> &[u8] {
        for &start in &self.numbers {
            let mut number = next();
            for digits in self.bytes[start..start + NUMBER.len()].as_chunks_mut().0.iter_mut().rev()
            {
                (*digits, number) = (TRIPLES[(number % 1000) as usize], number / 1000);
            }
        }
        &self.bytes
    }

    /// Sends it, and waits for the replies.
    pub(super) fn run(&mut self, on: &mut Connection, next: impl FnMut() -> u64) -> Result<()> {
        on.send(self.refill(next))?;
        on.skip(self.requests)
    }
}

/// The numbers from 0 upwards.
pub(super) fn counting() -> impl FnMut() -> u64 {
    let mut numbers = 0..;
    move || numbers.next().unwrap_or_default()
}

/// Random numbers below `limit`: the same ones for every contender.
pub(super) fn random(limit: u64) -> impl FnMut() -> u64 {
    let mut random = fastrand::Rng::with_seed(1);
    move || random.u64(..limit)
}

/// Sends a request with each number below `count`, rounded up to hundreds.
pub(super) fn fill(connection: &mut Connection, words: &[&str], count: u64) -> Result<()> {
    let (mut batch, mut numbers) = (Batch::new(words, 100), counting());
    (0..count.div_ceil(100)).try_for_each(|_| batch.run(connection, &mut numbers))
}

/// Fifty clients, each of which sends a batch whenever its last one has been answered.
pub(super) struct Crowd(Vec<Connection>);

impl Crowd {
    pub(super) fn connect(address: SocketAddr) -> Result<Self> {
        (0..50).map(|_| Connection::open(address)).collect::<Result<_>>().map(Self)
    }

    /// Sends at least `requests` requests, and returns how many. `between` runs after each round.
    pub(super) fn run(
        &mut self,
        mut batch: Batch,
        requests: u64,
        mut numbers: impl FnMut() -> u64,
        mut between: impl FnMut(usize) -> Result<()>,
    ) -> Result<u64> {
        let each_round = self.0.len() * batch.requests;
        let rounds = requests.div_ceil(each_round as u64);
        for round in 0..=rounds {
            for client in &mut self.0 {
                if round > 0 {
                    client.skip(batch.requests)?;
                }
                if round < rounds {
                    client.send(batch.refill(&mut numbers))?;
                }
            }
            if round > 0 {
                between(each_round)?;
            }
        }
        Ok(rounds * each_round as u64)
    }
}
