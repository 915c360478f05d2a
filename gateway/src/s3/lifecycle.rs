//! A bucket's lifecycle in S3's terms, and what an answer says of when an object expires.

use std::collections::HashSet;
use std::time::SystemTime;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use s3s::dto::{
    self, DeleteBucketLifecycleInput, DeleteBucketLifecycleOutput,
    GetBucketLifecycleConfigurationInput, GetBucketLifecycleConfigurationOutput,
    PutBucketLifecycleConfigurationInput, PutBucketLifecycleConfigurationOutput,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{BucketSettings, ExpiryDate, Key, LifecycleRule, ObjectInfo, SettingChange};

use super::answers::{Answer, DAY_MS, exact_timestamp, http_date, millis, millis_of, ok};
use super::errors::{bad_argument, in_bucket, lacking, unset};
use super::gateway::S3Gateway;
use super::tags;

/// These are S3's limits.
const MAX_RULES: usize = 1000;
const MAX_ID_CHARS: usize = 255;
const MAX_SPARED_VERSIONS: i32 = 100;
/// Stands for a rule's id where an object has a TTL.
const TTL: &str = "ttl";
const IN_QUOTES: &AsciiSet = &CONTROLS.add(b'"').add(b'%').add(b'\\');

pub async fn get_bucket_lifecycle_configuration(
    gateway: &S3Gateway,
    request: S3Request<GetBucketLifecycleConfigurationInput>,
) -> Answer<GetBucketLifecycleConfigurationOutput> {
    let settings = gateway.settings(&request.input.bucket).await?;
    if settings.lifecycle.is_empty() {
        return Err(unset("NoSuchLifecycleConfiguration", "lifecycle"));
    }
    let rules = Some(settings.lifecycle.iter().map(describe).collect());
    ok(GetBucketLifecycleConfigurationOutput { rules, ..Default::default() })
}

pub async fn put_bucket_lifecycle_configuration(
    gateway: &S3Gateway,
    request: S3Request<PutBucketLifecycleConfigurationInput>,
) -> Answer<PutBucketLifecycleConfigurationOutput> {
    let sent = request.input.lifecycle_configuration.map(|it| it.rules).unwrap_or_default();
    if !(1..=MAX_RULES).contains(&sent.len()) {
        return Err(s3_error!(MalformedXML, "a lifecycle has from 1 to {MAX_RULES} rules"));
    }
    let rules = sent.into_iter().map(read_rule).collect::<S3Result<Vec<_>>>()?;
    let mut ids = HashSet::new();
    if let Some(rule) = rules.iter().find(|rule| !ids.insert(&rule.id)) {
        return Err(bad_argument("ID", format!("two rules have the ID {}", rule.id)));
    }
    gateway.change_setting(&request.input.bucket, SettingChange::Lifecycle(rules)).await?;
    ok(PutBucketLifecycleConfigurationOutput::default())
}

pub async fn delete_bucket_lifecycle(
    gateway: &S3Gateway,
    request: S3Request<DeleteBucketLifecycleInput>,
) -> Answer<DeleteBucketLifecycleOutput> {
    gateway.change_setting(&request.input.bucket, SettingChange::Lifecycle(Vec::new())).await?;
    ok(DeleteBucketLifecycleOutput::default())
}

fn read_rule(sent: dto::LifecycleRule) -> S3Result<LifecycleRule> {
    let mut rule = LifecycleRule::default();
    rule.id = sent
        .id
        .filter(|id| !id.is_empty())
        .unwrap_or_else(|| format!("rule-{:016x}", rand::random::<u64>()));
    if rule.id.chars().count() > MAX_ID_CHARS {
        return Err(bad_argument("ID", format!("an ID has {MAX_ID_CHARS} characters at most")));
    }
    rule.disabled = match sent.status.as_str() {
        dto::ExpirationStatus::ENABLED => false,
        dto::ExpirationStatus::DISABLED => true,
        _ => return Err(s3_error!(MalformedXML, "a rule's Status is Enabled or Disabled")),
    };
    match (sent.prefix, sent.filter) {
        (Some(_), Some(_)) => {
            return Err(s3_error!(MalformedXML, "a rule has a Prefix or a Filter, not both"));
        }
        (Some(prefix), None) => (rule.prefix, rule.is_bare_prefix) = (prefix, true),
        (None, filter) => read_filter(&mut rule, filter.unwrap_or_default())?,
    }
    if let Some(expiration) = sent.expiration {
        read_expiration(&mut rule, expiration)?;
    }
    if let Some(old) = sent.noncurrent_version_expiration {
        rule.old_versions_ms = Some(days("NoncurrentDays", old.noncurrent_days)?);
        let spared = old.newer_noncurrent_versions;
        if spared.is_some_and(|count| !(1..=MAX_SPARED_VERSIONS).contains(&count)) {
            return Err(bad_argument(
                "NewerNoncurrentVersions",
                "from 1 to 100 versions can be spared",
            ));
        }
        rule.spared_versions = spared.map(|count| count as u16);
    }
    let uploads = sent.abort_incomplete_multipart_upload;
    rule.uploads_ms =
        uploads.map(|it| days("DaysAfterInitiation", it.days_after_initiation)).transpose()?;
    if sent.transitions.is_some() || sent.noncurrent_version_transitions.is_some() {
        return Err(lacking("storage classes to move objects to"));
    }
    rule.check().map_err(in_bucket).map(|()| rule)
}

fn read_filter(rule: &mut LifecycleRule, filter: dto::LifecycleRuleFilter) -> S3Result {
    // minio's clients send an empty prefix beside the others.
    let prefix = filter.prefix.filter(|prefix| !prefix.is_empty());
    let single = dto::LifecycleRuleAndOperator {
        object_size_greater_than: filter.object_size_greater_than,
        object_size_less_than: filter.object_size_less_than,
        prefix,
        tags: filter.tag.map(|tag| vec![tag]),
    };
    if filter.and.is_some() && single != Default::default() {
        return Err(s3_error!(MalformedXML, "a Filter that has And has nothing beside it"));
    }
    let all = filter.and.unwrap_or(single);
    let size = |size: Option<i64>| {
        size.map(u64::try_from)
            .transpose()
            .map_err(|_| bad_argument("Filter", "a size is negative"))
    };
    (rule.larger_than, rule.smaller_than) =
        (size(all.object_size_greater_than)?, size(all.object_size_less_than)?);
    rule.prefix = all.prefix.unwrap_or_default();
    rule.tags = tags::checked(all.tags.unwrap_or_default(), tags::MAX_OBJECT_TAGS)?;
    Ok(())
}

fn read_expiration(rule: &mut LifecycleRule, expiration: dto::LifecycleExpiration) -> S3Result {
    rule.markers = expiration.expired_object_delete_marker;
    match (expiration.days, expiration.date.as_ref().map(millis_of), rule.markers) {
        (None, None, Some(_)) => {}
        (count @ Some(_), None, None | Some(false)) => rule.objects_ms = Some(days("Days", count)?),
        // The request's signature has shown that the client's clock agrees with this one.
        (None, Some(date_ms), None | Some(false)) if date_ms % DAY_MS == 0 && date_ms > 0 => {
            rule.objects_from = Some(ExpiryDate::new(date_ms, millis(SystemTime::now())));
        }
        (None, Some(_), None | Some(false)) => {
            return Err(bad_argument("Date", "a Date must be a midnight in UTC"));
        }
        _ => {
            return Err(s3_error!(
                MalformedXML,
                "an Expiration has one of Days, Date and ExpiredObjectDeleteMarker"
            ));
        }
    }
    Ok(())
}

fn days(name: &str, count: Option<i32>) -> S3Result<u64> {
    let count = count.and_then(|count| u64::try_from(count).ok()).filter(|&count| count > 0);
    Ok(count.ok_or_else(|| bad_argument(name, format!("{name} must be a whole number above 0")))?
        * DAY_MS)
}

fn describe(rule: &LifecycleRule) -> dto::LifecycleRule {
    // S3 has no unit under a day, though the library has.
    let days = |ms: u64| i32::try_from(ms.div_ceil(DAY_MS)).ok();
    let expiration = dto::LifecycleExpiration {
        date: rule.objects_from.map(|date| exact_timestamp(date.date_ms)),
        days: rule.objects_ms.and_then(days),
        expired_object_delete_marker: rule.markers,
    };
    let status = if rule.disabled {
        dto::ExpirationStatus::DISABLED
    } else {
        dto::ExpirationStatus::ENABLED
    };
    dto::LifecycleRule {
        id: Some(rule.id.clone()),
        status: dto::ExpirationStatus::from_static(status),
        prefix: rule.is_bare_prefix.then(|| rule.prefix.clone()),
        filter: (!rule.is_bare_prefix).then(|| describe_filter(rule)),
        expiration: Some(expiration).filter(|it| *it != Default::default()),
        noncurrent_version_expiration: rule.old_versions_ms.map(|ms| {
            dto::NoncurrentVersionExpiration {
                noncurrent_days: days(ms),
                newer_noncurrent_versions: rule.spared_versions.map(Into::into),
            }
        }),
        abort_incomplete_multipart_upload: rule
            .uploads_ms
            .map(|ms| dto::AbortIncompleteMultipartUpload { days_after_initiation: days(ms) }),
        transitions: None,
        noncurrent_version_transitions: None,
    }
}

fn describe_filter(rule: &LifecycleRule) -> dto::LifecycleRuleFilter {
    let sizes = [rule.larger_than, rule.smaller_than].map(|size| size?.try_into().ok());
    let [object_size_greater_than, object_size_less_than] = sizes;
    let (mut tags, others) =
        (tags::describe(&rule.tags), rule.tags.len() + sizes.iter().flatten().count());
    let prefix = Some(rule.prefix.clone()).filter(|prefix| !prefix.is_empty() || others == 0);
    if others + prefix.iter().len() == 1 {
        let tag = tags.pop();
        return dto::LifecycleRuleFilter {
            and: None,
            object_size_greater_than,
            object_size_less_than,
            prefix,
            tag,
        };
    }
    let tags = Some(tags).filter(|tags| !tags.is_empty());
    let and = dto::LifecycleRuleAndOperator {
        object_size_greater_than,
        object_size_less_than,
        prefix,
        tags,
    };
    dto::LifecycleRuleFilter { and: Some(and), ..Default::default() }
}

/// The value of `x-amz-expiration` for a current object, by its TTL or a rule, whichever comes first.
pub fn expiration(info: &ObjectInfo, settings: &BucketSettings) -> Option<String> {
    let after = |ms: u64| info.modified_ms.saturating_add(ms);
    let rules = settings
        .lifecycle
        .iter()
        .filter(|rule| rule.covers(&info.key, info.size, &info.attributes));
    let by_rules = rules.flat_map(|rule| {
        let dates = [rule.objects_ms.map(after), rule.objects_from.map(|date| date.date_ms)];
        dates.into_iter().flatten().map(|date_ms| (date_ms, rule.id.as_str()))
    });
    let (date_ms, id) = by_rules.chain(info.ttl_ms.map(|ms| (after(ms), TTL))).min()?;
    let date = http_date(date_ms.div_ceil(1000).saturating_mul(1000));
    Some(format!(r#"expiry-date="{date}", rule-id="{}""#, utf8_percent_encode(id, IN_QUOTES)))
}

/// After how long a rule aborts an upload of this key, and its id.
pub fn abort_rule<'a>(key: &Key, settings: &'a BucketSettings) -> Option<(u64, &'a str)> {
    let rules = settings.lifecycle.iter().filter(|rule| rule.covers_key(key));
    rules.filter_map(|rule| Some((rule.uploads_ms?, rule.id.as_str()))).min()
}
