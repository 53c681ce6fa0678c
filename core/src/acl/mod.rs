//! Redis's access control lists: users, and the commands, keys and channels that each may use.
//!
//! The users are a part of the [`Settings`](crate::settings::Settings), so they change atomically
//! and are rewritten with them. A connection looks its user up again only when they have changed.

mod commands;
mod file;
mod log;
mod login;
mod rule;
mod selector;
#[cfg(test)]
mod tests;
mod user;
mod users;

pub(crate) use commands::commands;
pub(crate) use file::read as read_file;
pub(crate) use log::Log;
pub(crate) use login::Login;
pub use login::Stage;
pub(crate) use user::User;
pub use users::check;
pub(crate) use users::{DEFAULT, Users};

/// A user's name. It holds no white space.
pub type UserName = std::sync::Arc<[u8]>;
