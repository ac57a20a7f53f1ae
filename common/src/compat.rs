//! The paths of release 0.1.0. Nothing in the workspace uses them.

#[cfg(feature = "service")]
pub use self::service::*;
pub use crate::model::{fault, holdings, ids, key, membership, metadata, needle, units, usage};

#[cfg(feature = "service")]
mod service {
    pub use crate::protocol::{api, auth, peers, replicas, rpc};
    pub use crate::runtime::{jobs, metrics, tls, workers};

    pub mod directory {
        pub use crate::model::ids::Revision as Tick;
        pub use crate::protocol::directories::Directories;
        pub use crate::protocol::directory::{
            HeartbeatReply as Orders, MapRequest as BulletinRequest, MapUpdate as Bulletin, *,
        };
    }

    pub mod store {
        pub use crate::protocol::store::{Task as Chore, *};
    }

    pub mod web {
        pub use crate::protocol::routes::*;
        pub use crate::runtime::web::*;
    }
}
