//! Standfast's cluster node and cluster administration.

pub mod admin;
