#![no_main]

standfast_fuzz::target!(HELLO);
