//! The coordinator's read-only web pages, metrics and health check.
//!
//! The server is a client of the administrator's socket, so it can show nothing that `fdist` could
//! not, and a slow page never holds up a job. It has no login.

mod latest_night;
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
    extract::{Path as UrlPath, Query, State},
    http::{HeaderName, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use fdist_proto::{JobId, ReleaseName};
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    report::{html, machines::Filter, metrics},
    runtime::{reports::Reader, task::blocking},
};
use latest_night::LatestNight;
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
         img-src data:; base-uri 'none'; form-action 'self'",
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
    let site = Site {
        state_dir: state_dir.to_owned(),
        permits: Semaphore::new(PAGES_AT_ONCE).into(),
        latest_night: Arc::default(),
    };
    // A health check must not wait behind slow pages.
    let health = Site { permits: Semaphore::new(1).into(), ..site.clone() };
    let routes = Router::new()
        .route("/", get(overview))
        .route("/machines", get(machines))
        .route("/machines/{name}", get(machine))
        .route("/nights/{date}", get(night))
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
        .route("/healthz", get(move || health.answer(TEXT, pages::health)))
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
    latest_night: Arc<LatestNight>,
}

impl Site {
    async fn answer(
        self,
        content_type: &'static str,
        make: impl FnOnce(&mut Reader) -> Page + Send + 'static,
    ) -> Response {
        let permit = self.permits.acquire_owned().await;
        let page = blocking(move || {
            let _permit = permit;
            make(&mut Reader::connect(&self.state_dir)?)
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

async fn overview(State(site): State<Site>) -> Response {
    let latest_night = site.latest_night.clone();
    site.answer(HTML, move |reader| pages::overview(reader, &latest_night)).await
}

async fn machines(State(site): State<Site>, Query(filter): Query<Filter>) -> Response {
    site.answer(HTML, move |reader| pages::machines(reader, &filter)).await
}

async fn machine(State(site): State<Site>, UrlPath(name): UrlPath<String>) -> Response {
    site.answer(HTML, move |reader| pages::machine(reader, &name)).await
}

async fn night(State(site): State<Site>, UrlPath(date): UrlPath<String>) -> Response {
    site.answer(HTML, move |reader| pages::night(reader, &date)).await
}

async fn job(State(site): State<Site>, UrlPath(job): UrlPath<u64>) -> Response {
    site.answer(HTML, move |reader| pages::job(reader, JobId(job))).await
}

async fn release(State(site): State<Site>, UrlPath(name): UrlPath<ReleaseName>) -> Response {
    site.answer(HTML, move |reader| pages::release(reader, name)).await
}

fn respond(status: StatusCode, content_type: &'static str, body: impl IntoResponse) -> Response {
    (status, HEADERS, [(header::CONTENT_TYPE, content_type)], body).into_response()
}
