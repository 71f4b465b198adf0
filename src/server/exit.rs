//! Tells the service manager which failures are not worth a restart.

/// A failure that would happen again until the operator changes something.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongSetting(pub String);

/// `EX_CONFIG`, on which the unit does not restart.
const WRONG_SETTING: u8 = 78;

/// 1, unless a service manager is listening and a restart would not help.
pub fn status(error: &anyhow::Error) -> u8 {
    let is_supervised = std::env::var_os("NOTIFY_SOCKET").is_some();
    if is_supervised && error.is::<WrongSetting>() { WRONG_SETTING } else { 1 }
}
