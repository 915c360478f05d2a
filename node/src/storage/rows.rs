//! Typed tables over one ordered map of bytes. A row's key begins with its table's tag.

use std::marker::PhantomData;
use std::ops::Bound;

use bytes::Bytes;
use redb::ReadableTable;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::encoding::{DecodeError, decode_record, encode_record};

use super::key::write_text_prefix;
use super::{RowKey, StoreResult};

type Plain = &'static [u8];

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

/// The rows of one [`Space`](super::Space), within a transaction.
pub struct Rows<T>(pub(super) T);
pub type ReadRows = Rows<redb::ReadOnlyTable<Plain, Plain>>;
pub type WriteRows<'a> = Rows<redb::Table<'a, Plain, Plain>>;

/// What either kind of transaction offers.
pub trait Readable: ReadableTable<Plain, Plain> {}
impl<T: ReadableTable<Plain, Plain>> Readable for T {}

impl<T: Readable> Rows<T> {
    pub fn get<K: RowKey, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
        key: &K,
    ) -> StoreResult<Option<V>> {
        Ok(self.with_raw(table, key, decode_record)?.transpose()?)
    }

    pub fn has<K: RowKey, V>(&self, table: &Table<K, V>, key: &K) -> StoreResult<bool> {
        Ok(self.with_raw(table, key, |_| ())?.is_some())
    }

    /// Looks at a value's stored bytes.
    pub fn with_raw<K: RowKey, V, R>(
        &self,
        table: &Table<K, V>,
        key: &K,
        look: impl FnOnce(&[u8]) -> R,
    ) -> StoreResult<Option<R>> {
        Ok(self.0.get(&*table.key(key))?.map(|value| look(value.value())))
    }

    /// Adds the stored bytes of the rows under `prefix` to `bytes`, and says whether there were any.
    pub fn join_raw<K: RowKey, V>(
        &self,
        prefix: Prefix<K, V>,
        bytes: &mut Vec<u8>,
    ) -> StoreResult<bool> {
        self.range(prefix, None)?.try_fold(false, |_, row| {
            bytes.extend_from_slice(row?.1.value());
            Ok(true)
        })
    }

    /// The rows under `prefix` whose keys come after `after`, in order.
    pub fn scan<K: RowKey, V: DeserializeOwned>(
        &self,
        prefix: Prefix<K, V>,
        after: Option<&K>,
    ) -> StoreResult<impl Iterator<Item = StoreResult<(K, V)>> + use<'_, T, K, V>> {
        Ok(self.range(prefix, after)?.map(|row| {
            let (key, value) = row?;
            Ok((read_key(key.value())?, decode_record(value.value())?))
        }))
    }

    /// As [`Self::scan`], without decoding the values.
    pub fn keys<K: RowKey, V>(
        &self,
        prefix: Prefix<K, V>,
        after: Option<&K>,
    ) -> StoreResult<impl Iterator<Item = StoreResult<K>> + use<'_, T, K, V>> {
        Ok(self.range(prefix, after)?.map(|row| read_key(row?.0.value())))
    }

    /// The keys from the first that begins with `from`, up to the first that begins with `before`.
    pub fn keys_between<K: RowKey, V, A: RowKey, B: RowKey>(
        &self,
        table: &Table<K, V>,
        from: &A,
        before: &B,
    ) -> StoreResult<impl Iterator<Item = StoreResult<K>> + use<'_, T, K, V, A, B>> {
        let (start, end) = (table.key(from), table.key(before));
        Ok(self.0.range(&*start..end.as_slice().max(&start))?.map(|row| read_key(row?.0.value())))
    }

    pub fn last<K: RowKey, V: DeserializeOwned>(
        &self,
        table: &Table<K, V>,
    ) -> StoreResult<Option<V>> {
        let row = self.range(table.all(), None)?.next_back().transpose()?;
        Ok(row.map(|(_, value)| decode_record(value.value())).transpose()?)
    }

    /// About `bytes` of rows from all tables, for a snapshot.
    pub fn export(&self, after: Option<&[u8]>, bytes: usize) -> StoreResult<Vec<(Bytes, Bytes)>> {
        let (mut page, mut total) = (Vec::new(), 0);
        for row in
            self.0.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))?
        {
            let (key, value) = row?;
            total += key.value().len() + value.value().len();
            page.push((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())));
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
    ) -> StoreResult<redb::Range<'_, Plain, Plain>> {
        let Prefix(start, _) = prefix;
        let mut end = start.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        // A zero byte makes the smallest key that is greater.
        let after = after.map(|key| [Table::<K, V>::new(start[0]).key(key), vec![0]].concat());
        let start = after.unwrap_or_default().clamp(start, end.clone());
        Ok(self.0.range(&*start..&*end)?)
    }
}

impl WriteRows<'_> {
    pub fn put<K: RowKey, V: Serialize>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
    ) -> StoreResult<()> {
        self.put_raw(table, key, &encode_record(value))
    }

    pub fn put_raw<K: RowKey, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        bytes: &[u8],
    ) -> StoreResult<()> {
        self.0.insert(&*table.key(key), bytes)?;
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
        Ok(self.0.remove(&*table.key(key))?.is_some())
    }

    /// Removes the rows from `first` to `last`, both included.
    pub fn remove_between<K: RowKey, V>(
        &mut self,
        table: &Table<K, V>,
        first: &K,
        last: &K,
    ) -> StoreResult<()> {
        Ok(self.0.retain_in(&*table.key(first)..=&*table.key(last), |_, _| false)?)
    }

    /// Adds what [`Rows::export`] gave.
    pub fn import(&mut self, page: &[(Bytes, Bytes)]) -> StoreResult<()> {
        for (key, value) in page {
            self.0.insert(&**key, &**value)?;
        }
        Ok(())
    }
}

fn read_key<K: RowKey>(bytes: &[u8]) -> StoreResult<K> {
    Ok(bytes.get(1..).and_then(|mut key| K::read(&mut key)).ok_or(DecodeError::Damaged)?)
}
