//! The endpoints. They only read.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use standfast_core::VERSION;
use standfast_core::settings::Daemon;
use tokio::sync::Semaphore;

use crate::{Samples, StatusSource};

/// How many requests may be inside a daemon at once. The others wait their turn.
const READERS: usize = 2;

#[derive(Clone)]
struct Api {
    daemon: Daemon,
    source: Arc<dyn StatusSource>,
    readers: Arc<Semaphore>,
}

pub(crate) fn routes(daemon: Daemon, source: Arc<dyn StatusSource>) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .route("/v1/status", get(status))
        .fallback((StatusCode::NOT_FOUND, "try /metrics, /healthz, /readyz or /v1/status\n"))
        .with_state(Api { daemon, source, readers: Arc::new(Semaphore::new(READERS)) })
}

/// Every answer but the probes' goes through here, on another thread, so that a daemon that is
/// slow to give its figures is still seen to be alive.
async fn read<R: IntoResponse>(
    api: Api,
    answer: impl FnOnce(&Api) -> R + Send + 'static,
) -> Response {
    let turn = Arc::clone(&api.readers).acquire_owned().await;
    let answer = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        answer(&api).into_response()
    });
    answer.await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

async fn readiness(State(api): State<Api>) -> (StatusCode, String) {
    match api.source.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
    }
}

async fn metrics(State(api): State<Api>) -> Response {
    read(api, |api| {
        let mut samples = Samples::default();
        samples
            .gauge("standfast_build_info", "Always 1; the labels say what is running.")
            .with(&[("daemon", api.daemon.name()), ("version", VERSION)], 1);
        samples
            .gauge("standfast_ready", "Whether /readyz says that the daemon is ready.")
            .set(api.source.readiness().is_ok());
        api.source.metrics(&mut samples);
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], samples.into_text())
    })
    .await
}

async fn status(State(api): State<Api>) -> Response {
    read(api, |api| {
        let mut status = api.source.status();
        if let Some(fields) = status.as_object_mut() {
            fields.entry("daemon").or_insert(api.daemon.name().into());
            fields.entry("version").or_insert(VERSION.into());
            fields.entry("ready").or_insert(api.source.readiness().is_ok().into());
        }
        Json(status)
    })
    .await
}
