use std::io::BufReader;

use super::*;
use crate::Expired;
use crate::commands::testing::Store;

#[test]
fn a_file_loads_back() {
    let mut store = Store::default();
    store.run("set a b");
    let file: Vec<u8> =
        Dump::new(store.keyspace.snapshot().unwrap(), Metadata::default(), &store.settings)
            .flatten()
            .collect();
    let mut other = Store::default();
    load(
        &mut BufReader::with_capacity(3, &file[..]),
        &other.keyspace,
        &other.settings,
        Expired::Keep,
    )
    .unwrap();
    other.check("get a => b");
}
