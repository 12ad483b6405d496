//! Tables, JSON, HTML and metrics.
