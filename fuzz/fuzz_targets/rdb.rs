#![no_main]

standfast_fuzz::target!(RDB);
