//! Standfast's keyspace, value types, data commands and RDB format.
