//! The append-only file and its manifest, as a start and `standfast check` read them.

use std::fs;

use standfast_node::check;
use standfast_store::rdb;
use tempfile::TempDir;

use super::{Parser, requests, texts};

/// What a repair would keep of a damaged file is sound.
pub const AOF: Parser = Parser {
    samples: || {
        let commands = requests("SELECT 0\nSET a *1\nMULTI\nINCR n\nDEL a \"\\r\\n\"\nEXEC");
        let snapshot = b"REDIS0010\xfa\x08aof-base\xc0\x01\x00\x01k\x01v\xff\0\0\0\0\0\0\0\0";
        [&b""[..], b"#TS:1700000000\r\n", snapshot].map(|head| [head, &commands].concat()).into()
    },
    check: |input| {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("appendonly.aof");
        fs::write(&path, input).unwrap();
        let Err(fault) = check(&path) else { return true };
        // Damage within a snapshot may hide earlier damage, which shows only at its end.
        if let Some(len) = fault.sound_bytes().filter(|_| !rdb::is_rdb(input)) {
            fs::write(&path, &input[..len as usize]).unwrap();
            check(&path).expect("what a repair keeps is sound");
        }
        false
    },
};

/// A manifest leads to no file outside its directory.
pub const MANIFEST: Parser = Parser {
    samples: || {
        texts(&[
            "file a seq 1 type b\nfile old seq 1 type h\nfile b seq 2 type i\n",
            "# comment\r\ntype i file \"\\x61\" seq 7 startoffset 0\nfile 'b' seq 8 type i",
        ])
    },
    check: |input| {
        let directory = TempDir::new().unwrap();
        let path = |name| directory.path().join(name);
        for (name, contents) in [("a", &b""[..]), ("b", b""), ("aof.manifest", input)] {
            fs::write(path(name), contents).unwrap();
        }
        let outcome = check(directory.path());
        let read = match &outcome {
            Ok(files) => files.iter().map(|file| &file.path).collect(),
            Err(fault) => vec![&fault.path],
        };
        for path in read {
            assert_eq!(path.parent(), Some(directory.path()));
            assert!(path.file_name().is_some(), "{path:?}");
        }
        outcome.is_ok()
    },
};
