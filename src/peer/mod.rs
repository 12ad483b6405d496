//! The peer's state machine.
