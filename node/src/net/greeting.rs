//! The first words on a connection: each side shows that it is a member, or a joiner applies.
//!
//! If the listener's newest cluster key did not sign the dialler's pass, one of the two may have
//! missed a rotation. They then exchange the rotations that they know, and begin again, once.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncReadExt, AsyncWriteExt};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::admission::{Admitted, Answer, Application, Credentials, Hello, Pass, Rebuff};
use strew_protocol::calls::peer::Ping;
use strew_protocol::encoding::{decode, encode};
use strew_protocol::limits::{
    MAX_GENERATIONS_BYTES, MAX_MESSAGE_BYTES, MAX_STRANGER_BYTES, OLDEST_WIRE_VERSION, WIRE_VERSION,
};
use strew_protocol::{
    Error, Extended, Greeting, Level, Paths, PeerId, PublicKey, Release, Result, Run, Signed,
};
use tokio::time::Instant;

use super::{Duplex, Net};
use crate::identity::verify;

const VERSIONS: (u16, u16) = (OLDEST_WIRE_VERSION, WIRE_VERSION);

/// Carries a joiner's application to the registry.
pub type OnApplication =
    Box<dyn Fn(Application) -> BoxFuture<'static, Result<Admitted>> + Send + Sync>;

/// Exchanges passes over a channel on which both ends have proved their keys.
pub(super) struct Greeter {
    net: Arc<Net>,
    on_application: OnApplication,
    /// The run that each member was last seen in, and how long it had been up by then.
    sightings: Mutex<HashMap<PeerId, (Run, Instant, Duration)>>,
}

impl Greeter {
    pub fn new(net: Arc<Net>, on_application: OnApplication) -> Self {
        Self { net, on_application, sightings: Mutex::default() }
    }

    /// The dialler's side. `key` is the one that the other end has proved to have. Each end tells
    /// the other its `paths`.
    pub async fn introduce(
        &self,
        channel: &mut dyn Duplex,
        key: PublicKey,
        paths: Option<Paths>,
    ) -> io::Result<Option<Paths>> {
        let mut began = Instant::now();
        let mut answer = self.say_hello(channel, &paths).await?;
        // An older release, or a member of another cluster, hangs up after its rebuff.
        if matches!(answer, Err(Rebuff::Stranger)) && self.hear_rotations(channel).await.is_ok() {
            send(channel, &self.net.cluster.key_history()).await?;
            began = Instant::now();
            answer = self.say_hello(channel, &paths).await?;
        }
        match answer {
            Ok(Extended { base: credentials, extension: greeting, .. }) => {
                let pass = self
                    .check(&credentials.pass, key)
                    .map_err(|_| io::Error::other("it is not a member"))?;
                if !self.net.cluster.admits_release(greeting.base) {
                    return Err(io::Error::other("its release is too old for this cluster"));
                }
                self.record(pass, credentials, greeting.base, began.elapsed());
                Ok(greeting.extension)
            }
            Err(rebuff) => {
                self.heed(&rebuff, key);
                Err(io::Error::other(rebuff))
            }
        }
    }

    async fn say_hello(
        &self,
        channel: &mut dyn Duplex,
        paths: &Option<Paths>,
    ) -> io::Result<Result<Extended<Credentials, Greeting>, Rebuff>> {
        let cluster = &self.net.cluster;
        let credentials = Some(cluster.credentials());
        let hello = Hello { versions: VERSIONS, cluster: cluster.identity().cluster, credentials };
        send(channel, &Extended::new(hello, Greeting::new(Release::CURRENT, paths.clone())))
            .await?;
        receive(channel, MAX_STRANGER_BYTES).await
    }

    async fn hear_rotations(&self, channel: &mut dyn Duplex) -> io::Result<()> {
        // The appointments are few, and take less room than the rotations may.
        let history = receive(channel, 2 * MAX_GENERATIONS_BYTES).await?;
        self.net.cluster.learn_key_history(&history);
        Ok(())
    }

    async fn hear_hello(
        &self,
        channel: &mut dyn Duplex,
        key: PublicKey,
    ) -> io::Result<Extended<Hello, Greeting>> {
        let cluster = &self.net.cluster;
        let hello: Extended<Hello, Greeting> = receive(channel, MAX_STRANGER_BYTES).await?;
        let is_unknown = |shown: &Credentials| cluster.verify_pass(&shown.pass, key).is_none();
        if hello.extension.level < Level::VERSIONS
            || hello.cluster != cluster.identity().cluster
            || !hello.credentials.as_ref().is_some_and(is_unknown)
        {
            return Ok(hello);
        }
        send(channel, &Answer::Err(Rebuff::Stranger)).await?;
        send(channel, &cluster.key_history()).await?;
        self.hear_rotations(channel).await?;
        receive(channel, MAX_STRANGER_BYTES).await
    }

    /// The listener's side. It fails for a joiner too, once that has its answer.
    pub async fn receive(
        &self,
        channel: &mut dyn Duplex,
        key: PublicKey,
        round_trip: Duration,
        paths: Option<Paths>,
    ) -> io::Result<Option<Paths>> {
        let Extended { base: hello, extension: greeting, .. } =
            self.hear_hello(channel, key).await?;
        let verdict = self.judge(&hello, key, greeting.base).await;
        let own = |member: Option<Pass>| {
            let mut credentials = self.net.cluster.credentials();
            // A joiner knows only the key in its invite.
            if let Some(named) =
                self.net.cluster.secret_of(&hello.cluster).filter(|_| member.is_none())
            {
                credentials.pass = named.sign(&self.net.cluster.identity().pass);
            }
            Extended::new(credentials, Greeting::new(Release::CURRENT, member.and(paths)))
        };
        send(channel, &verdict.clone().map(own)).await?;
        if let Some((pass, credentials)) = verdict.map_err(io::Error::other)?.zip(hello.credentials)
        {
            self.record(pass, credentials, greeting.base, round_trip);
            return Ok(greeting.extension);
        }
        let application: Application = receive(channel, MAX_STRANGER_BYTES).await?;
        if application.key == key {
            send(channel, &(self.on_application)(application).await).await?;
        }
        Err(io::Error::other("a joiner's connection ends with its answer"))
    }

    /// A member's pass, or `None` for a joiner.
    async fn judge(
        &self,
        hello: &Hello,
        key: PublicKey,
        release: Release,
    ) -> Result<Option<Pass>, Rebuff> {
        let cluster = &self.net.cluster;
        let is_spoken = hello.versions.1 >= VERSIONS.0 && hello.versions.0 <= VERSIONS.1;
        if !is_spoken || !cluster.admits_release(release) {
            return Err(Rebuff::Versions(VERSIONS.0, VERSIONS.1));
        } else if !cluster.has_had_key(&hello.cluster) {
            return Err(Rebuff::Stranger);
        }
        let Some(credentials) = &hello.credentials else {
            // A joiner's answer may have the cluster key, which a limited peer must not see.
            let is_limited = cluster.identity().pass.rights.limited;
            return if is_limited { Err(Rebuff::Stranger) } else { Ok(None) };
        };
        let pass = self.check(&credentials.pass, key)?;
        if self.has_elder_twin(key.id(), credentials).await {
            return Err(Rebuff::Cloned(cluster.credentials().pass));
        }
        Ok(Some(pass))
    }

    fn check(&self, pass: &Signed<Pass>, key: PublicKey) -> Result<Pass, Rebuff> {
        let cluster = &self.net.cluster;
        let pass = cluster.verify_pass(pass, key).or_else(|| cluster.renewed_pass(key));
        let pass = pass.ok_or(Rebuff::Stranger)?;
        if cluster.is_removed(key.id()) {
            return Err(Rebuff::Removed(cluster.credentials().pass));
        }
        Ok(pass)
    }

    /// Whether this identity is already running elsewhere, and has been for longer.
    async fn has_elder_twin(&self, peer: PeerId, newcomer: &Credentials) -> bool {
        let earlier = self.sightings.lock().get(&peer).copied();
        let Some((run, seen, uptime)) = earlier.filter(|&(run, ..)| run != newcomer.run) else {
            return false;
        };
        if !self.net.is_connected(peer) {
            return false;
        }
        let alive = self
            .net
            .call(peer, &Ping {}, Duration::from_millis(1500))
            .await
            .is_ok_and(|answered| answered == run);
        let is_elder = alive
            && uptime.saturating_add(seen.elapsed()) >= Duration::from_millis(newcomer.uptime_ms);
        if !is_elder {
            // The old connection leads to a dead process, or to the younger twin.
            self.net.hang_up(peer).await;
        }
        is_elder
    }

    fn record(&self, pass: Pass, credentials: Credentials, release: Release, round_trip: Duration) {
        self.net.round_trips.note(pass.key.id(), round_trip);
        let sighting =
            (credentials.run, Instant::now(), Duration::from_millis(credentials.uptime_ms));
        self.sightings.lock().insert(pass.key.id(), sighting);
        self.net.cluster.meet(pass, credentials, release);
    }

    /// Stops this peer if a member that may manage says that it has no place in the cluster.
    fn heed(&self, rebuff: &Rebuff, key: PublicKey) {
        let (senders_pass, reason) = match rebuff {
            Rebuff::Removed(senders_pass) => (senders_pass, crate::cluster::removed()),
            Rebuff::Cloned(senders_pass) => (
                senders_pass,
                Error::refused("this folder is a copy: another peer is already running with its identity")
                    .note("leave the original as it is; to add this machine, join it with an empty folder"),
            ),
            Rebuff::Versions(..) => return tracing::warn!("cannot talk to {}: {rebuff}", key.id()),
            Rebuff::Stranger => return,
        };
        if self.check(senders_pass, key).is_ok_and(|pass| !pass.rights.limited) {
            self.net.tasks.fail(reason);
        }
    }
}

/// The joiner's side. An outer error means that the member with `key` gave no answer.
pub(super) async fn present(
    channel: &mut dyn Duplex,
    key: PublicKey,
    cluster: PublicKey,
    application: &Application,
) -> io::Result<Result<Admitted>> {
    let hello = Hello { versions: VERSIONS, cluster, credentials: None };
    send(channel, &Extended::new(hello, Greeting::new(Release::CURRENT, None))).await?;
    let credentials = match receive::<Answer>(channel, MAX_STRANGER_BYTES).await? {
        Ok(credentials) => credentials,
        Err(rebuff) => return Err(io::Error::new(io::ErrorKind::PermissionDenied, rebuff)),
    };
    if verify(&credentials.pass, &cluster).map(|pass| pass.key) != Some(key) {
        return Err(io::Error::new(
            io::ErrorKind::PermissionDenied,
            "it is not a member of the invite's cluster",
        ));
    }
    send(channel, application).await?;
    receive(channel, MAX_MESSAGE_BYTES).await
}

async fn send(channel: &mut dyn Duplex, message: &impl Serialize) -> io::Result<()> {
    let bytes = encode(message);
    channel.write_all(&(bytes.len() as u32).to_be_bytes()).await?;
    channel.write_all(&bytes).await?;
    channel.flush().await
}

async fn receive<T: DeserializeOwned>(channel: &mut dyn Duplex, limit: usize) -> io::Result<T> {
    let mut length = [0; 4];
    channel.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > limit {
        return Err(io::Error::other(format!(
            "its greeting has {length} bytes, over the limit of {limit}"
        )));
    }
    let mut bytes = vec![0; length];
    channel.read_exact(&mut bytes).await?;
    decode(&bytes).map_err(io::Error::other)
}
