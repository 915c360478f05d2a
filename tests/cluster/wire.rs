//! A test peer, which can say what a real one never would.

use std::io;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use futures::future::poll_fn;
use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::upgrade::OutboundConnectionUpgrade;
use libp2p::identity::ed25519;
use libp2p::noise;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_node::{Reliability, Role};
use strew_protocol::admission::{Admitted, Answer, Application, Credentials, Hello, Pass, Rebuff};
use strew_protocol::calls::{Call, Fault};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::frame::{Frame, Head};
use strew_protocol::{
    Extended, Greeting, Invite, KeyHistory, Profile, PublicKey, Release, Rotation, Run, Signature,
    Signed,
};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};
use tokio_util::task::AbortOnDropHandle;

const PATIENCE: Duration = Duration::from_secs(90);

pub struct Impostor {
    pub keys: ed25519::Keypair,
    pub cluster: PublicKey,
}

pub struct Channel(noise::Output<Compat<TcpStream>>);

/// `/ip4/HOST/tcp/PORT` as a socket address.
pub fn socket(address: &str) -> String {
    address.trim_start_matches("/ip4/").replace("/tcp/", ":")
}

pub fn sign<T: Serialize>(keys: &ed25519::Keypair, context: &str, value: &T) -> Signed<T> {
    let bytes = encode(value);
    let signature = Signature(keys.sign(&blake3::derive_key(context, &bytes)).try_into().unwrap());
    Signed { bytes: bytes.into(), signature, content: PhantomData }
}

impl Impostor {
    pub fn new(cluster: PublicKey) -> Self {
        Self { keys: ed25519::Keypair::generate(), cluster }
    }

    /// One with a real peer's own key.
    pub fn with_keys(keys: ed25519::Keypair, cluster: PublicKey) -> Self {
        Self { keys, cluster }
    }

    pub fn key(&self) -> PublicKey {
        PublicKey(self.keys.public().to_bytes())
    }

    /// Does the Noise handshake and says hello, as release 0.1 does.
    pub async fn greet(&self, address: &str, pass: Option<Signed<Pass>>) -> (Channel, Answer) {
        let mut channel = self.connect(address).await;
        channel.send(&self.hello(pass)).await.unwrap();
        let answer = channel.receive().await.unwrap();
        (channel, answer)
    }

    /// Says hello as this release does. If its pass is turned down, it shows `rotations` and tries again.
    pub async fn greet_after(
        &self,
        rotations: &[Rotation],
        address: &str,
        pass: Signed<Pass>,
    ) -> (Channel, Answer) {
        let hello = Extended::new(self.hello(Some(pass)), Greeting::new(Release::CURRENT, None));
        let mut channel = self.connect(address).await;
        channel.send(&hello).await.unwrap();
        let mut answer: Answer = channel.receive().await.unwrap();
        if answer == Err(Rebuff::Stranger) {
            channel.receive::<KeyHistory>().await.unwrap();
            let history: KeyHistory = (rotations.to_vec(), Vec::new());
            channel.send(&history).await.unwrap();
            channel.send(&hello).await.unwrap();
            answer = channel.receive().await.unwrap();
        }
        (channel, answer)
    }

    async fn connect(&self, address: &str) -> Channel {
        let noise =
            noise::Config::new(&self.keys.clone().into()).unwrap().with_prologue(b"strew".to_vec());
        let socket = TcpStream::connect(socket(address)).await.unwrap().compat();
        Channel(noise.upgrade_outbound(socket, "").await.unwrap().1)
    }

    fn hello(&self, pass: Option<Signed<Pass>>) -> Hello {
        let credentials = pass.map(|pass| Credentials {
            pass,
            run: Run(1),
            uptime_ms: 0,
            addresses: Vec::new(),
            seats: None,
        });
        Hello { versions: (1, 1), cluster: self.cluster, credentials }
    }

    /// Becomes a real member, which holds nothing.
    pub async fn join(&self, invite: &Invite) -> Signed<Pass> {
        self.apply(invite).await.unwrap().pass
    }

    pub async fn join_as_current(&self, invite: &Invite) -> Signed<Pass> {
        let mut channel = self.connect(invite.addresses[0].as_str()).await;
        channel
            .send(&Extended::new(self.hello(None), Greeting::new(Release::CURRENT, None)))
            .await
            .unwrap();
        channel.receive::<Answer>().await.unwrap().unwrap();
        channel.send(&self.application(invite)).await.unwrap();
        channel.receive::<strew_node::Result<Admitted>>().await.unwrap().unwrap().pass
    }

    pub fn application(&self, invite: &Invite) -> Application {
        let seed = ed25519::SecretKey::try_from_bytes(blake3::derive_key(
            "strew 1 invite key",
            &invite.secret,
        ))
        .unwrap();
        let invite_keys = ed25519::Keypair::from(seed);
        let name = "impostor".parse().unwrap();
        let profile = Profile {
            limits: Default::default(),
            name,
            role: Role::Terminal,
            domain: None,
            reliability: Reliability::DEFAULT_PEER,
            holds: false,
            addresses: Vec::new(),
            location: None,
        };
        let proof = sign(&invite_keys, "strew 1 applicant", &self.key()).signature;
        Application {
            zone: None,
            key: self.key(),
            invite: PublicKey(invite_keys.public().to_bytes()),
            proof,
            profile,
            exact_name: false,
        }
    }

    pub async fn apply(&self, invite: &Invite) -> strew_node::Result<Admitted> {
        let (mut channel, _) = self.greet(invite.addresses[0].as_str(), None).await;
        channel.send(&self.application(invite)).await.unwrap();
        channel.receive().await.unwrap()
    }
}

impl Channel {
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let bytes = encode(message);
        self.0.write_all(&[&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()).await?;
        self.0.flush().await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut length = [0; 4];
        self.0.read_exact(&mut length).await?;
        let mut bytes = vec![0; u32::from_be_bytes(length) as usize];
        self.0.read_exact(&mut bytes).await?;
        decode(&bytes).map_err(io::Error::other)
    }

    /// Goes on to Yamux whatever the answer was, and opens streams for `protocol`.
    pub async fn streams(self, protocol: &str, count: usize) -> io::Result<Vec<Calls>> {
        let mut connection =
            yamux::Connection::new(self.0, yamux::Config::default(), yamux::Mode::Client);
        let mut streams = Vec::new();
        for _ in 0..count {
            streams.push(
                poll_fn(|cx| connection.poll_new_outbound(cx)).await.map_err(io::Error::other)?,
            );
        }
        let carrier = Arc::new(AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(_)) = poll_fn(|cx| connection.poll_next_inbound(cx)).await {}
        })));
        let proposal = [
            b"\x13/multistream/1.0.0\n",
            &[protocol.len() as u8 + 1][..],
            protocol.as_bytes(),
            b"\n",
        ]
        .concat();
        for stream in &mut streams {
            stream.write_all(&proposal).await?;
            let mut echo = vec![0; proposal.len()];
            within(PATIENCE, stream.read_exact(&mut echo)).await?;
        }
        Ok(streams.into_iter().map(|stream| Calls(stream, carrier.clone())).collect())
    }

    pub async fn calls(self) -> io::Result<Calls> {
        Ok(self.streams("/strew/calls/1", 1).await?.remove(0))
    }
}

/// A stream of calls. Its connection closes with its last stream, since a member may have only a few.
pub struct Calls(pub yamux::Stream, pub Arc<AbortOnDropHandle<()>>);

impl Calls {
    pub async fn call<C: Call>(&mut self, call: &C) -> io::Result<Result<C::Reply, Fault>> {
        self.send(Frame { method: C::METHOD, message: encode(call), ..Frame::default() }).await?;
        self.reply().await
    }

    pub async fn send(&mut self, frame: Frame) -> io::Result<()> {
        self.0
            .write_all(
                &[&frame.head().unwrap().encode()[..], &frame.message, &frame.payload].concat(),
            )
            .await
    }

    pub async fn reply<R: DeserializeOwned>(&mut self) -> io::Result<Result<R, Fault>> {
        let mut head = [0; Head::BYTES];
        within(PATIENCE, self.0.read_exact(&mut head)).await?;
        let head = Head::decode(head).map_err(io::Error::other)?;
        let mut body = vec![0; head.body_bytes()];
        self.0.read_exact(&mut body).await?;
        decode(&body[..head.message_bytes]).map_err(io::Error::other)
    }
}

async fn within<T>(timeout: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, work).await.expect("the peer neither answered nor hung up")
}
