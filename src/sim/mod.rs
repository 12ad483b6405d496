//! Both state machines on virtual time.
