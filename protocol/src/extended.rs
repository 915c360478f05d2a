//! Adds facts to a message of an earlier release, whose type is frozen.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use serde::de::value::MapAccessDeserializer;
use serde::de::{DeserializeSeed, IntoDeserializer, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The field that holds the extension. No released struct has one of this name.
const FIELD: &str = "x";

/// The struct `T` with one more field.
///
/// A release that knows only `T` skips that field, and what such a release sends arrives with the
/// extension at its default. While it has its default, the bytes are exactly those of `T`.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Extended<T, X = ()> {
    pub base: T,
    pub extension: X,
}

impl<T, X> Extended<T, X> {
    pub fn new(base: T, extension: X) -> Self {
        Self { base, extension }
    }
}

impl<T, X: Default> From<T> for Extended<T, X> {
    fn from(base: T) -> Self {
        Self::new(base, X::default())
    }
}

impl<T, X> Deref for Extended<T, X> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.base
    }
}

impl<T: fmt::Display, X> fmt::Display for Extended<T, X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.base.fmt(f)
    }
}

impl<T: Serialize, X: Serialize + Default + PartialEq> Serialize for Extended<T, X> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Both<'a, T, X> {
            #[serde(flatten)]
            base: &'a T,
            x: &'a X,
        }
        if self.extension == X::default() {
            return self.base.serialize(serializer);
        }
        Both { base: &self.base, x: &self.extension }.serialize(serializer)
    }
}

/// Serde's `flatten` would do this too, but it copies the whole message first.
impl<'de, T: Deserialize<'de>, X: Deserialize<'de> + Default> Deserialize<'de> for Extended<T, X> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ExtendedVisitor(PhantomData))
    }
}

struct ExtendedVisitor<T, X>(PhantomData<(T, X)>);

impl<'de, T: Deserialize<'de>, X: Deserialize<'de> + Default> Visitor<'de>
    for ExtendedVisitor<T, X>
{
    type Value = Extended<T, X>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a struct")
    }

    fn visit_map<M: MapAccess<'de>>(self, fields: M) -> Result<Self::Value, M::Error> {
        let mut extension = X::default();
        let base_fields = BaseFields { fields, extension: &mut extension };
        let base = T::deserialize(MapAccessDeserializer::new(base_fields))?;
        Ok(Extended { base, extension })
    }
}

/// Passes on every field but the extension, which it keeps.
struct BaseFields<'a, M, X> {
    fields: M,
    extension: &'a mut X,
}

impl<'de, M: MapAccess<'de>, X: Deserialize<'de>> MapAccess<'de> for BaseFields<'_, M, X> {
    type Error = M::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, M::Error> {
        while let Some(name) = self.fields.next_key::<String>()? {
            if name != FIELD {
                return seed.deserialize(name.into_deserializer()).map(Some);
            }
            *self.extension = self.fields.next_value()?;
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, M::Error> {
        self.fields.next_value_seed(seed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Heartbeat;
    use crate::encoding::{decode, encode};

    fn base() -> Heartbeat {
        Heartbeat { used: 7, seat: Some(3), ..Heartbeat::default() }
    }

    #[test]
    fn a_release_that_knows_only_the_base_reads_it() {
        let bytes = encode(&Extended::new(base(), Some(9_u32)));
        assert_eq!(decode(&bytes), Ok(base()));
        assert_eq!(decode(&bytes), Ok(Extended::new(base(), Some(9_u32))));
    }

    #[test]
    fn a_default_extension_changes_no_byte() {
        let plain = Extended::new(base(), None::<u32>);
        assert_eq!(encode(&plain), encode(&base()));
        assert_eq!(decode(&encode(&base())), Ok(plain));
    }
}
