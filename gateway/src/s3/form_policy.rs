//! Holds a form's fields to the policy that a key has signed for it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use s3s::post_policy::{PostPolicy, PostPolicyCondition};
use s3s::{S3Error, S3Result, s3_error};

use super::answers::{millis, millis_of};
use super::errors::bad_argument;
use super::gateway::S3Gateway;
use super::signing::{Signer, v2, v4};

/// By name, in lower case.
pub type Fields = BTreeMap<String, String>;

/// The fields that a policy need not name. A checksum can only get its own upload refused.
const FREE_FIELDS: [&str; 4] = ["awsaccesskeyid", "policy", "signature", "x-amz-signature"];
const FREE_STARTS: [&str; 2] = ["x-ignore-", "x-amz-checksum-"];

/// Gives the key that signed, and the sizes that the file may have.
pub async fn check(
    gateway: &S3Gateway,
    fields: &Fields,
    bucket: &str,
) -> S3Result<(Signer, RangeInclusive<u64>)> {
    let (signer, policy) = signed_policy(gateway, fields).await?;
    // Some libraries break their base 64 into lines.
    let policy =
        PostPolicy::from_base64(&policy.replace(char::is_whitespace, "")).map_err(|error| {
            s3_error!(InvalidPolicyDocument, "the form's policy is malformed: {error}")
        })?;
    if millis_of(&policy.expiration) <= millis(SystemTime::now()) {
        return Err(against_policy("Policy expired."));
    } else if fields.get("bucket").is_some_and(|named| named != bucket) {
        return Err(against_policy("the field bucket is not the bucket that was posted to"));
    }
    let value_of = |name: &str| match name {
        "bucket" => bucket,
        name => fields.get(name).map_or("", String::as_str),
    };
    let (mut named, mut sizes) = (Vec::new(), 0..=u64::MAX);
    for condition in &policy.conditions {
        let (operator, field, operand, holds) = match condition {
            PostPolicyCondition::Eq { field, value } => {
                ("eq", field, value, value_of(field) == value)
            }
            PostPolicyCondition::StartsWith { field, prefix } => {
                ("starts-with", field, prefix, starts_with(field, value_of(field), prefix))
            }
            &PostPolicyCondition::ContentLengthRange { min, max } => {
                sizes = min.max(*sizes.start())..=max.min(*sizes.end());
                continue;
            }
        };
        if !holds {
            let failed =
                format!(r#"Policy Condition failed: ["{operator}", "${field}", "{operand}"]"#);
            return Err(against_policy(&failed));
        }
        named.push(field.as_str());
    }
    let is_free = |name: &str| {
        FREE_FIELDS.contains(&name) || FREE_STARTS.iter().any(|it| name.starts_with(it))
    };
    let mut sent = fields.keys().map(String::as_str).chain(["bucket"]);
    match sent.find(|name| !is_free(name) && !named.contains(name)) {
        Some(extra) => Err(against_policy(&format!("Extra input fields: {extra}"))),
        None => Ok((signer, sizes)),
    }
}

async fn signed_policy<'a>(gateway: &S3Gateway, fields: &'a Fields) -> S3Result<(Signer, &'a str)> {
    let has_any = |names: &[&str]| names.iter().any(|name| fields.contains_key(*name));
    let field = |name: &str| {
        let missing = || bad_argument(name, format!("the field {name} must come before the file"));
        fields.get(name).map(String::as_str).ok_or_else(missing)
    };
    let signer = if has_any(&["x-amz-signature", "x-amz-credential"]) {
        let credential = (field("x-amz-credential")?, field("x-amz-date")?);
        v4::verify_form(gateway, credential, field("policy")?, field("x-amz-signature")?).await?
    } else if has_any(&["signature", "awsaccesskeyid"]) {
        v2::verify_form(gateway, field("awsaccesskeyid")?, field("policy")?, field("signature")?)
            .await?
    } else {
        return Err(s3_error!(
            AccessDenied,
            "a form must be signed, since nobody writes without a key"
        ));
    };
    Ok((signer, field("policy")?))
}

/// A browser would go by the last of several content types, so each must begin that way.
fn starts_with(field: &str, value: &str, prefix: &str) -> bool {
    match field {
        "content-type" => value.split(',').all(|kind| kind.trim().starts_with(prefix)),
        _ => value.starts_with(prefix),
    }
}

fn against_policy(why: &str) -> S3Error {
    s3_error!(AccessDenied, "Invalid according to Policy: {why}")
}
