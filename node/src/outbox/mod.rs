//! Puts that are durable on this peer, and are forwarded in order when the cluster can take them.
//!
//! Each entry is one `file`, whose name gives its number and its state, so a change of state is a
//! rename. `index` lists them in memory, and is read from the folder at each start. The
//! [`Forwarder`] sends each bucket's entries one at a time. An entry carries a ticket that the
//! catalog remembers, so one that is sent again after a crash is not stored twice.

mod draft;
mod file;
mod forward;
mod index;

use std::sync::Arc;

use futures::TryStreamExt;
use parking_lot::Mutex;
use strew_protocol::calls::control::{Get, Opened, Put};
use strew_protocol::command::Condition;
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::report::{ObjectInfo, Queued};
use strew_protocol::{Error, ErrorKind, Header, ObjectName, Reliability, Result, Version};
use tokio::sync::Notify;

use self::draft::Draft;
use self::file::{FOLDER, Record, State};
use self::index::{Index, Item};
use crate::host::clock_ms;
use crate::storage::{File, StoreError, StoreResult, Volume};
use crate::tasks::{Deadline, blocking};
use crate::transfer::{ByteStream, Payload, select};

pub use forward::Forwarder;

/// The queued puts on this peer's disk, up to a capacity.
pub struct Outbox {
    volume: Arc<dyn Volume>,
    capacity: u64,
    index: Mutex<Index>,
    /// Held from a change to the folder until the index shows it.
    filing: Mutex<()>,
    changed: Notify,
}

/// The outbox in figures.
pub struct Backlog {
    pub entries: u64,
    pub bytes: u64,
    pub waiting: Option<String>,
    pub refused: Vec<Queued>,
}

impl Outbox {
    pub fn open(volume: Arc<dyn Volume>, capacity: u64) -> StoreResult<Arc<Self>> {
        let names = match volume.list(FOLDER) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
            names => names?.collect::<Result<_, _>>()?,
        };
        let mut index = Index { next: 1, ..Index::default() };
        for (number, state) in names.iter().filter_map(|name| file::parse(name)) {
            let path = file::path(number, state);
            if state == State::Draft {
                index.leftovers.extend(volume.remove(&path).is_err().then_some(path));
                continue;
            }
            index.next = index.next.max(number.saturating_add(1));
            match file::record(&*volume.open(&path)?) {
                Ok(Record { put, size, .. }) => {
                    index.insert(number, Item { name: put.name, size, state, refusal: None })
                }
                Err(error) => {
                    tracing::warn!("{path} cannot be forwarded, and is left as it is: {error}")
                }
            }
        }
        let (filing, changed) = Default::default();
        Ok(Arc::new(Self { volume, capacity, index: Mutex::new(index), filing, changed }))
    }

    /// Returns once the object is on this peer's disk.
    pub async fn queue(
        self: &Arc<Self>,
        mut put: Put,
        Payload { mut bytes, closing }: Payload,
    ) -> Result<ObjectInfo> {
        if put.condition != Condition::Always {
            return Err(Error::invalid("a put that is only queued can take no condition").note("nobody would be there to hear that it failed; leave out the condition, or --ack local"));
        }
        let mut draft = Draft::new(self.clone());
        draft.grow_to(put.size.unwrap_or(0))?;
        // The draft travels with the disk's work, so that a dropped future cannot leave its file behind.
        let (mut draft, file) =
            blocking(move || draft.create().map(|file| (draft, file))).await.map_err(unwritable)?;
        let (mut hasher, mut size) = (blake3::Hasher::new(), 0);
        while let Some(piece) = bytes.try_next().await? {
            let (file, offset) = (file.clone(), size);
            size += piece.len() as u64;
            draft.grow_to(size)?;
            hasher.update(&piece);
            blocking(move || Ok(file.write(offset, &piece)?)).await.map_err(unwritable)?;
        }
        put.attributes = closing.add_to(&put.attributes)?;
        let record = Record {
            put,
            size,
            blake3: hasher.finalize().into(),
            ticket: rand::random(),
            time_ms: clock_ms(),
        };
        blocking(move || draft.file(&*file, &record).map(|()| describe(record)))
            .await
            .map_err(unwritable)
    }

    /// Opens the entry that is asked for, or else the key's newest.
    pub async fn get(self: &Arc<Self>, get: &Get) -> Result<Option<(Opened, ByteStream)>> {
        let number = get.entry.or_else(|| Some(self.index.lock().last_of(&get.name)?.0));
        let Some((record, file)) = self.open_entry(number, true).await.map_err(unreadable)? else {
            return get.entry.map_or(Ok(None), |entry| Err(no_entry(entry)));
        };
        let (seal, stored) = (record.put.seal, record.size);
        let (opened, range) = select(get.range, describe(record), seal, stored)?;
        Ok(Some((opened, file::stream(file, range))))
    }

    pub async fn stat(self: &Arc<Self>, name: &ObjectName) -> Result<Option<ObjectInfo>> {
        let number = self.index.lock().last_of(name).map(|(number, _)| number);
        Ok(self
            .open_entry(number, false)
            .await
            .map_err(unreadable)?
            .map(|(record, _)| describe(record)))
    }

    /// Runs a put or a delete that does not go through the outbox, after the key's entries.
    ///
    /// One that was turned down is then given up, since it would otherwise land on top of what came later.
    pub async fn overtake<T>(
        self: &Arc<Self>,
        name: &ObjectName,
        deadline: Deadline,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut displaced = None;
        self.index.lock().displaced.remove(name);
        while let Some(number) = self.wait_behind(name, deadline).await? {
            self.index.lock().displaced.insert(name.clone(), number);
            self.change(number, State::Refused, Some(State::Replaced), None).await?;
            displaced = Some(number);
        }
        let written = write.await;
        let Some(number) = displaced else { return written };
        // A delete that found nothing still means that the key is not wanted.
        let is_void = written.as_ref().is_err_and(|error| {
            !matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::NotFound)
        });
        let (outbox, name) = (self.clone(), name.clone());
        let ending = blocking(move || {
            let (_filing, mut index) = (outbox.filing.lock(), outbox.index.lock());
            let is_alone =
                index.displaced.remove(&name) == Some(number) && index.items.contains_key(&number);
            if !is_void || !is_alone {
                return Ok(());
            }
            index.newest.insert(name, number);
            drop(index);
            outbox.refile(number, State::Replaced, Some(State::Refused), None)
        });
        drop(ending.await);
        written
    }

    /// Waits until no entry of a key is on its way, and gives the one that was turned down, if any.
    pub async fn wait_behind(&self, name: &ObjectName, deadline: Deadline) -> Result<Option<u64>> {
        loop {
            let changed = self.changed.notified();
            let last = self.index.lock().last_of(name);
            let Some((_, State::Queued)) = last else { return Ok(last.map(|(number, _)| number)) };
            tokio::time::timeout(deadline.left(), changed).await.map_err(|_| {
            Error::unavailable(format!("an earlier put of {name} is still in this peer's outbox")).note("nothing was changed; try again once it has gone, or queue a put behind it with --ack local")
        })?;
        }
    }

    pub fn list(&self, from: u64) -> Vec<Queued> {
        self.index.lock().list(from).take(MAX_PAGE_ROWS).collect()
    }

    pub fn backlog(&self) -> Backlog {
        let index = self.index.lock();
        Backlog {
            entries: index.items.len() as u64,
            bytes: index.items.values().map(|item| item.size).sum(),
            waiting: index.obstacles.values().next().cloned(),
            refused: index.list(0).filter(|entry| entry.refused.is_some()).take(100).collect(),
        }
    }

    pub async fn discard(self: &Arc<Self>, number: u64) -> Result<()> {
        let state = || self.index.lock().items.get(&number).map(|item| item.state);
        state().ok_or_else(|| no_entry(number))?;
        while let Some(state) = state() {
            self.change(number, state, None, None).await?;
        }
        self.index.lock().displaced.retain(|_, displaced| *displaced != number);
        Ok(())
    }

    async fn open_entry(
        self: &Arc<Self>,
        number: Option<u64>,
        verify: bool,
    ) -> StoreResult<Option<(Record, Arc<dyn File>)>> {
        let (Some(number), outbox) = (number, self.clone()) else { return Ok(None) };
        let opening = blocking(move || {
            let filing = outbox.filing.lock();
            let Some(state) = outbox.index.lock().items.get(&number).map(|item| item.state) else {
                return Ok(None);
            };
            let file = outbox.volume.open(&file::path(number, state))?;
            drop(filing);
            let record = file::record(&*file)?;
            if verify && !file::is_whole(&*file, &record)? {
                return Err(StoreError::Damaged("its bytes do not match their hash".into()));
            }
            Ok(Some((record, file)))
        });
        opening.await
    }

    /// Moves an entry on, if it is still in the state `from`. With no next state it is removed.
    async fn change(
        self: &Arc<Self>,
        number: u64,
        from: State,
        to: Option<State>,
        refusal: Option<String>,
    ) -> Result<()> {
        let outbox = self.clone();
        let changing = blocking(move || {
            let _filing = outbox.filing.lock();
            outbox.refile(number, from, to, refusal)
        });
        changing.await.map_err(unwritable)
    }

    fn refile(
        &self,
        number: u64,
        from: State,
        to: Option<State>,
        refusal: Option<String>,
    ) -> StoreResult<()> {
        let index = self.index.lock();
        let Some(item) = index.items.get(&number).filter(|item| item.state == from) else {
            return Ok(());
        };
        let is_newest = index.newest.get(&item.name) == Some(&number);
        drop(index);
        let to = to.map(|to| if is_newest { to } else { State::Replaced });
        let path = file::path(number, from);
        match to {
            Some(to) if self.volume.exists(&path)? => {
                self.volume.rename(&path, &file::path(number, to))?
            }
            _ => self.volume.remove(&path)?,
        }
        // The catalog remembers only a bucket's last entry, so this must be on disk before the next is sent.
        self.volume.sync_folder(FOLDER)?;
        let mut index = self.index.lock();
        if let Some((item, state)) = index.remove(number).zip(to) {
            index.insert(number, Item { state, refusal: refusal.or(item.refusal), ..item });
        }
        self.changed.notify_waiters();
        Ok(())
    }
}

fn describe(Record { put, size, blake3, time_ms, .. }: Record) -> ObjectInfo {
    let blake3 = put.seal.is_none().then_some(blake3);
    let header = Header {
        size,
        blake3,
        seal: put.seal,
        attributes: put.attributes.clone(),
        ..Header::default()
    };
    ObjectInfo {
        bucket: put.name.bucket,
        key: put.name.key,
        size: header.plain_size(),
        encrypted: put.seal.is_some(),
        blake3: blake3.map(|hash| hash.to_string()),
        version: Version::default(),
        meta_version: Version::default(),
        modified_ms: time_ms,
        meta: put.meta,
        etag: header.etag(),
        attributes: put.attributes,
        location: put.location,
        ttl_ms: put.ttl_ms,
        queued: true,
        policy: put.policy,
        strategy: put.strategy,
        target: put.policy.target(),
        reliability: Reliability::clamped(0.0),
        under_target: true,
        stored_bytes: 0,
        parts: Vec::new(),
        explanation: Vec::new(),
    }
}

fn full() -> Error {
    Error::refused("the outbox is full").note("nothing was queued, and nothing was dropped")
}

fn unwritable(error: StoreError) -> Error {
    if error.is_full() {
        error.keep_in(full().note("its disk has no room"))
    } else {
        Error::from(error).context("cannot write to the outbox")
    }
}

fn no_entry(number: u64) -> Error {
    Error::not_found(format!("the outbox has no entry {number}")).note("`strew outbox` lists them")
}

fn unreadable(error: StoreError) -> Error {
    Error::from(error).context("cannot read an entry of the outbox")
}
