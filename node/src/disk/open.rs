//! Opens the store of groups, and opens it again after a failure.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::Run;
use strew_protocol::limits::MIB;
use tokio::sync::Notify;

use super::bookmarks::Histories;
use super::commit::Committer;
use super::incoming::{self, Incoming};
use super::lifecycle::Grace;
use super::small::{SmallGroups, Store};
use super::space::Accounts;
use super::tables::{GROUPS, TOTALS};
use super::{Groups, file};
use crate::batched_reads::BatchedReads;
use crate::storage::{Ballast, Database, DiskMonitor, Schema, StoreResult, Volume};
use crate::tasks::{Tasks, blocking};

pub const DATABASE: &str = "groups.redb";
const MEMORY_BYTES: usize = 2 * MIB;

impl Groups {
    pub async fn open(
        volume: Arc<dyn Volume>,
        monitor: Arc<DiskMonitor>,
        ballast: Arc<Ballast>,
        capacity: Option<u64>,
        run: Run,
        tasks: &Tasks,
    ) -> StoreResult<Arc<Self>> {
        let database = Database::new(volume.clone(), DATABASE, MEMORY_BYTES);
        let store = Store::new(volume.clone(), database.clone());
        let accounts = Accounts::new(volume.clone(), monitor.clone(), capacity);
        let opener = Arc::new(DbOpener {
            volume: volume.clone(),
            monitor: monitor.clone(),
            ballast: ballast.clone(),
            store: store.clone(),
            accounts: accounts.clone(),
            rebuilt: Arc::default(),
        });
        let preparing = opener.clone();
        blocking(move || preparing.prepare_folders()).await?;
        opener.clone().mend(false).await?;
        let loading = database.clone();
        let histories = blocking(move || Histories::load(&loading)).await?;
        Ok(Arc::new(Self {
            histories,
            monitor,
            findings: Default::default(),
            rebuilt: opener.rebuilt.clone(),
            hints: Default::default(),
            committer: Committer::start(opener, tasks),
            batched_reads: BatchedReads::default(),
            incoming: Incoming::new(volume.clone()),
            grace: Grace::new(run),
            is_audited: false.into(),
            queue: 0.into(),
            bytes_moved: 0.into(),
            readings: Default::default(),
            unsettled: Notify::new(),
            volume,
            ballast,
            database,
            store,
            accounts,
        }))
    }
}

/// Gets the store into working order.
pub struct DbOpener {
    volume: Arc<dyn Volume>,
    monitor: Arc<DiskMonitor>,
    ballast: Arc<Ballast>,
    pub store: Arc<Store>,
    pub accounts: Arc<Accounts>,
    rebuilt: Arc<Notify>,
}

impl DbOpener {
    /// Opens the store afresh. If its index is `damaged`, or proves to be, a new one takes its place.
    pub async fn mend(self: Arc<Self>, damaged: bool) -> StoreResult<()> {
        blocking(move || {
            self.ballast.release_if_full();
            let open = |damaged| {
                if self.store.open(damaged)? {
                    self.rebuilt.notify_one();
                }
                self.count()
            };
            match open(damaged) {
                Err(error) if error.is_damage() => open(true),
                opened => opened,
            }
        })
        .await
    }

    /// Brings the accounts up to the index.
    pub fn count(&self) -> StoreResult<()> {
        let totals = self.store.database.snapshot(GROUPS)?.get(&TOTALS, &())?;
        self.accounts.set_stored(totals.unwrap_or_default());
        Ok(())
    }

    /// Waits for a `pause` at least, and for as long as the disk takes no writes. Meanwhile the
    /// store is open for reading, if the disk allows that.
    pub async fn serve_until_writable(&self, pause: Duration) {
        let mut is_open = false;
        loop {
            if !is_open {
                let store = self.store.clone();
                is_open = blocking(move || store.open_read_only()).await.is_ok();
            }
            tokio::time::sleep(pause).await;
            if !self.monitor.refuses_writes() {
                return;
            }
        }
    }

    fn prepare_folders(&self) -> StoreResult<()> {
        self.volume.create_folder(file::FOLDER)?;
        self.volume.create_folder(SmallGroups::FOLDER)?;
        self.volume.create_folder(incoming::FOLDER)?;
        for name in self.volume.list(incoming::FOLDER)? {
            self.volume.remove(&format!("{}/{}", incoming::FOLDER, name?))?;
        }
        Ok(self.volume.sync_folder("")?)
    }
}
