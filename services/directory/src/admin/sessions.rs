//! Logging in to the dashboard, and out of it.
//!
//! A session counts only while its record is among the tokens. So it outlasts a restart,
//! works at every process, and ends at all of them with that record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use hayloft_common::model::fault::{Code, Fault};
use hayloft_common::model::needle::has_passed;
use hayloft_common::protocol::auth::{Gate, Grant, Secret, TokenRecord};
use hayloft_common::protocol::routes::json_body;
use subtle::ConstantTimeEq;

use super::state::{Admin, Login, Shared};
use crate::cluster::credentials::Credentials;

const LOGINS_MAX: usize = 16;
const LOGIN_TIME: Duration = Duration::from_secs(15 * 60);
/// Every process holds them all. One more ends the oldest.
const SESSIONS_MAX: usize = 256;
const DATABASE_PATIENCE: Duration = Duration::from_secs(5);

/// What to put after the dashboard's URL to log in once. Being a fragment, it reaches no log.
pub fn login_fragment(admin: &Admin, grant: Grant) -> String {
    let code = Secret::random().expose()[..32].to_owned();
    let mut logins = admin.logins.lock();
    logins.truncate(LOGINS_MAX - 1);
    logins.push_front(Login { code: code.clone(), made: Instant::now(), grant });
    format!("#login={code}")
}

pub async fn make_login(State(admin): Shared, Extension(grant): Extension<Grant>) -> Json<String> {
    Json(login_fragment(&admin, grant))
}

fn take_login(admin: &Admin, code: &str) -> Option<Login> {
    let is_it = |Login { code: known, made, .. }: &Login| {
        bool::from(known.as_bytes().ct_eq(code.as_bytes())) && made.elapsed() < LOGIN_TIME
    };
    let mut logins = admin.logins.lock();
    logins.iter().position(is_it).and_then(|at| logins.remove(at))
}

pub async fn log_in(State(admin): Shared, body: Body) -> Result<String, Fault> {
    let code: String = json_body(body).await.unwrap_or_default();
    let Some(login) = take_login(&admin, &code) else {
        let detail = "this link has been used or is too old; `hayloft login` prints another";
        return Err(Fault::new(Code::Unauthorized, detail));
    };
    open(State(admin), Extension(login.grant)).await
}

pub async fn open(
    State(admin): Shared,
    Extension(grant): Extension<Grant>,
) -> Result<String, Fault> {
    // What is had through a session ends with it.
    if let Some(session) = grant.session {
        return admin.gate.session_token(session).await;
    }
    let session = Gate::new_session(&grant);
    let record = session.clone();
    if let Err(fault) = edit(&admin, move |credentials| add(credentials, record.clone())).await {
        // The dashboard is most needed when something is wrong.
        tracing::warn!("a session will work at this process alone, until it stops: {fault}");
        admin.gate.hold_unrecorded(session.clone(), SESSIONS_MAX);
    }
    admin.gate.session_token(session.id).await
}

fn add(credentials: &mut Credentials, session: TokenRecord) {
    let tokens = &mut credentials.tokens;
    tokens.retain(|_, it| !(it.is_session && has_passed(it.expires)));
    let sessions = || tokens.values().filter(|it| it.is_session);
    let oldest = sessions().min_by_key(|it| it.created).map(|it| it.id);
    if let Some(oldest) = oldest.filter(|_| sessions().count() >= SESSIONS_MAX) {
        tokens.remove(&oldest);
    }
    tokens.insert(session.id, session);
}

pub async fn end(
    State(admin): Shared,
    Extension(grant): Extension<Grant>,
) -> Result<StatusCode, Fault> {
    let Some(session) = grant.session else {
        return Err(Fault::bad_request(
            "this request came with a token, or with a session of release 0.2.0, which ends by \
             itself within 12 hours",
        ));
    };
    edit(&admin, move |credentials| _ = credentials.tokens.remove(&session)).await?;
    admin.gate.forget_session(session);
    admin.control.shipper.secure().await.map(|()| StatusCode::NO_CONTENT)
}

/// Changes the credentials and this process's gate. The change goes on if the wait for it is given up.
async fn edit(
    admin: &Arc<Admin>,
    change: impl Fn(&mut Credentials) + Send + Sync + 'static,
) -> Result<(), Fault> {
    let control = admin.control.clone();
    let editing = tokio::spawn(async move {
        let change = |credentials: &mut Credentials| {
            change(credentials);
            Ok(())
        };
        control.keyring.edit(change).await
    });
    match tokio::time::timeout(DATABASE_PATIENCE, editing).await {
        Ok(Ok(outcome)) => outcome,
        _ => Err(Fault::unavailable("the Directory's database does not answer")),
    }
}
