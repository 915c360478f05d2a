//! The S3 gateway's memory.

use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt};
use strew_netsim::Cluster;
use strew_node::Bytes;
use strew_protocol::Invite;

use crate::s3_client::Endpoint;
use crate::wire::Impostor;
use crate::{MIB, Outcome, Report, flood, random};

/// As the AWS CLI does it.
const PART_BYTES: u64 = 8 * MIB;
const AT_ONCE: usize = 10;
const PARTS: u16 = 256;

/// Three peers, of which the gateway also leads and holds.
pub async fn gateway(scratch: &std::path::Path) -> Outcome<(Cluster, Endpoint)> {
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch);
    cluster.add([("a", vec!["--s3=127.0.0.1:0"]), ("b", Vec::new()), ("c", Vec::new())]).await?;
    let (url, client) = (cluster.settle().await?.s3.unwrap_or_default(), cluster.client().await?);
    client.bucket("bench")?.create().await?;
    let key = client.create_key("bench").await?;
    let endpoint =
        Endpoint::new(&url, "bench", &key.access_key, &key.secret_key.unwrap_or_default())?;
    Ok((cluster, endpoint))
}

pub async fn multipart(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let ((cluster, s3), block) =
        (&gateway(scratch.path()).await?, &random((PART_BYTES + u64::from(PARTS)) as usize));
    let part = |number: u16| block.slice(number.into()..usize::from(number) + PART_BYTES as usize);
    let (upload, numbers) = (s3.begin("large").await?, || futures::stream::iter(0..PARTS));
    let etags: Vec<_> = numbers()
        .map(|number| s3.part("large", &upload, number + 1, part(number)))
        .buffered(AT_ONCE)
        .try_collect()
        .await?;
    s3.complete("large", &upload, &etags).await?;
    let download = |number: u16| async move {
        let start = u64::from(number) * PART_BYTES;
        let range = format!("bytes={start}-{}", start + PART_BYTES - 1);
        let answer = s3
            .connect()
            .await?
            .act(s3.bucket.get_object(Some(&s3.key), "large"), &[("range", &range)], Bytes::new())
            .await?;
        Outcome::Ok(
            (*answer.body() == part(number)).then_some(()).ok_or("a part came back different")?,
        )
    };
    numbers().map(download).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
    let peak =
        cluster.peers[0].peak_resident_bytes().ok_or("this system does not report memory")?;
    report.line(
        "gateway, 2 GiB in parts, up and down",
        format!("{:7} MiB resident, goal under 96", peak / MIB),
        peak < 96 * MIB,
    );
    Ok(())
}

/// A limited member floods the gateway's peer, while a client goes on using it.
pub async fn under_flood(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (cluster, s3) = gateway(scratch.path()).await?;
    let invite: Invite = cluster.client().await?.invite().bucket("bench").await?.parse()?;
    let member = Impostor::new(invite.cluster);
    let pass = member.join(&invite).await;
    let _idle =
        flood::idle_connections(&s3.bucket.base_url().origin().ascii_serialization(), 1000).await?;
    let flooding = async {
        loop {
            flood::round(&member, &pass, invite.addresses[0].as_str()).await;
        }
    };
    let (began, mut served) = (Instant::now(), 0);
    let using = async {
        let mut http = s3.connect().await?;
        while began.elapsed() < Duration::from_secs(30) {
            let body = random(MIB as usize);
            http.ok(s3.bucket.put_object(Some(&s3.key), "x"), body.clone()).await?;
            let read = http.ok(s3.bucket.get_object(Some(&s3.key), "x"), Bytes::new()).await?;
            served += (*read.body() == body).then_some(1).ok_or("an object came back different")?;
        }
        Outcome::Ok(())
    };
    tokio::select! {
        used = using => used?,
        () = flooding => {}
    }
    let peak =
        cluster.peers[0].peak_resident_bytes().ok_or("this system does not report memory")?;
    let figure = format!(
        "{:7} MiB resident, goal under 128; {served} MiB put and read meanwhile",
        peak / MIB
    );
    report.line("a flooded peer", figure, peak < 128 * MIB);
    Ok(())
}
