#![no_main]

standfast_fuzz::target!(REQUEST);
