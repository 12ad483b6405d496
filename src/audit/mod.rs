//! Whether a schedule is legal, and what it costs.
