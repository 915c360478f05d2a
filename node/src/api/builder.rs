use std::path::PathBuf;
use std::time::Duration;

use strew_protocol::{Error, Reliability, Result, Role};

use super::Node;
use crate::assemble::{self, Config};
use crate::enrol::Entry;
use crate::net::listen_socket;

/// Sets a peer up. [`Self::start`] reports the first option that was wrong.
///
/// The name, role, domain, reliability, capacity and addresses are remembered in the folder, so a
/// later start need not repeat them.
#[derive(Debug)]
#[must_use]
pub struct Builder {
    pub(crate) config: Config,
    mistake: Option<Error>,
}

impl Builder {
    pub(super) fn new(folder: PathBuf) -> Self {
        let (entry, settings, listen) = Default::default();
        let repair_after = Duration::from_secs(600);
        Self {
            config: Config {
                folder,
                entry,
                settings,
                listen,
                mdns: true,
                proxy: None,
                repair_after,
                volume: None,
            },
            mistake: None,
        }
    }

    /// Founds a new cluster, unless the folder already has a peer.
    pub fn init(mut self) -> Self {
        self.config.entry = Entry::Found;
        self
    }

    /// Joins a cluster by invite, unless the folder already has a peer.
    pub fn join(self, invite: impl AsRef<str>) -> Self {
        self.set(invite.as_ref().parse(), |config, invite| config.entry = Entry::Join(invite))
    }

    /// The peer's name, unique in its cluster. By default, the host name, numbered if need be.
    pub fn name(self, name: impl AsRef<str>) -> Self {
        self.set(name.as_ref().parse(), |config, name| config.settings.name = Some(name))
    }

    /// Adds an address to listen on, such as `/ip4/0.0.0.0/tcp/7400`. Port 0 means any port, which
    /// is then kept. By default, any port on all interfaces.
    pub fn listen(self, address: impl AsRef<str>) -> Self {
        self.set(listen_socket(address.as_ref()), |config, socket| config.listen.push(socket))
    }

    /// Whether to find members on the local network by mDNS. On by default.
    pub fn mdns(mut self, enabled: bool) -> Self {
        self.config.mdns = enabled;
        self
    }

    /// What kind of machine this is. By default, [`Role::Edge`].
    pub fn role(mut self, role: Role) -> Self {
        self.config.settings.role = Some(role);
        self
    }

    /// Names the peers that fail together with this one. By default it is alone.
    pub fn domain(self, domain: impl AsRef<str>) -> Self {
        self.set(domain.as_ref().parse(), |config, domain| config.settings.domain = Some(domain))
    }

    /// The chance that this peer can serve its data when asked. By default, 0.95.
    pub fn reliability(self, chance: f64) -> Self {
        self.set(Reliability::new(chance), |config, chance| {
            config.settings.reliability = Some(chance)
        })
    }

    /// The most bytes to hold for the cluster. By default, four fifths of what the disk can offer.
    pub fn capacity(mut self, bytes: u64) -> Self {
        self.config.settings.capacity = Some(bytes);
        self
    }

    /// Sends every outgoing connection through `socks5://HOST:PORT`.
    pub fn proxy(self, url: impl AsRef<str>) -> Self {
        self.set(url.as_ref().parse(), |config, proxy| config.proxy = Some(proxy))
    }

    /// Starts the peer on the current tokio runtime.
    ///
    /// A joiner waits here until its cluster answers. Otherwise this returns as soon as the peer
    /// listens, with or without a network.
    pub async fn start(self) -> Result<Node> {
        match self.mistake {
            Some(mistake) => Err(mistake),
            None => assemble::start(self.config).await.map(Node::new),
        }
    }

    fn set<T>(mut self, value: Result<T>, apply: impl FnOnce(&mut Config, T)) -> Self {
        match value {
            Ok(value) => apply(&mut self.config, value),
            Err(mistake) => drop(self.mistake.get_or_insert(mistake)),
        }
        self
    }
}
