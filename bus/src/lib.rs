//! Redis's cluster bus protocol as a state machine.
