//! The coordinator's read-only web pages, metrics and health check.
//!
//! The server is a client of the administrator's socket, so it can show nothing that `fdist` could
//! not, and a slow page never holds up a job. It has no login.

mod limited_listener;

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
use fdist_proto::JobId;
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    model::admin::{AdminReply, AdminRequest},
    net::admin::{self, Client},
    report::{Report, fleet::PeerList, html, jobs::JobLine, metrics},
    runtime::task::blocking,
};
use limited_listener::LimitedListener;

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
    let pages =
        Pages { state_dir: state_dir.to_owned(), permits: Semaphore::new(PAGES_AT_ONCE).into() };
    let routes = Router::new()
        .route("/", get(|State(pages): State<Pages>| pages.answer(HTML, overview)))
        .route("/jobs/{job}", get(job))
        .route(
            "/metrics",
            get(|State(pages): State<Pages>| pages.answer(metrics::CONTENT_TYPE, gauges)),
        )
        .route("/healthz", get(|State(pages): State<Pages>| pages.answer(TEXT, health)))
        .route(
            "/live.js",
            get(async || respond(StatusCode::OK, "text/javascript", html::LIVE_SCRIPT)),
        )
        .fallback(async || respond(StatusCode::NOT_FOUND, TEXT, "no such page; start at /\n"))
        .with_state(pages);
    tokio::spawn(axum::serve(LimitedListener::new(listener), routes).into_future());
    Ok(())
}

#[derive(Clone)]
struct Pages {
    state_dir: PathBuf,
    permits: Arc<Semaphore>,
}

#[derive(Debug, thiserror::Error)]
enum PageError {
    #[error(transparent)]
    Admin(#[from] admin::Error),
    #[error("the coordinator gave an answer of the wrong kind")]
    Unexpected,
    #[error(transparent)]
    Template(#[from] askama::Error),
    #[error(transparent)]
    Metrics(#[from] std::fmt::Error),
}

type Page = Result<String, PageError>;

impl Pages {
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
            Err(error @ PageError::Admin(admin::Error::Refused { .. })) => {
                respond(StatusCode::NOT_FOUND, TEXT, format!("{error}\n"))
            }
            Err(error) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{error}\n")),
        }
    }
}

async fn job(State(pages): State<Pages>, UrlPath(job): UrlPath<u64>) -> Response {
    pages.answer(HTML, move |client| Ok(html::report(&report(client, JobId(job))?)?)).await
}

fn overview(client: &mut Client) -> Page {
    Ok(html::overview(&roll(client)?, &jobs(client)?)?)
}

fn gauges(client: &mut Client) -> Page {
    let jobs = jobs(client)?;
    let last = JobLine::last_ended(&jobs).map(|last| report(client, last.job)).transpose()?;
    Ok(metrics::encode(&roll(client)?, &jobs, last.as_ref())?)
}

/// Healthy means that the coordinator's own loop answers.
fn health(client: &mut Client) -> Page {
    jobs(client).map(|_| "ok\n".to_owned())
}

fn roll(client: &mut Client) -> Result<PeerList, PageError> {
    match client.ask(&AdminRequest::Peers)? {
        AdminReply::Peers(peers) => {
            Ok(PeerList::new(peers.into_iter().filter(|it| !it.record.revoked)))
        }
        _ => Err(PageError::Unexpected),
    }
}

fn jobs(client: &mut Client) -> Result<Vec<JobLine>, PageError> {
    match client.ask(&AdminRequest::Jobs)? {
        AdminReply::Jobs(jobs) => Ok(jobs.into_iter().map(JobLine::from).collect()),
        _ => Err(PageError::Unexpected),
    }
}

fn report(client: &mut Client, job: JobId) -> Result<Report, PageError> {
    match (
        client.ask(&AdminRequest::Ledger { job: Some(job) })?,
        client.ask(&AdminRequest::Tariff)?,
    ) {
        (AdminReply::Ledger(ledger), AdminReply::Tariff(tariff)) => {
            Ok(Report::new(&ledger, &tariff))
        }
        _ => Err(PageError::Unexpected),
    }
}

fn respond(status: StatusCode, content_type: &'static str, body: impl IntoResponse) -> Response {
    (status, HEADERS, [(header::CONTENT_TYPE, content_type)], body).into_response()
}
