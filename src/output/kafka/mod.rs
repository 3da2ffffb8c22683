//! Alerts to a Kafka topic. All but the address needs the cargo feature `kafka`.

mod address;
#[cfg(feature = "kafka")]
mod producer;
#[cfg(feature = "kafka")]
mod settings;

use std::path::Path;
use std::time::Duration;

use super::Courier;
pub use address::Address;

/// Waits for no broker. A run on files fails once it has waited for one for `patience`.
#[cfg(feature = "kafka")]
pub fn open(
    address: Address,
    settings: Option<&Path>,
    patience: Duration,
) -> anyhow::Result<Box<dyn Courier>> {
    // Otherwise OpenSSL frees its state at exit, under the threads of librdkafka that still use it.
    openssl_sys::init();
    let settings = settings::Settings::load(&address, settings)?;
    Ok(Box::new(producer::Kafka::new(address, settings, patience)?))
}

#[cfg(not(feature = "kafka"))]
pub fn open(address: Address, _: Option<&Path>, _: Duration) -> anyhow::Result<Box<dyn Courier>> {
    anyhow::bail!(
        "cannot write to {address}: this build has no Kafka client; \
         build one with `cargo build --release --features kafka`"
    )
}
