//! The limits that peers must agree on.

/// One kibibyte.
pub const KIB: usize = 1024;
/// One mebibyte.
pub const MIB: usize = 1024 * KIB;

/// The wire version that this release speaks.
pub const WIRE_VERSION: u16 = 1;
/// The oldest wire version that this release still talks to.
pub const OLDEST_WIRE_VERSION: u16 = 1;
/// The format of the data folders that this release writes.
pub const DISK_FORMAT: u8 = 2;
/// The format byte of a checked record. Disk formats 1 and 2 have the same records.
pub const RECORD_FORMAT: u8 = 1;

/// The longest key, as in S3.
pub const MAX_KEY_BYTES: usize = 1024;
/// The most that an object's metadata names and values add up to.
pub const MAX_METADATA_BYTES: usize = 8 * KIB;
/// The most that an object's attributes add up to.
pub const MAX_ATTRIBUTE_BYTES: usize = 24 * KIB;
/// The most that a catalog adds to those, about the object's version and its lock.
pub const MAX_RESERVED_ATTRIBUTE_BYTES: usize = 2 * KIB;
/// The most pieces in an upload, as in S3.
pub const MAX_PIECES: u16 = 10_000;
/// The longest name of a peer, zone or domain.
pub const MAX_NAME_BYTES: usize = 63;
/// The largest object: its manifest must fit one message.
pub const MAX_OBJECT_BYTES: u64 = 256 << 30;
/// The most groups in one object, for the same reason.
pub const MAX_OBJECT_GROUPS: usize = 65_536;
/// The most groups in one part: every fragment apart, and as many again that are being replaced.
pub const MAX_PART_GROUPS: usize = 2 * MAX_FRAGMENTS as usize;
/// The most that the manifests of one upload's pieces may weigh, since finishing it loads them all.
pub const MAX_UPLOAD_WEIGHT: usize = 16 * MIB;
/// The largest part.
pub const MAX_PART_BYTES: u64 = 64 << 20;
/// The most object bytes in one stripe.
pub const MAX_STRIPE_BYTES: usize = MIB;
/// The most fragments in one stripe.
pub const MAX_FRAGMENTS: u8 = 128;
/// The most replicas that a policy may ask for.
pub const MAX_REPLICAS: u8 = 32;

/// The most members in a cluster: the registry must fit one message.
pub const MAX_MEMBERS: usize = 4096;
/// The most buckets in a cluster, for the same reason.
pub const MAX_BUCKETS: usize = 4096;
/// The most zones in a cluster: each leader confers with every other.
pub const MAX_ZONES: usize = 128;
/// The most invites that are open at once.
pub const MAX_INVITES: usize = 4096;
/// The most S3 keys.
pub const MAX_KEYS: usize = 256;
/// The most buckets that a key or an invite names: a pass must fit a greeting.
pub const MAX_GRANTED_BUCKETS: usize = 64;
/// The most that the record of a cluster's keys may take, since a stranger may send one.
pub const MAX_GENERATIONS_BYTES: usize = 64 * KIB;
/// The most that the settings of all buckets take together, since every registry carries them.
pub const MAX_SETTINGS_BYTES: usize = 512 * KIB;
/// The most that one bucket's take, so that one cannot crowd out the rest.
pub const MAX_BUCKET_SETTINGS_BYTES: usize = 128 * KIB;
/// The most addresses kept for one peer.
pub const MAX_ADDRESSES: usize = 8;

/// The largest CBOR message in a frame.
pub const MAX_MESSAGE_BYTES: usize = 8 * MIB;
/// The largest from a limited member, since a message takes more memory decoded than it did to send.
pub const MAX_LIMITED_MESSAGE_BYTES: usize = 2 * MIB;
/// The largest registry, which leaves room in a message for what travels with it.
pub const MAX_REGISTRY_BYTES: usize = 6 * MIB;
/// The largest raw payload in a frame.
pub const MAX_PAYLOAD_BYTES: usize = 2 * MIB;
/// The largest message from someone who has not yet shown that they are a member.
pub const MAX_STRANGER_BYTES: usize = 8 * KIB;
/// The most rows in one page of a listing.
pub const MAX_PAGE_ROWS: usize = 1000;
/// The most groups that one call asks or tells about.
pub const MAX_BATCH_GROUPS: usize = 256;
/// The most pairs of a group and a reader that a holder counts between two reports.
pub const MAX_READINGS: usize = 2048;
/// The most writes that one peer has under way.
pub const MAX_OPEN_WRITES: usize = 512;
