//! Where a folder's local socket is.
//!
//! It is the file `control.sock`, wherever the folder can hold one. exFAT and SMB shares cannot.
//! There the peer takes a random name among Linux's abstract sockets, which have no file, and notes
//! that name in the folder. Every process can see such names, even in a container that shares only
//! the network. So a caller must also send a secret from the note, which shows that it can read the folder.

use std::fs;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::geteuid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use crate::folder::is_in_use;

const SOCKET_FILE: &str = "control.sock";
const NAME_FILE: &str = "control.name";
/// Every note has this length, so a start on a full disk can write over the last one.
const NOTE_BYTES: usize = 96;
const SECRET_WITHIN: Duration = Duration::from_secs(5);

/// The bound socket. Its file goes when it is dropped.
pub struct Listener {
    pub(super) socket: UnixListener,
    pub(super) callers: Callers,
    file: Option<SocketPath>,
}

/// Who may use a socket.
#[derive(Clone, Copy)]
pub(super) struct Callers {
    secret: Option<u128>,
}

impl Callers {
    pub async fn admit(self, stream: &mut UnixStream) -> bool {
        // The file's mode is set only after it is made, and an abstract socket has none.
        let users = [0, geteuid().as_raw()];
        if !stream.peer_cred().is_ok_and(|caller| users.contains(&caller.uid())) {
            return false;
        }
        let Some(secret) = self.secret else { return true };
        let sent = tokio::time::timeout(SECRET_WITHIN, stream.read_u128()).await;
        matches!(sent, Ok(Ok(sent)) if sent == secret)
    }
}

impl Listener {
    /// The caller holds the folder's lock, so any socket that is there is a dead one.
    pub fn bind(folder: &Path) -> io::Result<Self> {
        // File systems give all sorts of errors for a socket: EPERM, EIO, ENOSYS, EOPNOTSUPP.
        Self::bind_file(folder).or_else(|error| {
            tracing::debug!("the local socket is abstract, since its file cannot be made: {error}");
            Self::bind_abstract(folder)
        })
    }

    fn bind_file(folder: &Path) -> io::Result<Self> {
        let file = SocketPath::of(folder)?;
        drop(fs::remove_file(&file.path));
        let binding = UnixListener::bind(&file.path).and_then(|socket| {
            fs::set_permissions(&file.path, fs::Permissions::from_mode(0o600)).map(|()| socket)
        });
        // Through FUSE, a bind that fails may leave a plain file.
        let socket = binding.inspect_err(|_| drop(fs::remove_file(&file.path)))?;
        drop(fs::remove_file(folder.join(NAME_FILE)));
        Ok(Self { socket, callers: Callers { secret: None }, file: Some(file) })
    }

    fn bind_abstract(folder: &Path) -> io::Result<Self> {
        let address = AbstractAddress {
            number: rand::random(),
            owner: geteuid().as_raw(),
            secret: rand::random(),
        };
        let socket = UnixListener::bind(address.path())?;
        address.save(folder)?;
        Ok(Self { socket, callers: Callers { secret: Some(address.secret) }, file: None })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            drop(fs::remove_file(&file.path));
        }
    }
}

/// Connects to the peer that runs on a folder.
pub async fn connect(folder: &Path) -> io::Result<UnixStream> {
    let error = match UnixStream::connect(&SocketPath::of(folder)?.path).await {
        Ok(stream) => return Ok(stream),
        Err(error) => error,
    };
    // A copy of a folder has the note too, and must not lead to the peer of the original.
    match AbstractAddress::load(folder)?.filter(|_| is_in_use(folder)) {
        Some(address) => address.connect().await,
        None => Err(error),
    }
}

/// The path of the socket's file, in a form short enough to bind or connect to.
struct SocketPath {
    path: PathBuf,
    _folder: Option<fs::File>,
}

impl SocketPath {
    fn of(folder: &Path) -> io::Result<Self> {
        let path = folder.join(SOCKET_FILE);
        if path.as_os_str().len() < 100 {
            return Ok(Self { path, _folder: None });
        }
        // A socket's path is limited to about a hundred bytes, and a folder's is not.
        let folder = fs::File::open(folder)?;
        Ok(Self {
            path: format!("/proc/self/fd/{}/{SOCKET_FILE}", folder.as_raw_fd()).into(),
            _folder: Some(folder),
        })
    }
}

/// An abstract socket, and the user whose peer listens on it.
struct AbstractAddress {
    number: u128,
    owner: u32,
    secret: u128,
}

impl AbstractAddress {
    fn path(&self) -> String {
        format!("\0strew-{:032x}", self.number)
    }

    fn save(&self, folder: &Path) -> io::Result<()> {
        let note = format!("{:032x} {} {:032x}", self.number, self.owner, self.secret);
        let mut options = fs::OpenOptions::new();
        options.write(true).create(true).truncate(false).mode(0o600);
        let padded = format!("{note:width$}\n", width = NOTE_BYTES - 1);
        options.open(folder.join(NAME_FILE))?.write_all_at(padded.as_bytes(), 0)
    }

    /// `None` if there is no note, or it is not whole yet.
    fn load(folder: &Path) -> io::Result<Option<Self>> {
        let mut note = Vec::new();
        match fs::File::open(folder.join(NAME_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?.take(NOTE_BYTES as u64).read_to_end(&mut note)?,
        };
        Ok(Self::parse(&note))
    }

    fn parse(note: &[u8]) -> Option<Self> {
        let mut fields = str::from_utf8(note).ok()?.split_whitespace();
        Some(Self {
            number: u128::from_str_radix(fields.next()?, 16).ok()?,
            owner: fields.next()?.parse().ok()?,
            secret: u128::from_str_radix(fields.next()?, 16).ok()?,
        })
    }

    async fn connect(&self) -> io::Result<UnixStream> {
        // The peer would hang up on anyone else, which would not tell them why.
        if ![0, self.owner].contains(&geteuid().as_raw()) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let mut stream = UnixStream::connect(self.path()).await?;
        // Such a name has no owner, so any user may take the one that an earlier run has left.
        match stream.peer_cred()?.uid() == self.owner {
            true => stream.write_u128(self.secret).await.map(|()| stream),
            false => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::folder::Folder;

    /// A locked folder in which the socket's file cannot be made.
    fn folder_without_sockets() -> (TempDir, Folder) {
        let scratch = tempfile::tempdir().unwrap();
        fs::create_dir(scratch.path().join(SOCKET_FILE)).unwrap();
        let folder = Folder::open(scratch.path(), None, true).unwrap();
        (scratch, folder)
    }

    #[tokio::test]
    async fn a_folder_that_cannot_hold_a_socket_is_reached_after_every_start() {
        let (_scratch, folder) = folder_without_sockets();
        for _ in 0..2 {
            let listener = Listener::bind(&folder.path).unwrap();
            let _stream = connect(&folder.path).await.unwrap();
            let (mut caller, _) = listener.socket.accept().await.unwrap();
            assert!(listener.callers.admit(&mut caller).await);
        }
    }

    #[tokio::test]
    async fn a_caller_that_knows_only_the_name_is_turned_away() {
        let (_scratch, folder) = folder_without_sockets();
        let listener = Listener::bind(&folder.path).unwrap();
        let address = AbstractAddress::load(&folder.path).unwrap().unwrap();
        let _stream =
            AbstractAddress { secret: address.number, ..address }.connect().await.unwrap();
        let (mut caller, _) = listener.socket.accept().await.unwrap();
        assert!(!listener.callers.admit(&mut caller).await);
    }

    #[tokio::test]
    async fn a_copy_of_the_folder_does_not_lead_to_the_original() {
        let (_scratch, folder) = folder_without_sockets();
        let _listener = Listener::bind(&folder.path).unwrap();
        let copy = tempfile::tempdir().unwrap();
        for name in [NAME_FILE, "lock"] {
            fs::copy(folder.path.join(name), copy.path().join(name)).unwrap();
        }
        assert_eq!(connect(copy.path()).await.unwrap_err().kind(), io::ErrorKind::NotFound);
    }

    #[tokio::test]
    async fn a_name_that_the_noted_user_does_not_hold_is_not_used() {
        let (_scratch, folder) = folder_without_sockets();
        let _listener = Listener::bind(&folder.path).unwrap();
        let address = AbstractAddress::load(&folder.path).unwrap().unwrap();
        AbstractAddress { owner: address.owner + 1, ..address }.save(&folder.path).unwrap();
        assert!(connect(&folder.path).await.is_err());
    }
}
