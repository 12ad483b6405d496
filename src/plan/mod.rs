//! Schemes and bounds.
