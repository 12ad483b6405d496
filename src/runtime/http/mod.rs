//! The coordinator's read-only web pages, metrics and health check.
//!
//! The server is a client of the administrator's socket, so it can show nothing that `fdist` could
//! not, and a slow page never holds up a job. It has no login.

mod limited_listener;
mod pages;

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{
    Router,
    extract::{Path as UrlPath, State},
    http::{HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use fdist_proto::{JobId, ReleaseName};
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    net::admin::Client,
    report::{html, metrics},
    runtime::task::blocking,
};
use limited_listener::LimitedListener;
use pages::Page;

/// This bounds memory, since rendering a page takes a copy of the roster or of a ledger.
const PAGES_AT_ONCE: usize = 2;
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    // The listener limits a connection's lifetime, so each serves only one request.
    (header::CONNECTION, "close"),
];

#[derive(Debug, thiserror::Error)]
#[error("cannot serve HTTP on {0}: {1}; choose another address with --http")]
pub struct BindError(SocketAddr, io::Error);

/// Serves in the background for as long as the runtime runs.
pub async fn start(address: SocketAddr, state_dir: &Path) -> Result<(), BindError> {
    let listener = TcpListener::bind(address).await.map_err(|error| BindError(address, error))?;
    tracing::info!("serving http://{}/", listener.local_addr().unwrap_or(address));
    let site =
        Site { state_dir: state_dir.to_owned(), permits: Semaphore::new(PAGES_AT_ONCE).into() };
    let routes = Router::new()
        .route("/", get(|State(site): State<Site>| site.answer(HTML, pages::overview)))
        .route("/jobs/{job}", get(job))
        .route("/releases/{name}", get(release))
        .route(
            "/metrics",
            get(|State(site): State<Site>| site.answer(metrics::CONTENT_TYPE, pages::metrics)),
        )
        .route(
            "/metrics/machines",
            get(|State(site): State<Site>| {
                site.answer(metrics::CONTENT_TYPE, pages::machine_metrics)
            }),
        )
        .route("/healthz", get(|State(site): State<Site>| site.answer(TEXT, pages::health)))
        .route(
            "/live.js",
            get(async || respond(StatusCode::OK, "text/javascript", html::LIVE_SCRIPT)),
        )
        .fallback(async || respond(StatusCode::NOT_FOUND, TEXT, "no such page; start at /\n"))
        .with_state(site);
    tokio::spawn(axum::serve(LimitedListener::new(listener), routes).into_future());
    Ok(())
}

#[derive(Clone)]
struct Site {
    state_dir: PathBuf,
    permits: Arc<Semaphore>,
}

impl Site {
    async fn answer(
        self,
        content_type: &'static str,
        make: impl FnOnce(&mut Client) -> Page + Send + 'static,
    ) -> Response {
        let permit = self.permits.acquire_owned().await;
        let page = blocking(move || {
            let _permit = permit;
            make(&mut Client::connect(&self.state_dir)?)
        });
        match page.await {
            Ok(page) => respond(StatusCode::OK, content_type, page),
            Err(error) if error.is_not_found() => {
                respond(StatusCode::NOT_FOUND, TEXT, format!("{error}\n"))
            }
            Err(error) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{error}\n")),
        }
    }
}

async fn job(State(site): State<Site>, UrlPath(job): UrlPath<u64>) -> Response {
    site.answer(HTML, move |client| pages::job(client, JobId(job))).await
}

async fn release(State(site): State<Site>, UrlPath(name): UrlPath<ReleaseName>) -> Response {
    site.answer(HTML, move |client| pages::release(client, name)).await
}

fn respond(status: StatusCode, content_type: &'static str, body: impl IntoResponse) -> Response {
    (status, HEADERS, [(header::CONTENT_TYPE, content_type)], body).into_response()
}
