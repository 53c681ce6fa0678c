#![no_main]

standfast_fuzz::target!(AOF);
