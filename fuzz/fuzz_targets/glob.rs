#![no_main]

standfast_fuzz::target!(GLOB);
