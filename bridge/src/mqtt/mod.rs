//! Stores the messages of an MQTT broker.
//!
//! The broker keeps the session while this side is away, and sends again whatever was not acknowledged.
//! A message is acknowledged only once it is in the outbox, on disk. So none is lost, and one that was
//! stored just before a failure is stored twice. Each connection has a client of its own, so that no
//! acknowledgement can outlive the connection on which its message came.

mod broker;
mod ingest;
mod keys;

pub use self::broker::Broker;
pub use self::ingest::MqttIngest;
