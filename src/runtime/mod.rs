//! Joins the state machines and the adapters on tokio.

pub mod http;
pub mod transfer;
