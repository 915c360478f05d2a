//! `bucket`.

use futures::future::OptionFuture;
use serde::Serialize;
use strew_node::{Bucket, BucketInfo, BucketRequest, Quota, Result, Versioning, printable};

use super::{attach, versions};
use crate::args::{BucketCommand, BucketRules, Global};
use crate::output;

pub async fn bucket(global: &Global, command: BucketCommand) -> Result<()> {
    let client = attach(global).await?;
    // A quota is kept in the bucket's own zone, which the other commands need not reach.
    let with_quota = match &command {
        BucketCommand::Create(rules) | BucketCommand::Set(rules)
            if rules.quota.is_some() || rules.when_full.is_some() =>
        {
            Some(client.bucket(rules.name.as_str())?)
        }
        _ => None,
    };
    let buckets = match command {
        BucketCommand::List => client.buckets().await?,
        BucketCommand::Create(rules) => {
            vec![with(client.bucket(rules.name.as_str())?.create(), &rules).await?]
        }
        BucketCommand::Set(rules) => {
            let bucket = client.bucket(rules.name.as_str())?;
            let info = with(bucket.configure(), &rules).await?;
            versions::warn_of_leftovers(&bucket, rules.keep_versions).await;
            if rules.public_read == Some(false) && !openings(&bucket).await.is_empty() {
                output::warn(
                    "its policy still makes it public; S3's DeleteBucketPolicy removes that",
                );
            }
            vec![info]
        }
        BucketCommand::Remove { name } => {
            client.bucket(name.as_str())?.remove().await?;
            return output::done(
                global,
                serde_json::json!({ "bucket": name, "removed": true }),
                &format!("removed {name}"),
            );
        }
    };
    let usage =
        OptionFuture::from(with_quota.as_ref().map(Bucket::usage)).await.and_then(Result::ok);
    if let Some(usage) = usage
        && usage
            .quota
            .is_some_and(|quota| !quota.drops_oldest() && usage.kept_bytes() > quota.bytes)
    {
        output::warn(format!(
            "it holds {} already, so it will refuse puts",
            output::bytes(usage.kept_bytes())
        ));
    }
    let mut lines = Vec::new();
    for info in &buckets {
        let bucket = client.bucket(info.bucket.as_str())?;
        // A peer of an older release has no answer, and no versions.
        let versioning = bucket.cached_versioning().await.ok().flatten();
        let (quota, public) = (usage.map(|usage| usage.quota), openings(&bucket).await);
        lines.push(Line { info, versioning, quota, public });
    }
    if global.json {
        return lines.iter().try_for_each(output::json);
    }
    let has_versions = lines.iter().any(|line| line.versioning.is_some());
    let mut head = ["BUCKET", "ZONE", "SPREAD", "POLICY", "TTL"].map(String::from).to_vec();
    head.extend(["VERSIONS", "LOCK"].map(String::from).into_iter().filter(|_| has_versions));
    head.extend(usage.map(|_| "QUOTA".into()));
    let has_public = lines.iter().any(|line| !line.public.is_empty());
    head.extend(has_public.then(|| "ANYONE MAY".into()));
    let rows = lines.iter().map(|line| {
        let mut row = row(line.info);
        row.extend(versions::columns(line.versioning).into_iter().filter(|_| has_versions));
        row.extend(usage.as_ref().map(super::usage::quota));
        let public = if line.public.is_empty() { "-".into() } else { line.public.join("; ") };
        row.extend(has_public.then(|| printable(&public).into()));
        row
    });
    output::line(output::columns(std::iter::once(head).chain(rows)))
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    info: &'a BucketInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    versioning: Option<Versioning>,
    /// Only if it was just changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    quota: Option<Option<Quota>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    public: Vec<String>,
}

async fn openings(bucket: &Bucket) -> Vec<String> {
    bucket.cached_settings().await.map(|settings| settings.openings()).unwrap_or_default()
}

fn with(request: BucketRequest, rules: &BucketRules) -> BucketRequest {
    let request = rules.zone.iter().fold(request, |request, zone| request.zone(zone.as_str()));
    let request = rules.spread.into_iter().fold(request, BucketRequest::spread);
    let request = rules.ttl.into_iter().fold(request, BucketRequest::ttl);
    let request = rules.quota.iter().fold(request, |request, quota| request.quota(quota.0));
    let request = rules.when_full.into_iter().fold(request, BucketRequest::when_full);
    let request = rules.keep_versions.into_iter().fold(request, BucketRequest::keep_versions);
    let request = rules.lock.into_iter().fold(request, BucketRequest::lock);
    let request = rules.public_read.into_iter().fold(request, BucketRequest::public_read);
    let request = if rules.force { request.force() } else { request };
    rules.keeping.policy().into_iter().fold(request, BucketRequest::policy)
}

fn row(info: &BucketInfo) -> Vec<String> {
    let ttl = info.ttl_ms.map_or("-".into(), output::duration);
    vec![
        info.bucket.to_string(),
        info.zone.to_string(),
        info.spread.to_string(),
        info.policy.to_string(),
        ttl,
    ]
}
