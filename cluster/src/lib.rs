//! Standfast's cluster node and cluster administration.
