//! `bucket`.

use std::time::Duration;

use strew_node::{BucketInfo, BucketRequest, Result};

use super::attach;
use crate::args::{BucketCommand, BucketRules, Global};
use crate::output;

pub async fn bucket(global: &Global, command: BucketCommand) -> Result<()> {
    let client = attach(global).await?;
    let buckets = match command {
        BucketCommand::List => client.buckets().await?,
        BucketCommand::Create(rules) => {
            vec![with(client.bucket(rules.name.as_str())?.create(), &rules).await?]
        }
        BucketCommand::Set(rules) => {
            vec![with(client.bucket(rules.name.as_str())?.configure(), &rules).await?]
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
    if global.json {
        return buckets.iter().try_for_each(output::json);
    }
    let head = ["BUCKET", "ZONE", "SPREAD", "POLICY", "TTL"].map(String::from).to_vec();
    output::line(output::columns(std::iter::once(head).chain(buckets.iter().map(row))))
}

fn with(request: BucketRequest, rules: &BucketRules) -> BucketRequest {
    let request = rules.zone.iter().fold(request, |request, zone| request.zone(zone.as_str()));
    let request = rules.spread.into_iter().fold(request, BucketRequest::spread);
    let request = rules.ttl.into_iter().fold(request, BucketRequest::ttl);
    rules.keeping.policy().into_iter().fold(request, BucketRequest::policy)
}

fn row(info: &BucketInfo) -> Vec<String> {
    let ttl = info
        .ttl_ms
        .map_or("-".into(), |ms| humantime::format_duration(Duration::from_millis(ms)).to_string());
    vec![
        info.bucket.to_string(),
        info.zone.to_string(),
        info.spread.to_string(),
        info.policy.to_string(),
        ttl,
    ]
}
