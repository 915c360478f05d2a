//! Gets a folder its identity, before anything else starts.
//!
//! A folder that has one resumes with it. Otherwise the peer founds a cluster, and makes its key
//! and its first catalog; or `join` takes an invite to one of the members that it names.

mod join;

use std::sync::Arc;

use join::join;
use strew_protocol::admission::Pass;
use strew_protocol::encoding::decode;
use strew_protocol::{
    Error, GuardedRegistry, Invite, Member, Name, Profile, PublicKey, Registry, Reliability,
    Result, Rights, Signed, Standing, Version,
};

use crate::catalog::RaftSupervisor;
use crate::cluster::ClusterView;
use crate::folder::{Folder, IdentityRecord, Settings, not_initialised};
use crate::identity::{Identity, SecretKey, is_signed_by};
use crate::net::Route;
use crate::tasks::blocking;

const FIRST_ZONE: &str = "default";

/// How an empty folder becomes a peer.
#[derive(Debug, Clone, Default)]
pub enum Entry {
    /// It does not.
    #[default]
    Resume,
    Found,
    Join(Invite),
}

/// What the peer says of itself. With no name given, the registry has the last word on it.
pub fn profile(settings: &Settings) -> Result<Profile> {
    let host = rustix::system::uname().nodename().to_string_lossy().parse();
    Ok(Profile {
        name: settings.name.clone().map_or_else(|| host.or_else(|_| "peer".parse()), Ok)?,
        role: settings.role.unwrap_or_default(),
        domain: settings.domain.clone(),
        reliability: settings.reliability.unwrap_or(Reliability::DEFAULT_PEER),
        holds: settings.capacity != Some(0),
        addresses: Vec::new(),
        location: settings.location,
        limits: settings.limits,
    })
}

/// Founds, joins or resumes. A crash at any step leaves a folder that the same call completes.
pub async fn enrol(
    folder: &Arc<Folder>,
    entry: Entry,
    zone: Option<Name>,
    settings: &Settings,
    profile: &Profile,
    route: &Route,
) -> Result<Arc<ClusterView>> {
    let invited_to = if let Entry::Join(invite) = &entry { Some(invite.cluster) } else { None };
    let mut record = match (folder.identity()?, entry) {
        (Some(record @ IdentityRecord { pass: Some(_), .. }), _) => record,
        (_, Entry::Resume) => return Err(not_initialised(&folder.path)),
        (_, Entry::Found) => {
            let (secret, cluster_key) = (SecretKey::generate(), SecretKey::generate());
            let pass = Pass {
                key: secret.public(),
                zone: zone.clone().map_or_else(|| FIRST_ZONE.parse(), Ok)?,
                rights: Rights { admin: true, ..Rights::default() },
            };
            IdentityRecord {
                secret,
                cluster: cluster_key.public(),
                pass: Some(cluster_key.sign(&pass)),
                cluster_key: Some(cluster_key),
                joined_under: None,
                founding: true,
            }
        }
        (earlier, Entry::Join(invite)) => {
            // The key is kept first, so that a joiner which misses its answer asks again as itself.
            let secret = earlier.map_or_else(SecretKey::generate, |record| record.secret);
            let mut record = IdentityRecord {
                secret,
                cluster: invite.cluster,
                pass: None,
                cluster_key: None,
                joined_under: None,
                founding: false,
            };
            folder.save_identity(&record)?;
            let admitted = join(
                &invite,
                &record.secret,
                profile.clone(),
                settings.name.is_some(),
                zone.clone(),
                route,
            )
            .await?;
            if let Some(first) = first_key(&admitted.registry, &invite) {
                (record.cluster, record.joined_under) = (first, Some(invite.cluster));
            }
            record.pass = Some(admitted.pass);
            record.cluster_key =
                admitted.cluster_key.map(|key| SecretKey::from_bytes(key.into_array()));
            let cluster = load_cluster_view(folder, &record, settings)?;
            cluster.learn_registry(admitted.registry);
            admitted.seats.into_iter().for_each(|seats| cluster.learn_seats(seats));
            cluster.save().map_err(|error| folder.unwritable(error))?;
            let zones = &cluster.registry().zones;
            record.founding =
                zones.get(cluster.zone()).is_some_and(|zone| zone.founder == Some(cluster.me()));
            folder.save_identity(&record)?;
            record
        }
    };
    let cluster = load_cluster_view(folder, &record, settings)?;
    if invited_to.is_some_and(|key| !cluster.has_had_key(&key)) {
        tracing::warn!(
            "ignoring the invite: this folder's peer already belongs to another cluster"
        );
    }
    if let Some(zone) = zone.filter(|zone| !zone.is_like(cluster.zone())) {
        return Err(Error::invalid(format!(
            "this folder's peer is in zone {}, and cannot move to {zone}",
            cluster.zone()
        ))
        .note("drain and remove it, then join the machine anew with an empty folder"));
    }
    if record.founding {
        folder.save_identity(&record)?;
        let (volume, identity) = (folder.volume.clone(), cluster.identity().clone());
        // A joiner has the cluster's registry already, and founds only its zone.
        let is_first = cluster.signed_registry().is_none();
        let registry = is_first.then(|| first_registry(&identity, profile));
        let after_namesake = cluster.seats(cluster.zone()).and_then(|seats| seats.epoch.next());
        let epoch =
            cluster.registry().epoch_of(cluster.zone()).max(after_namesake.unwrap_or_default());
        let founding =
            blocking(move || RaftSupervisor::found(&volume, identity.id, epoch, registry.as_ref()));
        founding.await.map_err(|error| folder.unwritable(error))?;
        record.founding = false;
        folder.save_identity(&record)?;
        let founded =
            if is_first { "a new cluster".into() } else { format!("zone {}", cluster.zone()) };
        tracing::info!("founded {founded}; `strew invite` makes an invite for other peers");
    }
    Ok(cluster)
}

/// The id of a cluster whose key has been turned. An invite has only its newest key.
fn first_key(registry: &Signed<Registry>, invite: &Invite) -> Option<PublicKey> {
    let guarded: GuardedRegistry = decode(&registry.bytes).ok()?;
    let first = guarded.extension.generations.first()?.claimed()?;
    is_signed_by(registry, &invite.cluster).then_some(first.previous)
}

fn load_cluster_view(
    folder: &Folder,
    record: &IdentityRecord,
    settings: &Settings,
) -> Result<Arc<ClusterView>> {
    let identity = record.pass.clone().and_then(|pass| {
        let signer = record.joined_under.unwrap_or(record.cluster);
        let identity =
            Identity::new(record.secret.clone(), signer, pass, record.cluster_key.clone());
        Some(Identity { cluster: record.cluster, ..identity? })
    });
    Ok(ClusterView::load(
        identity.ok_or_else(|| folder.damaged_identity())?,
        settings.run,
        folder.volume.clone(),
    ))
}

fn first_registry(founder: &Identity, profile: &Profile) -> Registry {
    let Pass { key, zone, rights } = founder.pass.clone();
    let member = Member {
        key,
        zone: zone.clone(),
        profile: profile.clone(),
        rights,
        standing: Standing::Active,
        downtime: Default::default(),
    };
    Registry {
        version: Version(1),
        members: [(founder.id, member)].into(),
        ..Registry::empty(zone)
    }
}
