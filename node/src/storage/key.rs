use strew_protocol::segment::SegmentId;
use strew_protocol::{
    BucketName, GroupId, Key, Name, ObjectName, PeerId, PublicKey, Run, UploadId, UploadName,
    Version, WriteId,
};

/// A row's key, or the start of one. The bytes sort as the values do.
pub trait RowKey: Sized {
    fn write(&self, bytes: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// Writes text so that it can be followed by more, even if it contains a zero byte.
///
/// UTF-8 never holds 0xFF, so adding one to each byte keeps the order and frees zero to end it.
pub fn write_text_prefix(text: &str, bytes: &mut Vec<u8>) {
    bytes.extend(text.bytes().map(|byte| byte + 1));
}

fn read_text(bytes: &mut &[u8]) -> Option<String> {
    let (text, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == 0)?);
    *bytes = &rest[1..];
    String::from_utf8(text.iter().map(|byte| byte - 1).collect()).ok()
}

fn read_array<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (array, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*array)
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl RowKey for $number {
            fn write(&self, bytes: &mut Vec<u8>) {
                bytes.extend(self.to_be_bytes());
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                read_array(bytes).map(Self::from_be_bytes)
            }
        }
    )*};
}
numbers!(u32, u64);

macro_rules! texts {
    ($($text:ty),*) => {$(
        impl RowKey for $text {
            fn write(&self, bytes: &mut Vec<u8>) {
                write_text_prefix(self.as_str(), bytes);
                bytes.push(0);
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                read_text(bytes)?.try_into().ok()
            }
        }
    )*};
}
texts!(BucketName, Key, Name);

macro_rules! structs {
    ($($name:ident { $($field:tt),* })*) => {$(
        impl RowKey for $name {
            fn write(&self, bytes: &mut Vec<u8>) {
                $(self.$field.write(bytes);)*
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: RowKey::read(bytes)?),* })
            }
        }
    )*};
}
structs! {
    PeerId { 0 }
    Run { 0 }
    Version { 0 }
    UploadId { 0 }
    UploadName { object, id }
    WriteId { peer, run, sequence }
    GroupId { 0, 1 }
    ObjectName { bucket, key }
}

impl RowKey for SegmentId {
    fn write(&self, bytes: &mut Vec<u8>) {
        self.0.write(bytes);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self::new)
    }
}

impl RowKey for PublicKey {
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.0);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        read_array(bytes).map(Self)
    }
}

impl RowKey for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl<A: RowKey, B: RowKey> RowKey for (A, B) {
    fn write(&self, bytes: &mut Vec<u8>) {
        self.0.write(bytes);
        self.1.write(bytes);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn keys_come_back_and_sort_as_their_values_do(
            a in ("[\\x00a/é\u{10ffff}]{1,4}", any::<u64>()),
            b in ("[\\x00a/é\u{10ffff}]{1,4}", any::<u64>()),
        ) {
            let [a, b] = [a, b].map(|(text, number)| (text.parse::<Key>().unwrap(), number));
            let [bytes_a, bytes_b] = [&a, &b].map(|key| {
                let mut bytes = Vec::new();
                key.write(&mut bytes);
                bytes
            });
            prop_assert_eq!(bytes_a.cmp(&bytes_b), a.cmp(&b));
            prop_assert_eq!(RowKey::read(&mut &bytes_a[..]), Some(a));
        }
    }
}
