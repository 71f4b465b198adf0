//! The memcached commands that a load sends.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Get,
    Gets,
    Gat,
    Touch,
    Set,
    Add,
    Cas,
    Delete,
}

impl Command {
    pub const ALL: [Self; 8] = [
        Self::Get,
        Self::Gets,
        Self::Gat,
        Self::Touch,
        Self::Set,
        Self::Add,
        Self::Cas,
        Self::Delete,
    ];

    #[inline]
    pub fn name(self) -> &'static str {
        ["get", "gets", "gat", "touch", "set", "add", "cas", "delete"][self as usize]
    }

    /// Whether it carries a value.
    pub fn is_storage(self) -> bool {
        matches!(self, Self::Set | Self::Add | Self::Cas)
    }
}
