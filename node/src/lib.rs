//! Standfast's data server.
