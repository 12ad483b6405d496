//! What users write: configuration and fleet files.
