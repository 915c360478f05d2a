//! `key`, `keygen` and `--key-file`.

use std::path::Path;

use strew_node::{Bucket, EncryptionKey, Error, KeyInfo, KeyRequest, Result, Terms, printable};

use super::attach;
use super::invite::WithTerms;
use crate::args::{Global, KeyCommand, KeyFile};
use crate::{output, secrets};

pub async fn key(global: &Global, command: KeyCommand) -> Result<()> {
    let client = attach(global).await?;
    match command {
        KeyCommand::Create { name, grant, gateway } => {
            let request = client.create_key(name.as_str());
            let request = grant
                .bucket
                .iter()
                .fold(request, |request, bucket| request.bucket(bucket.as_str()));
            let request = gateway.into_iter().fold(request, KeyRequest::gateway);
            let request = if grant.read_only { request.read_only() } else { request };
            let key = if grant.append_only { request.append_only() } else { request }.await?;
            let mut terms = Terms::default();
            terms.append_only = grant.append_only;
            print_with_secret(global, &WithTerms { described: key, terms })
        }
        KeyCommand::Replace { name } => {
            print_with_secret(global, &client.replace_key(name).await?.into())
        }
        KeyCommand::List => {
            let keys = client.keys_with_terms().await?.into_iter().map(WithTerms::from);
            if global.json {
                return keys.into_iter().try_for_each(|key| output::json(&key));
            }
            let row = |WithTerms::<KeyInfo> { described: key, terms }| {
                let exposed = if terms.exposed { "; EXPOSED by an old cluster key" } else { "" };
                vec![
                    key.name.to_string(),
                    key.access_key,
                    output::time(key.created_ms),
                    format!("{}{exposed}", terms.describe(&key.grant)),
                ]
            };
            let head = ["KEY", "ACCESS KEY", "MADE", "RIGHTS"].map(String::from).to_vec();
            output::line(output::columns(std::iter::once(head).chain(keys.map(row))))
        }
        KeyCommand::Revoke { name } => {
            client.revoke_key(&name).await?;
            output::done(
                global,
                serde_json::json!({ "name": name, "revoked": true }),
                &format!("revoked {}", printable(&name)),
            )
        }
    }
}

fn print_with_secret(global: &Global, with_terms: &WithTerms<KeyInfo>) -> Result<()> {
    let WithTerms { described: key, terms } = with_terms;
    let rights = terms.describe(&key.grant);
    let text =
        format!("# {} {rights}. Its secret is not shown again.\n{}", key.name, variables(key));
    output::done(global, with_terms, &text)
}

/// Lines to paste into a shell.
pub fn variables(key: &KeyInfo) -> String {
    format!(
        "export AWS_ACCESS_KEY_ID={}\nexport AWS_SECRET_ACCESS_KEY={}",
        key.access_key,
        key.secret_key.as_deref().unwrap_or_default()
    )
}

pub fn keygen(global: &Global, file: &Path) -> Result<()> {
    secrets::create(file, &EncryptionKey::generate().to_text())?;
    let text = format!(
        "wrote {}; keep a copy away from the cluster, since nothing else can read what it encrypts",
        output::show(file)
    );
    output::done(global, serde_json::json!({ "file": file.to_string_lossy() }), &text)
}

impl KeyFile {
    /// The handle that uses the key, if one was given.
    pub fn apply(&self, bucket: Bucket) -> Result<Bucket> {
        Ok(match self.read()? {
            Some(key) => bucket.encrypted(key),
            None => bucket,
        })
    }

    /// The key, if one was given.
    pub fn read(&self) -> Result<Option<EncryptionKey>> {
        let (source, text) = match (&self.key_file, std::env::var_os("STREW_KEY")) {
            (Some(path), _) => (output::show(path), secrets::read(path)?),
            // An empty one is an error, not a reason to store plaintext.
            (None, Some(text)) => ("STREW_KEY".into(), text.to_string_lossy().into()),
            (None, None) => return Ok(None),
        };
        text.parse().map(Some).map_err(|error: Error| error.context(format!("cannot use {source}")))
    }
}
