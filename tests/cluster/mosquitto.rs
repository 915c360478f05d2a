//! A real Mosquitto, and a sensor that publishes to it. The benchmarks use them too.

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rumqttc::{AsyncClient, Broker, Event, MqttOptions, Packet, PublishOptions};
use rustix::process::Pid;
use strew_netsim::eventually;
use strew_node::Bytes;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Debian keeps it where only root's path leads.
const PROGRAM: &str = "/usr/sbin/mosquitto";
const PATIENCE: Duration = Duration::from_secs(90);

/// An address on loopback that nothing else has, so that a server can come back to it after a kill.
pub fn own_address(port: u16) -> SocketAddr {
    let [a, b, c] = [(); 3].map(|()| rand::random_range(2..255));
    (Ipv4Addr::new(127, a, b, c), port).into()
}

pub fn program() -> &'static str {
    if Path::new(PROGRAM).exists() { PROGRAM } else { "mosquitto" }
}

/// Dropping it kills it.
pub struct Mosquitto {
    /// Where it takes anyone, with no TLS.
    pub address: SocketAddr,
    settings: PathBuf,
    process: Option<Child>,
}

impl Mosquitto {
    /// `more` is added to its settings, after those of its first listener.
    pub async fn at(address: SocketAddr, folder: &Path, more: &str) -> Outcome<Self> {
        let settings = folder.join("mosquitto.conf");
        let text = format!(
            "per_listener_settings true\nuser root\nmax_queued_messages 0\nlistener {} {}\nallow_anonymous true\n{more}\n",
            address.port(),
            address.ip()
        );
        std::fs::write(&settings, text)?;
        let mut broker = Self { address, settings, process: None };
        broker.start().await.map(|()| broker)
    }

    pub async fn start(&mut self) -> Outcome<()> {
        self.kill();
        self.process = Some(
            Command::new(program()).arg("-c").arg(&self.settings).stderr(Stdio::null()).spawn()?,
        );
        let answers =
            || async { tokio::net::TcpStream::connect(self.address).await.ok().map(drop) };
        Ok(eventually("the broker listens", PATIENCE, answers).await?)
    }

    pub fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(Pid::from_child)
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            drop((process.kill(), process.wait()));
        }
    }

    /// Publishes at QoS 1, and returns once the broker has acknowledged every message.
    pub async fn publish(
        &self,
        messages: impl IntoIterator<Item = (String, Bytes)>,
    ) -> Outcome<()> {
        let messages: Vec<_> = messages.into_iter().collect();
        let mut options = MqttOptions::new(
            "sensor",
            Broker::tcp(self.address.ip().to_string(), self.address.port()),
        );
        options
            .set_max_packet_size(1 << 20, 64 << 20)
            .set_inflight(1000)
            .set_max_request_batch(100);
        let (client, mut events) =
            AsyncClient::builder(options).capacity(messages.len() + 1).try_build()?;
        let mut unacknowledged = messages.len();
        for (topic, payload) in messages {
            client.try_publish(topic, payload, PublishOptions::at_least_once())?;
        }
        while unacknowledged > 0 {
            if let Event::Incoming(Packet::PubAck(_)) = events.poll().await? {
                unacknowledged -= 1;
            }
        }
        Ok(())
    }
}

impl Drop for Mosquitto {
    fn drop(&mut self) {
        self.kill();
    }
}
