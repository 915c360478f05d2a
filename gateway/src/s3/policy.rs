//! Reads a bucket policy. One with anything that a gateway could not enforce is refused whole.

use std::collections::{BTreeMap, BTreeSet};

use s3s::{S3Error, S3Result, s3_error};
use serde::Deserialize;
use serde_json::Value;
use strew_node::{AccessPolicy, KeyInfo, Name, Statement};
use wildmatch::WildMatch;

use super::actions::{ACTIONS, Class, is_on_objects};
use super::caller::names_action;

const VERSIONS: [&str; 2] = ["2012-10-17", "2008-10-17"];
const ARN_START: &str = "arn:aws:s3:::";

/// serde refuses a field that is given twice, where a plain JSON value would keep only the last.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Document<S> {
    version: Option<String>,
    #[serde(rename = "Id")]
    _id: Option<String>,
    statement: S,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Written {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: Effect,
    principal: Value,
    action: Value,
    resource: Value,
    #[serde(default)]
    condition: BTreeMap<String, BTreeMap<String, Value>>,
}

#[derive(Deserialize, PartialEq)]
enum Effect {
    Allow,
    Deny,
}

/// `keys` are all that the cluster has.
pub fn parse(document: String, bucket: &str, keys: &[KeyInfo]) -> S3Result<AccessPolicy> {
    let json = document.trim_start_matches('\u{feff}');
    let outline: Document<Value> = serde_json::from_str(json).map_err(malformed)?;
    let written = match outline.statement {
        Value::Array(_) => {
            serde_json::from_str(json).map(|it: Document<Vec<Written>>| it.statement)
        }
        _ => serde_json::from_str(json).map(|it: Document<Written>| vec![it.statement]),
    };
    let written = written.map_err(malformed)?;
    if outline.version.is_some_and(|version| !VERSIONS.contains(&version.as_str())) {
        return Err(malformed("its Version must be 2012-10-17"));
    } else if written.is_empty() {
        return Err(malformed("it has no statement"));
    }
    let mut policy = AccessPolicy::default();
    policy.statements = written.iter().map(|it| it.read(bucket, keys)).collect::<S3Result<_>>()?;
    policy.document = json.to_owned();
    Ok(policy)
}

impl Written {
    fn read(&self, bucket: &str, keys: &[KeyInfo]) -> S3Result<Statement> {
        let mut statement = Statement::default();
        statement.allows = self.effect == Effect::Allow;
        statement.keys = principals(&self.principal, keys)?;
        statement.actions = texts(&self.action, "Action")?;
        let resources = texts(&self.resource, "Resource")?;
        statement.resources =
            resources.iter().map(|arn| resource(arn, bucket)).collect::<S3Result<_>>()?;
        statement.actions.iter().try_for_each(|pattern| check_action(pattern, &statement))?;
        for (operator, tests) in &self.condition {
            for (name, values) in tests {
                add_condition(&mut statement, operator, name, values)?;
            }
        }
        Ok(statement)
    }
}

/// One text or a list of them.
fn texts(value: &Value, what: &str) -> S3Result<Vec<String>> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    let texts: Option<Vec<_>> = items.iter().map(|item| item.as_str().map(String::from)).collect();
    match texts.filter(|texts| !texts.is_empty()) {
        None => Err(malformed(format!("{what} must be a text, or a list of some"))),
        Some(texts) if texts.iter().any(|text| text.contains("${")) => {
            Err(malformed(format!("{what} has a variable, and Strew has none")))
        }
        Some(texts) => Ok(texts),
    }
}

/// `None` for everyone.
fn principals(principal: &Value, keys: &[KeyInfo]) -> S3Result<Option<BTreeSet<Name>>> {
    let named = match principal {
        Value::String(all) if all == "*" => return Ok(None),
        Value::Object(kinds) if kinds.len() == 1 && kinds.contains_key("AWS") => {
            texts(&kinds["AWS"], "Principal")?
        }
        _ => return Err(malformed(r#"a Principal is "*", or {"AWS": KEYS}"#)),
    };
    if named.iter().any(|name| name == "*") {
        return Ok(None);
    }
    let find = |text: &String| {
        let user = text.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(":user/"));
        let wanted = user.map_or(text.as_str(), |(_, name)| name);
        let key = keys.iter().find(|key| key.name.as_str() == wanted || key.access_key == wanted);
        key.map(|key| key.name.clone()).ok_or_else(|| {
            malformed(format!("the principal {text} is no key; `strew key list` shows them"))
        })
    };
    named.iter().map(find).collect::<S3Result<_>>().map(Some)
}

fn check_action(pattern: &str, statement: &Statement) -> S3Result {
    let matching = || ACTIONS.iter().filter(|(name, ..)| names_action(pattern, name));
    let classes: Vec<_> = matching().map(|&(_, class, _)| class).collect();
    let applies = |action: &str| {
        statement.resources.iter().any(|resource| match is_on_objects(action) {
            true => resource.contains(['/', '*']),
            false => !resource.contains('/'),
        })
    };
    let fault = if classes.is_empty() {
        "is no action that Strew has"
    } else if !matching().any(|(name, ..)| applies(name)) {
        "applies to no resource of its statement; objects are BUCKET/*, and the bucket itself is BUCKET"
    } else if statement.is_public() && classes.iter().any(|&class| class != Class::Read) {
        "would let everyone write, and nobody writes without a key"
    } else if statement.allows && classes.iter().all(|&class| class == Class::Govern) {
        "cannot be given by a policy; it takes a key that reads and writes every bucket"
    } else {
        return Ok(());
    };
    Err(malformed(format!("{pattern} {fault}")))
}

/// The pattern in an ARN, which must be about the policy's own bucket.
fn resource(arn: &str, bucket: &str) -> S3Result<String> {
    let is_about_bucket = |pattern: &&str| {
        WildMatch::new(pattern.split('/').next().unwrap_or_default()).matches(bucket)
    };
    let pattern = if arn == "*" { Some(arn) } else { arn.strip_prefix(ARN_START) };
    pattern.filter(is_about_bucket).map(String::from).ok_or_else(|| {
        malformed(format!("the resource {arn} is not {ARN_START}{bucket}, or within it"))
    })
}

fn add_condition(
    statement: &mut Statement,
    operator: &str,
    name: &str,
    values: &Value,
) -> S3Result {
    let is_first_prefix = statement.list_prefixes.is_empty();
    match (operator, name.to_ascii_lowercase().as_str()) {
        ("StringLike", "s3:prefix") if is_first_prefix => {
            statement.list_prefixes = texts(values, name)?
        }
        ("StringEquals", "s3:prefix") if is_first_prefix => {
            statement.list_prefixes = texts(values, name)?;
            if statement.list_prefixes.iter().any(|prefix| prefix.contains(['*', '?'])) {
                return Err(malformed("a prefix with * or ? in it needs StringLike"));
            }
        }
        ("Bool", "aws:securetransport") if statement.over_tls.is_none() => {
            let words = values.to_string().to_ascii_lowercase().replace(['[', ']', '"'], "");
            statement.over_tls =
                Some(words.parse().map_err(|_| malformed(format!("{name} is true or false")))?);
        }
        _ => {
            return Err(malformed(format!(
                "Strew cannot enforce {operator} on {name}; it has one StringLike or StringEquals on s3:prefix, and Bool on aws:SecureTransport"
            )));
        }
    }
    Ok(())
}

fn malformed(why: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedPolicy, "the policy is refused whole: {why}")
}
