//! The endpoints. They only read.

use std::sync::{Arc, LazyLock};

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use standfast_core::VERSION;
use standfast_core::rt;
use standfast_core::settings::{Config, Daemon};
use tokio::sync::Semaphore;

use crate::topology::Role;
use crate::{Samples, StatusSource, Value, page};

/// How many requests may be inside a daemon at once. The others wait their turn.
const READERS: usize = 2;

const NOT_FOUND: &str = "try /, /metrics, or the routes that /v1/openapi.json describes\n";

#[derive(Clone)]
struct Api {
    daemon: Daemon,
    source: Arc<dyn StatusSource>,
    readers: Arc<Semaphore>,
}

pub(crate) fn routes(config: Arc<Config>, source: Arc<dyn StatusSource>) -> Router {
    let daemon = config.daemon();
    Router::new()
        .route("/metrics", get(metrics))
        .route("/v1/status", get(status))
        .route("/v1/topology", get(topology))
        .route("/v1/events", get(events))
        .route_layer(middleware::from_fn_with_state(config, require_token))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/v1/role/master", get(|State(api)| has_role(api, Role::Master)))
        .route("/v1/role/replica", get(|State(api)| has_role(api, Role::Replica)))
        .route("/v1/openapi.json", get(description))
        .merge(page::routes())
        .fallback((StatusCode::NOT_FOUND, NOT_FOUND))
        .layer(middleware::map_response(forbid_caching_and_sniffing))
        .with_state(Api { daemon, source, readers: Arc::new(Semaphore::new(READERS)) })
}

/// No cache may answer for a daemon, and no browser may take a reply for markup.
async fn forbid_caching_and_sniffing(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

async fn require_token(
    State(config): State<Arc<Config>>,
    request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(header::AUTHORIZATION).map(|value| value.as_bytes());
    let bearer = header.and_then(|value| value.split_at_checked("Bearer ".len()));
    let given = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let given = given.map_or(&[][..], |(_, token)| token.trim_ascii());
    if config.load().http_token.as_ref().is_some_and(|token| !token.matches(given)) {
        let advice = "send the header `Authorization: Bearer` with the http-token\n";
        return (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], advice)
            .into_response();
    }
    next.run(request).await
}

/// Every answer but the probes' goes through here, on another thread, so that a daemon that is
/// slow to give its figures is still seen to be alive.
async fn read<R: IntoResponse>(
    api: Api,
    answer: impl FnOnce(&Api) -> R + Send + 'static,
) -> Response {
    let turn = Arc::clone(&api.readers).acquire_owned().await;
    let answer = rt::spawn_blocking(move || {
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

async fn has_role(api: Api, wanted: Role) -> (StatusCode, String) {
    let refusal = match (api.source.role(), api.source.readiness()) {
        (role, _) if role != wanted => {
            format!("not a {}: this is a {}", wanted.name(), role.name())
        }
        (_, Err(reason)) => format!("not ready: {reason}"),
        (role, Ok(())) => match api.source.isolation().filter(|_| role == Role::Master) {
            Some(reason) => format!("cut off: {reason}"),
            None => return (StatusCode::OK, format!("{}\n", role.name())),
        },
    };
    (StatusCode::SERVICE_UNAVAILABLE, refusal + "\n")
}

/// It needs no token, so it must not take the turn of those who have one.
async fn description() -> Response {
    static DOCUMENT: LazyLock<Option<String>> = LazyLock::new(|| {
        serde_yaml::from_str::<Value>(include_str!("openapi.yaml")).ok().map(|it| it.to_string())
    });
    let reply =
        DOCUMENT.as_deref().map(|text| ([(header::CONTENT_TYPE, "application/json")], text));
    reply.ok_or(StatusCode::INTERNAL_SERVER_ERROR).into_response()
}

async fn topology(State(api): State<Api>) -> Response {
    read(api, |api| Json(api.source.topology())).await
}

async fn events(State(api): State<Api>) -> Response {
    read(api, |api| Json(api.source.events().describe())).await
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
        let (mut status, readiness) = (api.source.status(), api.source.readiness());
        if let Some(fields) = status.as_object_mut() {
            fields.entry("daemon").or_insert(api.daemon.name().into());
            fields.entry("version").or_insert(VERSION.into());
            fields.entry("role").or_insert(api.source.role().name().into());
            fields.entry("ready").or_insert(readiness.is_ok().into());
            fields.entry("reason").or_insert(readiness.err().into());
        }
        Json(status)
    })
    .await
}
