//! Standfast's Prometheus metrics and HTTP status API.
