//! Three NATS servers on loopback, with a stream of three replicas that syncs every write.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use strew_netsim::eventually;
use tokio::process::{Child, Command};
use tokio::time::timeout;

use crate::Outcome;
use crate::nats_client::Connection;
use crate::readings::{IN_FLIGHT, random_reading};

const SERVERS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(30);
/// A request that comes before the servers have elected a leader is never answered.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);
const CREATE: &str = "$JS.API.STREAM.CREATE.bench";
const INFO: &str = "$JS.API.STREAM.INFO.bench";

/// Dropping it kills its process.
struct Server {
    name: String,
    address: SocketAddr,
    process: Child,
}

/// Acknowledged messages a second, through the stream's leader.
pub async fn round(program: &Path, lasting: Duration) -> Outcome<f64> {
    let scratch = tempfile::tempdir()?;
    let servers = launch(program, scratch.path())?;
    let stream = json!({ "name": "bench", "subjects": ["bench.>"], "storage": "file", "num_replicas": SERVERS });
    ask(&servers[0], CREATE, &stream.to_string(), |_| true).await?;
    let info = ask(&servers[0], INFO, "", is_replicated).await?;
    let leader = servers.iter().find(|server| info["cluster"]["leader"] == server.name);
    let leader = leader.ok_or("the stream has no leader")?;

    let mut connection = Connection::open(leader.address).await?;
    let began = Instant::now();
    let publishing = timeout(lasting + PATIENCE, publish_until(&mut connection, began + lasting));
    let acknowledged = publishing.await.map_err(|_| "NATS left a message unacknowledged")??;
    let rate = acknowledged as f64 / began.elapsed().as_secs_f64();

    let kept = &ask(leader, INFO, "", is_replicated).await?["state"]["messages"];
    if *kept != acknowledged {
        return Err(format!("NATS acknowledged {acknowledged} messages and has {kept}").into());
    }
    for mut server in servers {
        server.process.kill().await?;
    }
    Ok(rate)
}

fn launch(program: &Path, folder: &Path) -> Outcome<Vec<Server>> {
    let listeners: Vec<_> =
        (0..2 * SERVERS).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    let addresses: Vec<_> =
        listeners.into_iter().map(|listener| listener.local_addr()).collect::<Result<_, _>>()?;
    let (for_clients, for_routes) = addresses.split_at(SERVERS);
    let routes: Vec<_> = for_routes.iter().map(|route| format!("\"nats://{route}\"")).collect();
    let routes = routes.join(", ");
    let mut servers = Vec::new();
    for (number, (&address, route)) in for_clients.iter().zip(for_routes).enumerate() {
        let name = format!("n{number}");
        let file = folder.join(format!("{name}.conf"));
        let settings = format!(
            "server_name: {name}\nlisten: \"{address}\"\n\
             jetstream {{ store_dir: \"{}\", sync_interval: always }}\n\
             cluster {{ name: bench, listen: \"{route}\", routes: [{routes}] }}\n",
            folder.join(&name).display()
        );
        std::fs::write(&file, settings)?;
        let mut command = Command::new(program);
        command.arg("--config").arg(file).stderr(Stdio::null()).kill_on_drop(true);
        let process = command
            .spawn()
            .map_err(|error| format!("cannot run {}: {error}", program.display()))?;
        servers.push(Server { name, address, process });
    }
    Ok(servers)
}

/// Repeats a request until `wanted` accepts its answer, since the servers take a moment to meet.
async fn ask(
    server: &Server,
    subject: &str,
    body: &str,
    wanted: impl Fn(&Value) -> bool,
) -> Outcome<Value> {
    let request = async || {
        let mut connection = Connection::open(server.address).await?;
        connection.publish(subject, body.as_bytes());
        connection.reply().await
    };
    let attempt = || async { timeout(ASK_AGAIN_AFTER, request()).await.ok()?.ok().filter(&wanted) };
    Ok(eventually(&format!("NATS answers {subject}"), PATIENCE, attempt).await?)
}

/// Whether both followers of the stream are up to date.
fn is_replicated(info: &Value) -> bool {
    let followers = info["cluster"]["replicas"].as_array().into_iter().flatten();
    followers.filter(|follower| follower["current"] == true).count() == SERVERS - 1
}

/// Sends a message for each one that is acknowledged, and says how many were.
async fn publish_until(connection: &mut Connection, end: Instant) -> Outcome<u64> {
    let mut sent = 0;
    let mut acknowledged = 0;
    loop {
        while sent - acknowledged < IN_FLIGHT && Instant::now() < end {
            connection.publish(&format!("bench.sensor-{}", sent % IN_FLIGHT), &random_reading());
            sent += 1;
        }
        if acknowledged == sent {
            return Ok(acknowledged);
        }
        let reply = connection.reply().await?;
        reply["seq"].as_u64().ok_or_else(|| format!("{reply} is no acknowledgement"))?;
        acknowledged += 1;
    }
}
