//! Typed tables over one ordered map of bytes. A row's key begins with its table's tag.

use std::cell::{RefCell, RefMut};
use std::marker::PhantomData;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::encoding::{DecodeError, decode, encode, unwrap_record, wrap_record};

use super::key::write_text_prefix;
use super::memtable::{Change, Shared, weight};
use super::view::{Row, View};
use super::{RowKey, SPACES, Space, StoreResult};

/// A table with keys `K` and values `V`.
pub struct Table<K, V>(u8, PhantomData<fn(K) -> V>);

/// The start of some keys of a table.
pub struct Prefix<K, V>(Vec<u8>, PhantomData<fn(K) -> V>);

impl<K: RowKey, V> Table<K, V> {
    /// A tag is part of the disk format, and is never given a second meaning.
    pub const fn new(tag: u8) -> Self {
        Self(tag, PhantomData)
    }

    pub fn all(&self) -> Prefix<K, V> {
        self.under(&())
    }

    /// The rows whose keys begin with `start`.
    pub fn under(&self, start: &impl RowKey) -> Prefix<K, V> {
        Prefix(self.key(start), PhantomData)
    }

    fn key(&self, key: &impl RowKey) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(64);
        bytes.push(self.0);
        key.write(&mut bytes);
        bytes
    }
}

impl<K, V> Prefix<K, V> {
    /// Narrows it to keys whose next field begins with `text`.
    pub fn and_text(mut self, text: &str) -> Self {
        write_text_prefix(text, &mut self.0);
        self
    }
}

/// The rows of one [`Space`], as of one moment or within a transaction.
pub struct Rows<T>(pub(super) T);
pub type ReadRows = Rows<View>;
pub type WriteRows<'a> = Rows<RefMut<'a, Draft>>;

/// Changes to a database that take effect together.
pub struct Transaction(pub(super) [RefCell<Draft>; SPACES]);

impl Transaction {
    /// Fails while the same space's rows are still held.
    pub fn rows(&self, space: Space) -> StoreResult<WriteRows<'_>> {
        let draft = self.0[space.index()].try_borrow_mut();
        Ok(Rows(draft.map_err(|error| std::io::Error::other(error.to_string()))?))
    }
}

/// One space as a transaction has left it so far, and the changes that made it so.
pub struct Draft {
    pub(super) view: View,
    pub(super) changes: Vec<(Shared, Change)>,
    pub(super) bytes: usize,
}

impl Draft {
    pub(super) fn new(view: View) -> Self {
        Self { view, changes: Vec::new(), bytes: 0 }
    }

    fn put(&mut self, key: &[u8], value: &[u8]) {
        let key = Shared::from(key);
        let change = Some(Shared::from(value));
        self.view.recent.insert(key.clone(), change.clone());
        self.note(key, change);
    }

    fn remove(&mut self, key: &[u8]) -> StoreResult<bool> {
        let has_older = self.view.get_older(key)?.is_some();
        let exists = self.view.recent.rows.get(key).map_or(has_older, Option::is_some);
        if exists {
            let key = Shared::from(key);
            match has_older {
                true => self.view.recent.insert(key.clone(), None),
                false => self.view.recent.forget(&key),
            }
            self.note(key, None);
        }
        Ok(exists)
    }

    fn note(&mut self, key: Shared, change: Change) {
        self.bytes += weight(key.len(), &change);
        self.changes.push((key, change));
    }
}

/// What both kinds of rows can be read through.
pub trait Readable {
    fn view(&self) -> &View;
}

impl Readable for View {
    fn view(&self) -> &View {
        self
    }
}

impl Readable for RefMut<'_, Draft> {
    fn view(&self) -> &View {
        &self.view
    }
}

/// Rows from [`Rows::export`] that match their checksums.
pub struct Imported(Vec<(Bytes, Bytes)>);

impl Imported {
    pub fn check(page: impl IntoIterator<Item = (Bytes, Bytes)>) -> Result<Self, DecodeError> {
        let check = |(key, value): (Bytes, Bytes)| match key.first() {
            None | Some(&u8::MAX) => Err(DecodeError::Damaged),
            Some(_) if value.is_empty() => Ok((key, value)),
            Some(_) => Ok((key, value.slice_ref(unwrap_record(&value)?))),
        };
        page.into_iter().map(check).collect::<Result<_, _>>().map(Self)
    }
}

impl<T: Readable> Rows<T> {
    pub fn get<K: RowKey, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> StoreResult<Option<V>> {
        Ok(self.with_raw(table, key, decode)?.transpose()?)
    }

    pub fn has<K: RowKey, V>(&self, table: &Table<K, V>, key: &K) -> StoreResult<bool> {
        Ok(self.with_raw(table, key, |_| ())?.is_some())
    }

    /// Looks at a value's CBOR.
    pub fn with_raw<K: RowKey, V, R>(
        &self,
        table: &Table<K, V>,
        key: &K,
        look: impl FnOnce(&[u8]) -> R,
    ) -> StoreResult<Option<R>> {
        Ok(self.0.view().get(&table.key(key))?.map(|row| look(row.value())))
    }

    /// The rows under `prefix` whose keys come after `after`, in order.
    pub fn scan<K: RowKey, V: DeserializeOwned>(
        &self,
        prefix: Prefix<K, V>,
        after: Option<&K>,
    ) -> StoreResult<impl Iterator<Item = StoreResult<(K, V)>> + use<'_, T, K, V>> {
        Ok(self.range(prefix, after).map(|row| {
            let row = row?;
            Ok((read_key(row.key())?, decode(row.value())?))
        }))
    }

    /// As [`Self::scan`], without decoding the values.
    pub fn keys<K: RowKey, V>(
        &self,
        prefix: Prefix<K, V>,
        after: Option<&K>,
    ) -> StoreResult<impl Iterator<Item = StoreResult<K>> + use<'_, T, K, V>> {
        Ok(self.range(prefix, after).map(|row| read_key(row?.key())))
    }

    /// The keys from the first that begins with `from`, up to the first that begins with `before`.
    pub fn keys_between<K: RowKey, V, A: RowKey, B: RowKey>(
        &self,
        table: &Table<K, V>,
        from: &A,
        before: &B,
    ) -> StoreResult<impl Iterator<Item = StoreResult<K>> + use<'_, T, K, V, A, B>> {
        let rows = self.0.view().range(table.key(from), table.key(before));
        Ok(rows.map(|row| read_key(row?.key())))
    }

    /// About `bytes` of rows from all tables, for another peer. Each value is a checked record, as
    /// it is in disk format 1.
    pub fn export(&self, after: Option<&[u8]>, bytes: usize) -> StoreResult<Vec<(Bytes, Bytes)>> {
        let start = after.map_or(Vec::new(), |after| [after, &[0]].concat());
        let mut page = Vec::new();
        let mut total = 0;
        for row in self.0.view().range(start, vec![u8::MAX]) {
            let row = row?;
            let value = if row.value().is_empty() { Vec::new() } else { wrap_record(row.value()) };
            total += row.key().len() + value.len();
            page.push((Bytes::copy_from_slice(row.key()), value.into()));
            if total >= bytes {
                break;
            }
        }
        Ok(page)
    }

    fn range<K: RowKey, V>(
        &self,
        prefix: Prefix<K, V>,
        after: Option<&K>,
    ) -> impl Iterator<Item = StoreResult<Row<'_>>> + use<'_, T, K, V> {
        let Prefix(start, _) = prefix;
        let mut end = start.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        // A zero byte makes the smallest key that is greater.
        let after = after.map(|key| [Table::<K, V>::new(start[0]).key(key), vec![0]].concat());
        self.0.view().range(after.unwrap_or_default().max(start), end)
    }
}

impl WriteRows<'_> {
    pub fn put<K: RowKey, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> StoreResult<()> {
        self.put_raw(table, key, &encode(value))
    }

    /// As [`Self::put`], for a value that is CBOR already.
    pub fn put_raw<K: RowKey, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        cbor: &[u8],
    ) -> StoreResult<()> {
        self.0.put(&table.key(key), cbor);
        Ok(())
    }

    /// Adds or removes a row that is only a key.
    pub fn set<K: RowKey>(
        &mut self,
        table: &Table<K, ()>,
        key: &K,
        present: bool,
    ) -> StoreResult<()> {
        if present { self.put_raw(table, key, &[]) } else { self.remove(table, key).map(drop) }
    }

    /// Removes a row, and says whether there was one.
    pub fn remove<K: RowKey, V>(&mut self, table: &Table<K, V>, key: &K) -> StoreResult<bool> {
        self.0.remove(&table.key(key))
    }

    /// Removes the rows from `first` to `last`, both included.
    pub fn remove_between<K: RowKey, V>(
        &mut self,
        table: &Table<K, V>,
        first: &K,
        last: &K,
    ) -> StoreResult<()> {
        let before = self.0.view.clone();
        let mut rows = before.range(table.key(first), [table.key(last), vec![0]].concat());
        rows.try_for_each(|row| self.0.remove(row?.key()).map(drop))
    }

    pub fn import(&mut self, page: &Imported) {
        page.0.iter().for_each(|(key, value)| self.0.put(key, value));
    }
}

fn read_key<K: RowKey>(bytes: &[u8]) -> StoreResult<K> {
    Ok(bytes.get(1..).and_then(|mut key| K::read(&mut key)).ok_or(DecodeError::Damaged)?)
}
