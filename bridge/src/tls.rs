//! Whom a TLS client trusts.

use std::path::Path;
use std::sync::Arc;

use strew_node::{Error, Result};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::files::show;

/// Trusts the certificates in a PEM file, or with none those that the system does.
pub fn client_config(authorities: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    match authorities {
        Some(path) => {
            let unusable = |error: Error| {
                error
                    .context(format!("cannot use {} for TLS", show(path)))
                    .note("give a PEM file of certificates")
            };
            let certificates = CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect::<Result<Vec<_>, _>>);
            roots.add_parsable_certificates(
                certificates.map_err(|error| unusable(Error::invalid_from(error)))?,
            );
            if roots.is_empty() {
                return Err(unusable(Error::invalid("it has no certificate")));
            }
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            if roots.is_empty() {
                return Err(Error::invalid("this system trusts no certificate")
                    .note("install ca-certificates, or give --ca-file"));
            }
        }
    }
    #[allow(
        deprecated,
        reason = "ring has no post-quantum exchange, but Noise has brought it already"
    )]
    let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::other_from)?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

/// Words for a handshake that failed. A board with no clock battery fails it until its clock is set.
pub fn untrusted(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("TLS failed: {cause}")).note(
        "check the port, and this machine's clock; for a certificate of your own, give --ca-file",
    ).note("for a server with no TLS, write mqtt:// or http://")
}
