//! From a recorder and a sensor, through a ring buffer, to another cluster's S3, with every part failing.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use strew_netsim::eventually;
use strew_netsim::harness::{Condition, Network};
use strew_node::{Bucket, Bytes, WhenFull};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::mirror::archive_for;
use crate::mosquitto::{Mosquitto, own_address};
use crate::mqtt::{has_mosquitto, until_stored, until_subscribed};
use crate::support::{Fleet, KIB, PATIENCE, assert_reads, keys, noise, until};

const HALF: usize = 100 * KIB;
const CLIPS_PER_FAULT: usize = 5;
const OUTAGE: Duration = Duration::from_millis(1500);
/// Each clip is written in place, with a pause in it that is longer than the sync's `settle`.
const RECORDER: &str = r#"
    for clip in $(seq "$0" "$1"); do
        { cat half; sleep 0.4; cat half; printf %s "$clip"; } > "clips/$clip.mp4"
        echo "$clip" >> finished
    done
"#;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    KillRecorder,
    KillBroker,
    KillPeerWithJobs,
    KillOtherPeers,
    KillArchive,
    CutBroker,
    CutPeers,
    CutArchive,
}

/// A way to a server, which can be cut.
struct Link {
    near: SocketAddr,
    far: SocketAddr,
    carrying: JoinSet<()>,
}

impl Link {
    async fn to(far: SocketAddr) -> Self {
        let mut link = Self { near: own_address(far.port()), far, carrying: JoinSet::new() };
        link.mend().await;
        link
    }

    async fn mend(&mut self) {
        let (listener, far) = (TcpListener::bind(self.near).await.unwrap(), self.far);
        self.carrying.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((mut near, _)) = listener.accept().await {
                connections.spawn(async move {
                    tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(far).await?)
                        .await
                });
            }
        });
    }

    async fn cut(&mut self) {
        self.carrying.shutdown().await;
    }
}

struct Pipeline {
    /// `p0` has the folder and the jobs.
    site: Fleet,
    network: Network,
    archive: Fleet,
    broker: Mosquitto,
    to_broker: Link,
    to_archive: Link,
    readings: BTreeSet<Bytes>,
}

impl Pipeline {
    async fn start() -> Self {
        let (mut site, mut network) = (Fleet::empty(), Network::new(1));
        let mut peers =
            Vec::from(["p0", "p1", "p2"].map(|name| site.prepare(name, &[] as &[&str])));
        for peer in &mut peers {
            network.attach(peer).await.unwrap();
        }
        site.enrol(peers).await.unwrap();
        site.settle().await.unwrap();
        let ring = site.data(0).await.create().quota((5 * CLIPS_PER_FAULT * HALF) as u64);
        ring.when_full(WhenFull::DropOldest).await.unwrap();

        let keeping = format!("persistence true\npersistence_location {}", site.path("").display());
        let broker = Mosquitto::at(own_address(1883), &site.path(""), &keeping).await.unwrap();
        let s3 = own_address(9000);
        let archive = archive_for(&site, s3, &[]).await;
        let (to_broker, to_archive) = (Link::to(broker.address).await, Link::to(s3).await);
        site.write("half", noise(HALF, 0));
        std::fs::create_dir(site.path("clips")).unwrap();
        let jobs = format!(
            "[[sync]]\nfrom = '{}'\nto = 'data/clips'\nmove = true\nsettle = '100ms'\nreplicas = 2\n\
             [[mqtt]]\nfrom = 'mqtt://{}'\nto = 'data/readings'\ntopic = 'farm/#'\n\
             [[mirror]]\nfrom = 'data'\nto = 's3://data'\nendpoint = 'http://{}'\ncredentials-file = '../keys'",
            site.path("clips").display(),
            to_broker.near,
            to_archive.near
        );
        site.write("p0/strew.toml", jobs);
        site.peers[0].start().await.unwrap();
        until_subscribed(&broker, "farm/first", &archive.data(0).await).await;
        Self { site, network, archive, broker, to_broker, to_archive, readings: BTreeSet::new() }
    }

    fn record(&self, first: usize, last: usize) -> Child {
        let mut recorder = Command::new("sh");
        recorder
            .args(["-c", RECORDER, &first.to_string(), &last.to_string()])
            .current_dir(self.site.path(""));
        recorder.process_group(0).kill_on_drop(true).spawn().unwrap()
    }

    async fn take_readings(&mut self) {
        let new: Vec<Bytes> = (self.readings.len()..)
            .take(20)
            .map(|number| format!("reading {number}").into())
            .collect();
        self.broker
            .publish(new.iter().map(|bytes| ("farm/soil".into(), bytes.clone())))
            .await
            .unwrap();
        self.readings.extend(new);
    }

    fn finished(&self) -> Vec<usize> {
        self.site.read("finished").lines().map(|clip| clip.parse().unwrap()).collect()
    }

    fn set_links_of_p0(&self, condition: Condition) {
        for other in ["p1", "p2"] {
            self.network.set("p0", other, condition);
            self.network.set(other, "p0", condition);
        }
    }

    /// Strikes while clips and readings are on their way, and has more come before it is mended.
    async fn suffer(&mut self, fault: Fault, first_clip: usize) {
        let last_clip = first_clip + CLIPS_PER_FAULT - 1;
        let mut recorder = self.record(first_clip, last_clip);
        until("a clip is finished", || self.finished().contains(&first_clip)).await;
        self.take_readings().await;
        match fault {
            Fault::KillRecorder => {
                kill_process_group(
                    Pid::from_raw(recorder.id().unwrap().cast_signed()).unwrap(),
                    Signal::KILL,
                )
                .unwrap();
                recorder.wait().await.unwrap();
                recorder = self.record(self.finished().last().unwrap() + 2, last_clip);
            }
            Fault::KillBroker => {
                // Mosquitto acknowledges what it has only in memory, so it is told to save that first.
                drop(std::fs::remove_file(self.site.path("mosquitto.db")));
                kill_process(self.broker.pid().unwrap(), Signal::USR1).unwrap();
                until("the broker has saved", || self.site.path("mosquitto.db").exists()).await;
                self.broker.kill();
            }
            Fault::KillPeerWithJobs => self.site.peers[0].kill(),
            Fault::KillOtherPeers => self.site.peers[1..].iter_mut().for_each(|peer| peer.kill()),
            Fault::KillArchive => self.archive.peers[0].kill(),
            Fault::CutBroker => self.to_broker.cut().await,
            Fault::CutPeers => self.set_links_of_p0(Condition::Cut),
            Fault::CutArchive => self.to_archive.cut().await,
        }
        if fault != Fault::KillBroker {
            self.take_readings().await;
        }
        sleep(OUTAGE).await;
        match fault {
            Fault::KillBroker => self.broker.start().await.unwrap(),
            Fault::CutBroker => self.to_broker.mend().await,
            Fault::CutPeers => self.set_links_of_p0(Condition::Open),
            Fault::CutArchive => self.to_archive.mend().await,
            _ => {}
        }
        for peer in self.site.peers.iter_mut().chain(&mut self.archive.peers) {
            if !peer.is_running() {
                peer.start().await.unwrap();
            }
        }
        assert!(recorder.wait().await.unwrap().success());
    }

    /// The ring buffer is small, so the next fault must wait until the mirror has caught up.
    async fn until_archived(&self, archive: &Bucket) {
        let has_every_clip = || async {
            let archived = keys(archive).await;
            self.finished()
                .iter()
                .all(|clip| archived.contains(&format!("clips/{clip}.mp4")))
                .then_some(())
        };
        eventually("every clip is archived", PATIENCE, has_every_clip).await.unwrap();
        until_stored(archive, "farm/soil", &self.readings).await;
    }
}

#[tokio::test]
async fn no_clip_and_no_reading_is_lost_whatever_is_killed_or_cut() {
    use Fault::*;
    if !has_mosquitto() {
        return;
    }
    let mut pipeline = Pipeline::start().await;
    let faults = [
        KillRecorder,
        KillBroker,
        KillPeerWithJobs,
        KillOtherPeers,
        KillArchive,
        CutBroker,
        CutPeers,
        CutArchive,
    ];
    for (round, fault) in faults.into_iter().enumerate() {
        println!("{fault:?}");
        pipeline.suffer(fault, round * CLIPS_PER_FAULT).await;
        pipeline.until_archived(&pipeline.archive.data(0).await).await;
    }

    let (site, archive, half) = (&pipeline.site, &pipeline.archive.data(0).await, noise(HALF, 0));
    for clip in pipeline.finished() {
        assert_reads(
            archive,
            &format!("clips/{clip}.mp4"),
            &[&half[..], &half, clip.to_string().as_bytes()].concat(),
        )
        .await;
    }
    // Only the clip that the recorder was killed in may be there beside those.
    let clips = keys(archive).await.iter().filter(|key| key.starts_with("clips/")).count();
    assert!(clips <= pipeline.finished().len() + 1);
    until("the folder is empty", || crate::support::files_in(&site.path("clips")).is_empty()).await;
    assert!(site.data(0).await.usage().await.unwrap().dropped_objects > 2 * CLIPS_PER_FAULT as u64);
    let is_well = |job: &strew_node::JobStatus| !job.failing && job.missed == 0;
    site.until_health(0, "the jobs are well", |health| {
        health.details.jobs.iter().filter(|job| is_well(job)).count() == 3
    })
    .await;
}
