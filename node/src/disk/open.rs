//! Opens the holder's database, and rebuilds it from the group files if it is lost.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::Run;
use strew_protocol::limits::MIB;
use tokio::sync::Notify;

use super::bookmarks::Histories;
use super::commit::Committer;
use super::incoming::{self, Incoming};
use super::lifecycle::Grace;
use super::space::Accounts;
use super::tables::{Change, GROUPS, Record, TOTALS, Totals};
use super::{Groups, file};
use crate::batched_reads::BatchedReads;
use crate::storage::{Ballast, Database, DiskMonitor, Durability, StoreResult, Volume};
use crate::tasks::{Tasks, blocking};

pub const DATABASE: &str = "groups.redb";
const CACHE_BYTES: usize = 2 * MIB;

impl Groups {
    pub async fn open(
        volume: Arc<dyn Volume>,
        monitor: Arc<DiskMonitor>,
        ballast: Arc<Ballast>,
        capacity: Option<u64>,
        run: Run,
        tasks: &Tasks,
    ) -> StoreResult<Arc<Self>> {
        let database = Database::new(volume.clone(), DATABASE, &[GROUPS], CACHE_BYTES);
        let accounts = Accounts::new(volume.clone(), monitor.clone(), capacity);
        let opener = Arc::new(DbOpener {
            volume: volume.clone(),
            monitor: monitor.clone(),
            ballast: ballast.clone(),
            database: database.clone(),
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
            accounts,
        }))
    }
}

/// Gets the database into working order.
pub struct DbOpener {
    volume: Arc<dyn Volume>,
    monitor: Arc<DiskMonitor>,
    ballast: Arc<Ballast>,
    pub database: Arc<Database>,
    pub accounts: Arc<Accounts>,
    rebuilt: Arc<Notify>,
}

impl DbOpener {
    /// Opens the database afresh. If it is `damaged`, or proves to be, a new one takes its place.
    pub async fn mend(self: Arc<Self>, damaged: bool) -> StoreResult<()> {
        blocking(move || {
            self.ballast.release_if_full();
            let opened = self
                .database
                .open()
                .and_then(|()| if damaged { self.database.verify() } else { Ok(()) });
            let totals = match opened
                .and_then(|()| self.database.read_blocking(GROUPS, |rows| rows.get(&TOTALS, &())))
            {
                Ok(Some(totals)) => totals,
                Ok(None) => self.rebuild()?,
                Err(error) if error.is_damage() => {
                    tracing::warn!("rebuilding the groups' database from their files: {error}");
                    self.database.set_aside("damaged")?;
                    self.database.open()?;
                    self.rebuild()?
                }
                Err(error) => return Err(error),
            };
            self.accounts.set_stored(totals);
            Ok(())
        })
        .await
    }

    /// Waits for a `pause` at least, and for as long as the disk takes no writes. Meanwhile the
    /// database is open for reading, if the disk allows that.
    pub async fn serve_until_writable(&self, pause: Duration) {
        let mut is_open = false;
        loop {
            if !is_open && self.monitor.refuses_writes() {
                let database = self.database.clone();
                is_open = blocking(move || database.open_read_only()).await.is_ok();
            }
            tokio::time::sleep(pause).await;
            if !self.monitor.refuses_writes() {
                return;
            }
        }
    }

    fn prepare_folders(&self) -> StoreResult<()> {
        self.volume.create_folder(file::FOLDER)?;
        self.volume.create_folder(incoming::FOLDER)?;
        for name in self.volume.list(incoming::FOLDER)? {
            self.volume.remove(&format!("{}/{}", incoming::FOLDER, name?))?;
        }
        Ok(self.volume.sync_folder("")?)
    }

    /// Every file's group is asked about again. An audit then finds the small groups that were lost.
    fn rebuild(&self) -> StoreResult<Totals> {
        self.rebuilt.notify_one();
        self.database.write_blocking(Durability::Synced, |transaction| {
            let mut change = Change { rows: transaction.rows(GROUPS)?, totals: Totals::default() };
            for name in self.volume.list(file::FOLDER)? {
                let path = format!("{}/{}", file::FOLDER, name?);
                match self
                    .volume
                    .open(&path)
                    .map_err(Into::into)
                    .and_then(|file| file::read_trailer(&*file))
                {
                    Ok((id, label)) if file::path(id) == path => {
                        change.add(id, &Record { label, inline: false }, &[])?
                    }
                    _ => tracing::warn!(
                        "{} is not a readable group; leaving it alone",
                        strew_protocol::printable(&path)
                    ),
                }
            }
            change.rows.put(&TOTALS, &(), &change.totals).map(|()| change.totals)
        })
    }
}
