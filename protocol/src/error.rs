use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Version;

/// The result of a Strew operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can do about an [`Error`]. Each kind has its own exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The input is malformed.
    Invalid,
    /// There is no such object, bucket or peer.
    NotFound,
    /// A condition did not hold. See [`Error::current_version`].
    ConditionFailed,
    /// Nothing changed, and trying again may work.
    Unavailable,
    /// The target is out of reach, there is no room, a limit is passed, or it is not allowed.
    Refused,
    /// The write may or may not have taken effect.
    OutcomeUnknown,
    /// Any other failure.
    #[serde(other)]
    Other,
}

impl ErrorKind {
    /// The exit code that the command line gives for this kind.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Other => 1,
            Self::Invalid => 2,
            Self::NotFound => 3,
            Self::ConditionFailed => 4,
            Self::Unavailable => 5,
            Self::Refused => 6,
            Self::OutcomeUnknown => 7,
        }
    }
}

/// What happened, why, and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    current: Option<Version>,
    #[serde(default, skip_serializing_if = "crate::encoding::is_default")]
    denied: bool,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),*) => {$(
        #[doc = concat!("An error of kind [`ErrorKind::", stringify!($kind), "`].")]
        pub fn $name(message: impl fmt::Display) -> Self {
            Self::new(ErrorKind::$kind, message)
        }
    )*};
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), notes: Vec::new(), current: None, denied: false }
    }

    constructors!(other => Other, invalid => Invalid, not_found => NotFound,
        unavailable => Unavailable, refused => Refused, outcome_unknown => OutcomeUnknown);

    /// A failed condition, with the version that the object has instead.
    pub fn condition_failed(message: impl fmt::Display, current: Option<Version>) -> Self {
        Self { current, ..Self::new(ErrorKind::ConditionFailed, message) }
    }

    /// A refusal for want of a right.
    pub fn denied(message: impl fmt::Display) -> Self {
        Self { denied: true, ..Self::refused(message) }
    }

    /// Whether it was refused for want of a right, and not for a limit or a lack of room.
    pub fn is_denied(&self) -> bool {
        self.denied
    }

    /// Adds a line that gives a cause or a remedy.
    #[must_use]
    pub fn note(mut self, note: impl fmt::Display) -> Self {
        self.notes.push(note.to_string());
        self
    }

    /// Puts `message` first, and keeps the present one as its cause.
    #[must_use]
    pub fn context(mut self, message: impl fmt::Display) -> Self {
        let cause = std::mem::replace(&mut self.message, message.to_string());
        self.notes.insert(0, cause);
        self
    }

    /// The same words under another kind.
    #[must_use]
    pub fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// What a caller can do about it.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// After a failed condition, the version that the object has. `None` if it does not exist.
    pub fn current_version(&self) -> Option<Version> {
        self.current
    }
}

/// One line for each cause or remedy; with `{:#}`, a single line for logs.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = if f.alternate() { "; " } else { "\n  " };
        f.write_str(&self.message)?;
        self.notes.iter().try_for_each(|note| write!(f, "{separator}{note}"))
    }
}

impl std::error::Error for Error {}

/// An [`Error`] that travelled inside an IO error comes back out with its kind.
impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::other)
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}
