//! Three Garage nodes on loopback, with three copies and no compression.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use strew_netsim::{Usage, eventually};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::Outcome;
use crate::s3_client::Endpoint;

const ACCESS_KEY: &str = "GK000000000000000000000001";

pub struct Garage {
    program: PathBuf,
    nodes: Vec<(Child, SocketAddr)>,
    secret: String,
    scratch: TempDir,
}

impl Garage {
    pub async fn start(program: &Path, syncs: bool) -> Outcome<Self> {
        let secret = blake3::Hash::from(rand::random::<[u8; 32]>()).to_string();
        let mut garage = Self {
            program: program.into(),
            nodes: Vec::new(),
            secret,
            scratch: tempfile::tempdir()?,
        };
        (0..3).try_for_each(|node| garage.launch(node, syncs))?;
        for node in 0..3 {
            let address = garage.ask(node, "node id --quiet").await?;
            let (address, id) = (address.trim(), address.split('@').next().unwrap_or_default());
            if node > 0 {
                garage.ask(0, &format!("node connect {address}")).await?;
            }
            garage.ask(0, &format!("layout assign --zone z{node} --capacity 100G {id}")).await?;
        }
        let import = format!("key import --yes -n bench {ACCESS_KEY} {}", garage.secret);
        for words in [
            "layout apply --version 1",
            "bucket create bench",
            &import,
            "bucket allow --read --write bench --key bench",
        ] {
            garage.ask(0, words).await?;
        }
        // It checks its tables against one another after a new layout.
        tokio::time::sleep(Duration::from_secs(3)).await;
        Ok(garage)
    }

    pub fn endpoint(&self, node: usize) -> Outcome<Endpoint> {
        Endpoint::new(&format!("http://{}", self.nodes[node].1), "bench", ACCESS_KEY, &self.secret)
    }

    pub fn peak_bytes(&self) -> u64 {
        self.nodes
            .iter()
            .filter_map(|(child, _)| Some(Usage::of(child.id()?)?.peak_bytes))
            .max()
            .unwrap_or(0)
    }

    fn launch(&mut self, node: usize, syncs: bool) -> Outcome<()> {
        let ports = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let (rpc, s3) = (ports[0].local_addr()?, ports[1].local_addr()?);
        drop(ports);
        let (secret, folder) = (&self.secret, self.scratch.path().join(node.to_string()));
        let folder = folder.display();
        let settings = format!(
            "metadata_dir = '{folder}/meta'\ndata_dir = '{folder}/data'\nreplication_factor = 3\n\
             compression_level = 'none'\ndata_fsync = {syncs}\nmetadata_fsync = {syncs}\n\
             rpc_bind_addr = '{rpc}'\nrpc_public_addr = '{rpc}'\nrpc_secret = '{secret}'\n\
             [s3_api]\napi_bind_addr = '{s3}'\ns3_region = 'us-east-1'\n"
        );
        std::fs::write(self.scratch.path().join(format!("{node}.toml")), settings)?;
        let server =
            self.command(node, "server").stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        self.nodes.push((
            server.map_err(|error| format!("cannot run {}: {error}", self.program.display()))?,
            s3,
        ));
        Ok(())
    }

    /// Repeats a command until it works, since the nodes take a moment to start and to meet.
    async fn ask(&self, node: usize, words: &str) -> Outcome<String> {
        let attempt = || async {
            self.command(node, words).output().await.ok().filter(|output| output.status.success())
        };
        Ok(String::from_utf8(
            eventually(&format!("`garage {words}` works"), Duration::from_secs(30), attempt)
                .await?
                .stdout,
        )?)
    }

    fn command(&self, node: usize, words: &str) -> Command {
        let mut command = Command::new(&self.program);
        command
            .arg("--config")
            .arg(self.scratch.path().join(format!("{node}.toml")))
            .args(words.split(' '));
        // It would otherwise log every request.
        command.env("RUST_LOG", "warn").kill_on_drop(true);
        command
    }
}
