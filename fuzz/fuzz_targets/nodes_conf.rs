#![no_main]

standfast_fuzz::target!(NODES_CONF);
