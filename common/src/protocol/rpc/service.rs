//! Declares a service once, and derives its trait, its HTTP client and its routes.

/// Each call names the seconds after which a remote caller gives up. One marked `once` is not sent
/// to a second server after the first may have had it. One marked `batched` may share a request to
/// the call that it names. A call's route is its name, unless `as` gives another.
macro_rules! service {
    (
        $(#[$service_doc:meta])*
        trait $service:ident at $prefix:literal, called $role:literal, batching $batcher:ty {
            $(
                $(#[$doc:meta])*
                fn $call:ident $(as $route:literal)? ($request:ty) -> $reply:ty,
                    within $seconds:literal $($manner:ident $(($batch:ident))?)?;
            )*
        }
    ) => {
        $(#[$service_doc])*
        #[async_trait::async_trait]
        pub trait $service: Send + Sync {
            $($(#[$doc])* async fn $call(&self, request: $request) -> Result<$reply, Fault>;)*
        }

        struct Client {
            remote: $crate::protocol::rpc::Remote,
            #[allow(dead_code)]
            batcher: $batcher,
        }

        #[async_trait::async_trait]
        impl $service for Client {
            $(async fn $call(&self, request: $request) -> Result<$reply, Fault> {
                let deadline = std::time::Duration::from_secs($seconds);
                let route = $crate::protocol::rpc::route!($prefix, $call $($route)?);
                $crate::protocol::rpc::send!($($manner $($batch)?)?; self, route, request, deadline).await
            })*
        }

        /// A client of the service, which any of `urls` can answer for.
        pub fn connect(
            dialer: &$crate::protocol::rpc::Dialer,
            urls: Vec<String>,
        ) -> std::sync::Arc<dyn $service> {
            std::sync::Arc::new(Client { remote: dialer.remote($role, urls), batcher: Default::default() })
        }

        /// The service's routes, behind the cluster's secret.
        pub fn routes(
            service: std::sync::Arc<dyn $service>,
            gate: &$crate::protocol::auth::Gate,
        ) -> axum::Router {
            use $crate::protocol::rpc::{server, wire};

            let mut router = axum::Router::new();
            $(
                let route = $crate::protocol::rpc::route!($prefix, $call $($route)?);
                let called = service.clone();
                let handler = axum::routing::post(move |body: axum::body::Body| async move {
                    let request = server::receive(body).await?;
                    wire::encode(&called.$call(request).await?)
                });
                router = router.route(&wire::path_of(route), handler);
            )*
            router.route_layer(axum::middleware::from_fn_with_state(gate.clone(), server::guard))
        }
    };
}

macro_rules! route {
    ($prefix:literal, $call:ident) => {
        concat!($prefix, stringify!($call))
    };
    ($prefix:literal, $call:ident $route:literal) => {
        concat!($prefix, $route)
    };
}

macro_rules! send {
    (; $client:expr, $route:expr, $request:expr, $deadline:expr) => {
        $client.remote.call($route, &$request, $deadline, true)
    };
    (once; $client:expr, $route:expr, $request:expr, $deadline:expr) => {
        $client.remote.call($route, &$request, $deadline, false)
    };
    (batched $batch:ident; $client:expr, $route:expr, $request:expr, $deadline:expr) => {
        async {
            match $client.batcher.share(&$request, |requests| $client.$batch(requests)).await {
                Some(outcome) => outcome,
                None => $client.remote.call($route, &$request, $deadline, true).await,
            }
        }
    };
}

pub(crate) use {route, send, service};
