//! Standfast's watcher: failure detection, election and failover.
