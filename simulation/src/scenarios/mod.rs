//! Runs with a script of their own, each of which is a named test. The seed still draws their timing.

mod caches;
mod catalog;
mod drives;
mod front;
mod races;
mod time;

use futures_util::future::LocalBoxFuture;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub name: &'static str,
    pub play: fn() -> LocalBoxFuture<'static, ()>,
}

macro_rules! scenarios {
    ($($module:ident::$name:ident,)*) => {
        pub const ALL: &[Scenario] =
            &[$(Scenario { name: stringify!($name), play: || Box::pin($module::$name()) }),*];
    };
}

include!("list.rs");
